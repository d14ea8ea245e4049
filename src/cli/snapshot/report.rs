//! Says in words what a snapshot holds, and what its restore changes.

use crate::cli::output;
use crate::cli::words::count;
use crate::snapshot::{Changes, SiteChanges, Snapshot};

/// A line names this many things. `--json` has them all.
const MAX_NAMED: usize = 10;

pub(in crate::cli) fn sentence(verb: &str, snapshot: &Snapshot) -> String {
    let records = count(snapshot.records, "record", "records");
    let leaves = count(snapshot.leaves, "leaf", "leaves");
    match snapshot.files {
        0 => format!("{verb} {records} of {leaves}"),
        files => format!(
            "{verb} {records} of {leaves}, and {}",
            count(files, "file", "files")
        ),
    }
}

/// Nothing if there are no names.
fn line<'a>(what: &str, names: impl IntoIterator<Item = &'a String>) -> Option<String> {
    let mut names = names.into_iter();
    let mut named = Vec::from_iter(
        names
            .by_ref()
            .take(MAX_NAMED)
            .map(|name| output::text(name)),
    );
    match names.count() {
        0 => {}
        more => named.push(format!("and {more} more").into()),
    }
    (!named.is_empty()).then(|| format!("{what}: {}", named.join(", ")))
}

fn of_site(changes: &SiteChanges) -> [Option<String>; 5] {
    let site = output::text(&changes.site);
    let purges = count(changes.purges as u64, "purge", "purges");
    [
        line(&format!("adds to {site}"), &changes.added),
        line(&format!("overwrites in {site}"), &changes.replaced),
        line(
            &format!("keeps what differs in {site}, unless you pass --replace-files"),
            &changes.kept,
        ),
        line(
            &format!("leaves out what {site} has no folder for"),
            &changes.left_out,
        ),
        (changes.purges > 0).then(|| format!("repeats {purges} of {site}")),
    ]
}

pub(in crate::cli) fn describe(changes: &Changes) -> Vec<String> {
    let leaves = line("replaces all addresses and tuples in", &changes.leaves);
    let rest = [
        line(
            "leaves out the sites that the topology lacks",
            &changes.unknown_sites,
        ),
        line("replaces an older certificate of", &changes.certificates),
        line("adds tokens of", &changes.tokens_added),
        line("revokes tokens of", &changes.tokens_revoked),
        changes.topology_differs.then(|| {
            "keeps the topology in force; `worldtree snapshot topology` prints the saved one".into()
        }),
    ];
    let sites = changes.sites.iter().flat_map(of_site);
    [leaves]
        .into_iter()
        .chain(sites)
        .chain(rest)
        .flatten()
        .collect()
}
