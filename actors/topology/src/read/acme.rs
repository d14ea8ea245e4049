//! Reads `acme` and a site's `tls`, and refuses a `tls: auto` that could never get or use a certificate.

use super::values::{flag, is_dns_name, path, tls};
use crate::yaml::{Fields, Node, Result};
use crate::{AcmeSettings, Host, Site, TlsFiles, Topology, keys};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
/// Last labels that are set aside (RFC 2606, 6762, 8375 and ICANN), so that no public CA certifies them.
const RESERVED: [&str; 7] = [
    "arpa",
    "example",
    "internal",
    "invalid",
    "local",
    "localhost",
    "test",
];

pub(super) fn settings(node: &Node) -> Result<AcmeSettings> {
    let fields = node.fields(keys::ACME)?;
    let agree = fields.require("agree")?;
    if !flag(agree)? {
        return Err(agree.error(
            "a CA issues nothing until its terms of service are agreed to; read them, and write `agree: true`",
        ));
    }
    let is_directory = |text: &String| {
        let rest = text.strip_prefix("https://").unwrap_or_default();
        !rest.is_empty() && !rest.starts_with('/') && rest.bytes().all(|it| it.is_ascii_graphic())
    };
    let is_mailbox = |text: &String| {
        // It becomes a `mailto:` URL, in which these would mean something else.
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b":,?%".contains(&byte);
        text.split_once('@').is_some_and(|(user, domain)| {
            !user.is_empty() && user.bytes().all(is_plain) && is_dns_name(domain)
        })
    };
    let directory = fields.read("directory", |node| {
        node.parse_if("the https URL of an ACME directory", is_directory)
    })?;
    Ok(AcmeSettings {
        directory: directory.unwrap_or_else(|| LETS_ENCRYPT.to_owned()),
        contact: fields.read("contact", |node| {
            node.parse_if("an e-mail address", is_mailbox)
        })?,
        ca: fields.read("ca", path)?,
    })
}

/// The files that a site's `tls` names. `None` for `auto`.
pub(super) fn files(node: &Node) -> Result<Option<TlsFiles>> {
    if node.is_map() {
        return tls(node).map(Some);
    }
    let is_auto = |word: &String| word.eq_ignore_ascii_case("auto");
    node.parse_if("`auto` or `{cert: FILE, key: FILE}`", is_auto)?;
    Ok(None)
}

pub(super) fn is_auto(site: &Fields) -> bool {
    site.get("tls").is_some_and(|node| !node.is_map())
}

/// `sites` is what the sites of `topology` were read from.
pub(super) fn check(sites: &Node, topology: &Topology) -> Result<()> {
    for ((_, node), site) in sites.entries()?.iter().zip(topology.sites()) {
        if site.auto_tls
            && let Some(obstacle) = obstacle(site, topology)
        {
            return Err(node.fields(keys::SITE)?.require("tls")?.error(obstacle));
        }
    }
    Ok(())
}

fn obstacle(site: &Site, topology: &Topology) -> Option<String> {
    let Some(acme) = topology.acme() else {
        return Some(
            "`tls: auto` needs `acme: {agree: true}`, by which you agree to the CA's terms of service"
                .into(),
        );
    };
    if site.aliases.len() >= AcmeSettings::MAX_NAMES {
        return Some(format!(
            "a certificate holds at most {} names; split the aliases among several sites",
            AcmeSettings::MAX_NAMES
        ));
    }
    for name in std::iter::once(&site.name).chain(&site.aliases) {
        if name.contains('_') {
            return Some(format!(
                "no CA certifies `{name}`, since it has an underscore"
            ));
        }
        let is_private = (name.rsplit_once('.')).is_none_or(|(_, last)| RESERVED.contains(&last));
        if is_private && acme.directory == LETS_ENCRYPT {
            return Some(format!(
                "Let's Encrypt certifies only public names, and `{name}` is none; name a CA of your own in `acme.directory`"
            ));
        }
    }
    let hosts = topology.servers_of(site).map(|(_, host)| host);
    let mut serving = (hosts.clone()).filter(|host| !host.partner && host.web.is_some());
    if serving.clone().next().is_none() {
        return Some(
            "no server of the site is on a host of your own that has `web`, and a partner gets no key"
                .into(),
        );
    }
    if let Some(host) = serving.find(|host| host.web.iter().all(|web| web.https.is_empty())) {
        return Some(format!(
            "`{}` serves the site but has no address for HTTPS; write `web: {{listen: [\"0.0.0.0:80\"], https: [\"0.0.0.0:443\"]}}` there",
            host.name
        ));
    }
    let answers_http = |host: &Host| host.web.iter().any(|web| !web.listen.is_empty());
    let answers_dns = |host: &Host| host.dns.is_some() && !host.partner;
    (!hosts.clone().any(answers_http) && !topology.hosts().any(answers_dns)).then(|| {
        "nothing could answer the CA's challenge; give a server's `web` a plain `listen` address, or a host `dns`"
            .into()
    })
}
