//! `worldtree status`.

use std::collections::{BTreeMap, BTreeSet};

use anstyle::Style;
use reqwest::Method;

use super::output::{self, BAD, BOLD, DIM, GOOD, text};
use super::table::Table;
use super::words::count;
use super::{ClientOptions, Outcome};
use crate::api::shards::Handover;
use crate::api::status::{Host, Status};

/// A longer list is cut short; `--json` has all of it.
const MAX_LISTED: usize = 20;

pub(super) async fn run(options: ClientOptions) -> Outcome {
    let client = options.connect()?;
    let request = client.request(Method::GET, &["status"]);
    if client.json {
        // Not through `Status`, which would drop what a newer server adds.
        return output::print_json(&client.fetch::<serde_json::Value>(request).await?);
    }
    let status: Status = client.fetch(request).await?;
    let handovers: Vec<_> = status.handovers.iter().map(handover).collect();
    let mut parts = vec![
        headline(&status),
        hosts(&status).to_string(),
        figures(&status),
    ];
    parts.extend(list(BOLD, "Handovers", &handovers));
    parts.extend(list(BAD, "Unreachable", &status.unreachable));
    parts.extend(list(BAD, "Problems", &status.problems));
    output::print(parts.join("\n\n"))
}

fn headline(status: &Status) -> String {
    let (style, state) = if status.ready {
        (GOOD, "ready")
    } else {
        (BAD, "not ready")
    };
    format!(
        "{BOLD}{}{BOLD:#} is {style}{state}{style:#}, on worldtree {}. Its topology was saved on {}.",
        text(&status.host),
        text(&status.version),
        text(&status.author)
    )
}

fn hosts(status: &Status) -> Table<5> {
    let mut table = Table::new(["HOST", "STATE", "REVISION", "API", "NOTE"]);
    for host in &status.hosts {
        let note = match host {
            Host { retired: true, .. } => "removed; can be stopped",
            Host { removed: true, .. } => "removed; keep it running until it has handed over",
            Host {
                up: true,
                revision: Some(other),
                ..
            } if *other != status.revision => "on another revision",
            Host {
                file_behind: true, ..
            } => "its file is behind; run `worldtree topology pull` there",
            _ => "",
        };
        let plain = Style::new();
        table.styled_row([
            (plain, &host.name),
            if host.up { (GOOD, "up") } else { (BAD, "down") },
            (plain, host.revision.as_deref().unwrap_or("unknown")),
            (plain, host.api.as_deref().unwrap_or_default()),
            (plain, note),
        ]);
    }
    table
}

fn figures(status: &Status) -> String {
    let counts = &status.counts;
    let tree = [
        count(status.domains, "domain", "domains"),
        count(status.leaves, "leaf", "leaves"),
    ];
    let holds = [
        count(counts.addresses, "address", "addresses"),
        count(counts.records, "contact record", "contact records"),
        count(counts.cache_entries, "cache entry", "cache entries"),
    ];
    let mut serves = vec![
        count(counts.watches, "watch", "watches"),
        count(counts.lookups, "lookup", "lookups") + " so far",
    ];
    if counts.lookups > 0 {
        serves.push(format!(
            "{:.1} nodes per lookup",
            counts.nodes_visited as f64 / counts.lookups as f64
        ));
    }
    let live = status.actors.iter().filter(|(_, live)| **live > 0);
    let mut actors: Vec<_> = live
        .map(|(kind, &live)| {
            let kind = text(kind).replace('_', " ");
            count(live, &kind, &format!("{kind}s"))
        })
        .collect();
    if counts.actor_panics > 0 {
        actors.push(format!(
            "{BAD}{}{BAD:#}",
            count(counts.actor_panics, "panic", "panics")
        ));
    }
    let mut states = BTreeMap::new();
    for shard in &status.shards {
        *states.entry(&shard.state).or_insert(0) += 1;
    }
    let mut shards: Vec<_> = states
        .iter()
        .map(|(state, number)| format!("{number} {}", text(state)))
        .collect();
    if shards.is_empty() {
        shards.push("none".to_owned());
    }
    let rows = [
        ("Tree", &tree[..]),
        ("Shards", &shards),
        ("Holds", &holds),
        ("Serves", &serves),
        ("Actors", &actors),
    ];
    let [tree, own @ ..] =
        rows.map(|(name, items)| format!("{DIM}{name:<8}{DIM:#}{}", items.join(", ")));
    format!(
        "{tree}\n\n{BOLD}On {} alone{BOLD:#}\n{}",
        text(&status.host),
        own.join("\n")
    )
}

fn handover(handover: &Handover) -> String {
    let layout = |partitions: &[Vec<String>]| {
        let hosts: BTreeSet<_> = partitions.iter().flatten().map(String::as_str).collect();
        let hosts = Vec::from_iter(hosts).join("+");
        match partitions.len() {
            0 => "nowhere".to_owned(),
            1 => hosts,
            partitions => format!("{partitions} partitions on {hosts}"),
        }
    };
    let Handover {
        domain,
        role,
        stage,
        ..
    } = handover;
    let mut line = format!(
        "{domain} ({role}): {stage}, from {} to {}",
        layout(&handover.from),
        layout(&handover.to)
    );
    if handover.copied_bytes > 0 {
        line += &format!(
            ", {} copied here",
            indicatif::HumanBytes(handover.copied_bytes)
        );
    }
    if !handover.missing.is_empty() {
        line += &format!("; missing {}", handover.missing.join(", "));
    }
    line
}

fn list(style: Style, title: &str, items: &[String]) -> Option<String> {
    let mut lines = format!("{style}{title}{style:#}");
    for line in items.iter().take(MAX_LISTED).flat_map(|item| item.lines()) {
        lines.push_str(&format!("\n  {}", text(line)));
    }
    if items.len() > MAX_LISTED {
        lines.push_str(&format!(
            "\n  and {} more; --json lists them all",
            items.len() - MAX_LISTED
        ));
    }
    (!items.is_empty()).then_some(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_shows_20_items_and_counts_the_rest() {
        let shown = |count| list(Style::new(), "", &vec!["x".to_owned(); count]).unwrap();
        assert_eq!(shown(20), "\n  x".repeat(20));
        assert_eq!(
            shown(21),
            shown(20) + "\n  and 1 more; --json lists them all"
        );
    }
}
