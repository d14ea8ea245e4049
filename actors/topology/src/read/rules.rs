//! Reads a site's `rules`, and the keys that can stand on a site and on a rule alike.

use std::net::IpAddr;
use std::time::Duration;

use super::values::{dns_name, duration, is_dns_name, path};
use crate::error::quoted;
use crate::yaml::{Fields, Node, Result};
use crate::{Caching, Policy, Rate, Rule, Serving, Source, keys, parse_duration};

/// More than this are better registered as a service.
const MAX_ORIGINS: usize = 64;
/// Fields that one site or rule sets, and the bytes in each.
const MAX_HEADERS: usize = 64;
const MAX_HEADER_BYTES: usize = 8192;
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Setting one of these would break the message or its connection.
const FRAMING: [&str; 7] = [
    "connection",
    "content-length",
    "content-range",
    "keep-alive",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// `names` are the site's own and its aliases.
pub(super) fn rule(node: &Node, names: &[&str]) -> Result<Rule> {
    let fields = node.fields(keys::RULE)?;
    let is_pattern = |path: &String| path.starts_with(['/', '*']);
    let host = |node: &Node| match dns_name(node)? {
        name if names.contains(&name.as_str()) => Ok(name),
        name => Err(node.error(format!(
            "`{name}` is neither the site's name nor one of its `aliases`"
        ))),
    };
    let fit = Rule {
        path: fields.read("path", |node| {
            node.parse_if("a path such as \"/live/*\" or \"*.css\"", is_pattern)
        })?,
        host: fields.read("host", host)?,
        ..Rule::default()
    };
    if fit == Rule::default() {
        return Err(
            node.error("a rule needs a `path` or a `host`, to say which requests it is for")
        );
    }
    let mut rule = Rule {
        moved_to: fields.read("moved_to", url)?,
        source: source(&fields)?,
        policy: fields.read("policy", policy)?,
        cache: fields.read("cache", cache)?,
        serving: serving(&fields)?,
        ..fit.clone()
    };
    rule.strip = (fields.read("strip", |node| strip(node, &rule))?).unwrap_or_default();
    if rule == fit {
        return Err(node.error(
            "a rule needs something to set, such as `origin`, `headers`, `policy` or `cache`",
        ));
    }
    Ok(rule)
}

fn strip(node: &Node, rule: &Rule) -> Result<String> {
    let start = node.text()?.trim_end_matches('/');
    let rest = (rule.path.as_deref()).and_then(|path| path.strip_prefix(start));
    match () {
        () if rule.source.is_none() => Err(node.error("`strip` needs a `root` or an `origin` in the same rule")),
        () if start.starts_with('/') && !start.contains(['*', '%', '?']) && rest.is_some_and(|rest| rest.starts_with('/')) => {
            Ok(start.to_owned())
        }
        () => Err(node.error("`strip` must be the start of the rule's `path`, as in `{path: \"/blog/*\", strip: /blog}`")),
    }
}

/// Refuses a key that could never take effect, because the site has no source of the kind that it is for.
pub(super) fn refuse_idle_keys(site: &Fields, source: &Source, rules: &[Rule]) -> Result<()> {
    let all = Vec::from_iter(
        rules
            .iter()
            .filter_map(|rule| rule.source.as_ref())
            .chain([source]),
    );
    let check = |fields: &Fields, sources: &[&Source]| {
        for (key, needs_folder, complaint) in [
            (
                "cache",
                false,
                "is for an `origin`; the copies of a folder follow `policy`",
            ),
            ("timeout", false, "is for an `origin`"),
            (
                "fallback",
                true,
                "is for a `root`; an origin's own 404 is passed on",
            ),
            (
                "not_found",
                true,
                "is for a `root`; an origin's own 404 is passed on",
            ),
        ] {
            let is_for = |source: &&Source| matches!(source, Source::Root(_)) == needs_folder;
            if let Some(node) = fields.get(key).filter(|_| !sources.iter().any(is_for)) {
                return Err(node.error(format!("`{key}` {complaint}")));
            }
        }
        Ok(())
    };
    check(site, &all)?;
    for (node, rule) in site
        .get("rules")
        .into_iter()
        .flat_map(Node::items)
        .zip(rules)
    {
        let own = rule.source.as_ref().map(|source| vec![source]);
        check(&node.fields(keys::RULE)?, own.as_ref().unwrap_or(&all))?;
    }
    Ok(())
}

pub(super) fn source(fields: &Fields) -> Result<Option<Source>> {
    match (fields.get("root"), fields.get("origin")) {
        (Some(_), Some(origin)) => Err(origin.error("give `root` or `origin`, not both")),
        (Some(root), None) => Ok(Some(Source::Root(path(root)?))),
        (None, origin) => origin.map(origins).transpose(),
    }
}

fn origins(node: &Node) -> Result<Source> {
    if node.is_map() {
        // The location service's rule for a handle.
        let is_handle = |text: &String| {
            (1..=255).contains(&text.len())
                && !text.contains(char::is_control)
                && !matches!(text.as_str(), "." | "..")
        };
        let fields = node.fields(keys::SERVICE)?;
        let handle = fields
            .require("service")?
            .parse_if("a handle such as `api`", is_handle)?;
        return Ok(Source::Service(handle));
    }
    let origin = |node: &Node| match node.text()?.split_at_checked(5) {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("unix:") => match path.starts_with('/')
        {
            true => Ok(format!("unix:/{}", path.trim_start_matches('/'))),
            false => Err(node.error("give a socket's whole path, as in unix:/run/app.sock")),
        },
        _ => url(node),
    };
    match node.items().len() {
        0 => Err(node.error("a URL is missing here")),
        1..=MAX_ORIGINS => node.list(origin).map(Source::Origins),
        _ => Err(node.error(format!(
            "there are more origins than the limit of {MAX_ORIGINS}; register them as a service"
        ))),
    }
}

pub(super) fn serving(fields: &Fields) -> Result<Serving> {
    let page = |node: &Node| {
        let is_path = |path: &String| {
            path.starts_with('/') && !path.contains(['?', '*']) && !path.contains("/.")
        };
        node.parse_if("a path of the site, such as /index.html", is_path)
    };
    let timeout = |node: &Node| match duration(node)? {
        timeout if !timeout.is_zero() && timeout <= MAX_TIMEOUT => Ok(timeout),
        _ => Err(node.error("`timeout` must be above 0, and at most 24h")),
    };
    Ok(Serving {
        headers: fields.read("headers", headers)?.unwrap_or_default(),
        fallback: fields.read("fallback", page)?,
        not_found: fields.read("not_found", page)?,
        timeout: fields.read("timeout", timeout)?,
        rate: fields.read("rate", rate)?,
    })
}

fn headers(node: &Node) -> Result<Vec<(String, Option<String>)>> {
    let mut headers = Vec::<(String, _)>::new();
    for (key, value) in node.entries()? {
        let name = key.text()?.to_ascii_lowercase();
        let is_token =
            |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
        let complaint = match () {
            () if name.is_empty() || !name.bytes().all(is_token) => {
                "is not the name of a field; a value with a comma needs quotes"
            }
            () if FRAMING.contains(&name.as_str()) => "is set by the server itself",
            () if headers.len() == MAX_HEADERS => "is past the limit of 64 fields",
            () => "",
        };
        if !complaint.is_empty() {
            return Err(key.error(format!("{} {complaint}", quoted(key.text()?))));
        }
        // In `{Cache-Control: public, immutable}` the last word is a key without a value, and no request to remove it.
        if value.is_null() && value.text().is_err() {
            return Err(key.error(format!(
                "{} has no value; write `null` to remove the field, or put quotes round a value with a comma",
                quoted(key.text()?)
            )));
        }
        let text = (!value.is_null())
            .then(|| value.text())
            .transpose()?
            .map(str::trim);
        if text.is_some_and(|text| text.len() > MAX_HEADER_BYTES || text.contains(char::is_control))
        {
            return Err(value.error(format!(
                "a field's value is one line of at most {MAX_HEADER_BYTES} bytes"
            )));
        }
        headers.push((name, text.map(str::to_owned)));
    }
    Ok(headers)
}

fn rate(node: &Node) -> Result<Rate> {
    let text = node.text()?;
    if text.eq_ignore_ascii_case("off") {
        return Ok(Rate::Unlimited);
    }
    let limited = text.split_once('/').and_then(|(count, period)| {
        // nginx writes 50r/s.
        let count = count.trim().trim_end_matches(['r', 'R']).parse().ok()?;
        let period = parse_duration(&format!("1{}", period.trim()))
            .ok()
            .filter(|_| !period.contains(char::is_numeric))
            .or_else(|| parse_duration(period.trim()).ok())?;
        (count > 0 && !period.is_zero()).then_some(Rate::Limited(count, period))
    });
    limited.ok_or_else(|| {
        node.error(format!(
            "{} is not a rate such as 50/s, 600/m or 5/10s, or `off`",
            quoted(text)
        ))
    })
}

pub(super) fn policy(node: &Node) -> Result<Policy> {
    if node.is_map() {
        return duration(node.fields(keys::TTL)?.require("ttl")?).map(Policy::Ttl);
    }
    if node.text()?.eq_ignore_ascii_case("ttl") {
        return Err(node.error("say for how long, as in `policy: {ttl: 30s}`"));
    }
    node.choice(&[
        ("adaptive", Policy::Adaptive),
        ("proxy", Policy::Proxy),
        ("validate", Policy::Validate),
        ("alex", Policy::Alex),
        ("invalidate", Policy::Invalidate),
        ("push", Policy::Push),
        ("mirror", Policy::Mirror),
    ])
}

pub(super) fn cache(node: &Node) -> Result<Caching> {
    if node.is_map() {
        return duration(node.fields(keys::CACHE_FOR)?.require("for")?).map(Caching::For);
    }
    if node.text()?.eq_ignore_ascii_case("for") || duration(node).is_ok() {
        return Err(node.error("give a lifetime as in `cache: {for: 10m}`"));
    }
    node.choice(&[
        ("safe", Caching::Safe),
        ("standard", Caching::Standard),
        ("off", Caching::Off),
    ])
}

/// A URL that paths can be appended to. Its scheme is lower-cased, and a final slash dropped.
pub(super) fn url(node: &Node) -> Result<String> {
    let what = "a URL such as http://127.0.0.1:8000, without a user, query or fragment";
    let text: String = node.parse_if(what, |text: &String| is_base_url(text))?;
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    Ok(format!(
        "{}://{}",
        scheme.to_ascii_lowercase(),
        rest.trim_end_matches('/')
    ))
}

fn is_base_url(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once("://") else {
        return false;
    };
    let authority = rest.split('/').next().unwrap_or(rest);
    let with_port = authority
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = with_port.map_or(authority, |(host, _)| host);
    let is_host = match host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        Some(inner) => inner.parse::<IpAddr>().is_ok_and(|ip| ip.is_ipv6()),
        None => is_dns_name(host) || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_ipv4()),
    };
    ["http", "https"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known))
        && is_host
        && rest
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"?#\\".contains(&byte))
}
