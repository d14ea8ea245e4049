//! The files that were served, each with its version. An event only says where to look; the version decides.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::files::Stamp;
use crate::folder::Root;

/// Files that are watched. With one more the list starts again, and every copy is validated once.
const MAX_WATCHED: usize = 1_000_000;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Document(Arc<str>),
    Anything,
}

#[derive(Default)]
pub(crate) struct Watchlist(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    stamps: BTreeMap<Arc<str>, Stamp>,
    linked: BTreeSet<Arc<str>>,
    /// Changes that a reader came upon before the monitor did.
    noticed: Vec<Change>,
}

impl Watchlist {
    pub fn add(&self, document: &Arc<str>, stamp: Stamp, linked: bool) {
        let mut lists = self.0.lock();
        if lists.stamps.len() >= MAX_WATCHED && !lists.stamps.contains_key(document) {
            *lists = Lists {
                noticed: vec![Change::Anything],
                ..Lists::default()
            };
        }
        if lists
            .stamps
            .insert(Arc::clone(document), stamp)
            .is_some_and(|earlier| earlier != stamp)
        {
            lists.noticed.push(Change::Document(Arc::clone(document)));
        }
        if linked {
            lists.linked.insert(Arc::clone(document));
        }
    }

    /// Reports a change once, whoever sees it first. On return it has been reported, by this caller or another.
    pub fn announce(&self, document: &str, report: impl FnOnce()) {
        let mut lists = self.0.lock();
        lists.linked.remove(document);
        if lists.stamps.remove(document).is_some() {
            report();
        }
    }

    /// Looks at the documents whose names start with one of `prefixes`, and at those behind links. Blocks.
    pub fn check(&self, root: &Root, prefixes: &BTreeSet<String>, mut report: impl FnMut(Change)) {
        let mut suspects = BTreeMap::new();
        let noticed = {
            let mut lists = self.0.lock();
            for prefix in prefixes {
                let from = lists
                    .stamps
                    .range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
                suspects.extend(
                    from.take_while(|(name, _)| name.starts_with(prefix))
                        .map(|(name, stamp)| (Arc::clone(name), *stamp)),
                );
            }
            let linked = lists.linked.iter().take_while(|_| !prefixes.is_empty());
            suspects.extend(
                linked.filter_map(|name| Some((Arc::clone(name), *lists.stamps.get(name)?))),
            );
            std::mem::take(&mut lists.noticed)
        };
        noticed.into_iter().for_each(&mut report);
        for (document, _) in suspects
            .into_iter()
            .filter(|(document, stamp)| root.stamp(document) != Some(*stamp))
        {
            self.announce(&document, || {
                report(Change::Document(Arc::clone(&document)))
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_file_too_many_starts_the_list_again() {
        let (list, stamp) = (
            Watchlist::default(),
            Stamp::of(&std::fs::metadata(".").unwrap()),
        );
        let name = |number: usize| Arc::from((9_000_000 + number).to_string());
        list.0.lock().stamps = (1..1_000_000).map(|number| (name(number), stamp)).collect();
        for (number, restarts) in [(0, false), (0, false), (1_000_000, true)] {
            list.add(&name(number), stamp, false);
            assert_eq!(list.0.lock().noticed == [Change::Anything], restarts);
        }
    }
}
