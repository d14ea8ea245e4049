//! `worldtree peers`, and what `check` says of sites at peers.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::HumanBytes;
use reqwest::Method;
use worldtree_topology::{Redirect, Secondary, Site, Topology};

use super::output::{self, BOLD, text};
use super::table::Table;
use super::{ClientOptions, Outcome, words};
use crate::api::peers::{Peer, Peers, TradedSite};

/// A peer is heard every second.
const IN_TOUCH_SECONDS: f64 = 10.0;

fn grants(all: &BTreeMap<String, u64>) -> String {
    let each = Vec::from_iter(
        all.iter()
            .map(|(leaf, bytes)| format!("{} in {}", HumanBytes(*bytes), text(leaf))),
    );
    if each.is_empty() {
        "nothing".to_owned()
    } else {
        each.join(", ")
    }
}

fn state(site: &TradedSite) -> String {
    match (&site.refusal, &site.audits) {
        (Some(refusal), _) => format!("not served: {refusal}"),
        (None, Some(audits)) if audits.quarantine > 0 => format!(
            "gets no clients for {}",
            words::duration(Duration::from_secs(audits.quarantine))
        ),
        (None, _) => "served".to_owned(),
    }
}

fn show(peer: &Peer) -> String {
    let heard = match peer.heard {
        None => "has not been heard".to_owned(),
        Some(..IN_TOUCH_SECONDS) => "is in touch".to_owned(),
        Some(seconds) => format!(
            "was last heard {} ago",
            words::duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
        ),
    };
    let mut table = Table::new([
        "SITE", "WHOSE", "LEAF", "ASKED", "QUOTA", "USED", "AUDITS", "STATE",
    ]);
    for (whose, site) in (peer.placed.iter().map(|site| ("ours", site)))
        .chain(peer.hosted.iter().map(|site| ("theirs", site)))
    {
        let [asked, quota, used] =
            [site.asked, site.quota, site.used].map(|bytes| HumanBytes(bytes).to_string());
        let audits = site
            .audits
            .as_ref()
            .map(|audits| format!("{} passed, {} failed", audits.passed, audits.failed));
        table.row([
            &*site.site,
            whose,
            &site.leaf,
            &asked,
            &quota,
            &used,
            &audits.unwrap_or_default(),
            &state(site),
        ]);
    }
    let head = format!(
        "{BOLD}{}{BOLD:#} {heard}. It grants {}, and is granted {}.",
        text(&peer.name),
        grants(&peer.received),
        grants(&peer.granted)
    );
    if peer.placed.is_empty() && peer.hosted.is_empty() {
        head
    } else {
        format!("{head}\n{table}")
    }
}

pub(super) async fn run(options: ClientOptions) -> Outcome {
    let client = options.connect()?;
    let all: Peers = client
        .fetch(client.request(Method::GET, &["peers"]))
        .await?;
    if client.json {
        return output::print_json(&all);
    }
    if all.peers.is_empty() {
        output::note("The topology has no `peers`.");
        return Ok(());
    }
    output::print(Vec::from_iter(all.peers.iter().map(show)).join("\n\n"))
}

fn why_unused(site: &Site, secondary: &Secondary) -> Option<&'static str> {
    let is_plain = secondary.url.as_ref().map(|url| url.starts_with("http:"));
    match is_plain {
        _ if !matches!(site.redirect, Redirect::Http | Redirect::Both) => {
            Some("clients reach a peer only by a redirect, so set `redirect: http` or `both`")
        }
        None => Some("give it the `url` at which the peer serves the site"),
        Some(true) if site.auto_tls || site.tls.is_some() => {
            Some("a client that came by HTTPS is sent only to an https `url`")
        }
        _ if secondary.place() == secondary.leaf => {
            Some("name the leaf of yours whose clients it should get in `near`")
        }
        _ => None,
    }
}

/// For each secondary at a peer that no client would be sent to.
pub(super) fn warnings(topology: &Topology) -> impl Iterator<Item = String> {
    let all = topology.sites().flat_map(|site| {
        site.secondaries
            .iter()
            .map(move |secondary| (site, secondary))
    });
    all.filter_map(|(site, secondary)| {
        let (at, why) = (
            secondary.peer.as_ref()?.path(),
            why_unused(site, secondary)?,
        );
        Some(format!("{} would send no client to {at}: {why}", site.name))
    })
}
