//! `worldtree check --url`: which rule gives each key for a request.

use reqwest::Url;
use serde_json::json;
use worldtree_documents::{Decision, explain};
use worldtree_topology::{Site, Topology};

use super::table::Table;
use super::{Failure, Outcome, output};

pub(super) fn parse(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let has_scheme = text
        .split_once("://")
        .is_some_and(|(scheme, _)| !scheme.contains('/'));
    let url = Url::parse(&format!(
        "{}{text}",
        if has_scheme { "" } else { "http://" }
    ))
    .ok();
    url.filter(|url| url.has_host() && !text.starts_with('/'))
        .ok_or_else(|| "expected a URL with the site's name, like www.example.org/news".to_owned())
}

/// By its name, an alias or `LEAF.SITE`.
fn site_of<'a>(topology: &'a Topology, host: &str) -> Option<&'a Site> {
    topology.site(host).or_else(|| {
        let (leaf, name) = host.split_once('.')?;
        let site = topology.site(name)?;
        (topology.servers_of(site).any(|(it, _)| it.name == leaf)).then_some(site)
    })
}

pub(super) fn show(topology: &Topology, url: &Url, as_json: bool) -> Outcome {
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    let site = site_of(topology, host)
        .ok_or_else(|| Failure::failed(format!("no site has the name or alias {host}")))?;
    let query = url
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    let decisions = explain(site, host, &format!("{}{query}", url.path()))
        .map_err(|error| Failure::failed(format!("{} refuses this URL: {error}", site.name)))?;
    let number = |rule: Option<usize>| rule.map(|index| index + 1);
    if as_json {
        let keys = decisions
            .iter()
            .map(|it| json!({"key": it.key, "value": it.value, "rule": number(it.rule)}));
        return output::print_json(&json!({"site": site.name, "keys": Vec::from_iter(keys)}));
    }
    let mut table = Table::new(["KEY", "VALUE", "FROM"]);
    for Decision { key, value, rule } in decisions {
        let from = number(rule).map_or("the site, or a default".to_owned(), |number| {
            format!("rule {number}")
        });
        table.row([&key, &value, &from]);
    }
    output::print(table)
}
