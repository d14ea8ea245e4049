//! The files that were served, each with its version. An event only says where to look; the version decides.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use worldtree_mesh::WallTime;

use super::Root;
use crate::disk::Stamp;

/// Files that are watched. With one more the list starts again, and every copy is validated once.
const MAX_WATCHED: usize = 1_000_000;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Document(Arc<str>),
    Anything,
}

#[derive(Default)]
pub(crate) struct Watchlist {
    lists: Mutex<Lists>,
    lacks_root: AtomicBool,
    looks: AtomicU64,
}

#[derive(Default)]
struct Lists {
    files: BTreeMap<Arc<str>, Watched>,
    linked: BTreeSet<Arc<str>>,
    /// Changes that a reader came upon before the monitor did.
    noticed: Vec<Change>,
}

/// A file stays on the list when it changes, so that the changes count which nobody reads in between.
struct Watched {
    /// The last version that was seen. `None` if the file is gone.
    stamp: Option<Stamp>,
    /// The last version that was served, and its `Last-Modified`.
    served: (Stamp, Option<WallTime>),
}

impl Watchlist {
    /// Notes the version that is about to be served, and returns its `Last-Modified`.
    pub fn add(&self, document: &Arc<str>, stamp: Stamp, linked: bool) -> Option<WallTime> {
        let lists = &mut *self.lists.lock();
        if lists.files.len() >= MAX_WATCHED && !lists.files.contains_key(document) {
            *lists = Lists {
                noticed: vec![Change::Anything],
                ..Lists::default()
            };
        }
        if linked {
            lists.linked.insert(Arc::clone(document));
        } else {
            lists.linked.remove(document);
        }
        let file = lists.files.entry(Arc::clone(document));
        let file = file.or_insert_with(|| Watched {
            stamp: Some(stamp),
            served: (stamp, stamp.date_after(None)),
        });
        if file.stamp.replace(stamp) != Some(stamp) {
            lists.noticed.push(Change::Document(Arc::clone(document)));
        }
        if file.served.0 != stamp {
            file.served = (stamp, stamp.date_after(Some(file.served.0)));
        }
        file.served.1
    }

    /// Looks at the documents whose names start with one of `prefixes`, and at those behind links. Blocks.
    ///
    /// Each change is reported once, whoever sees it first. On return, all that were made before the call have been
    /// reported, by this caller or another: that is why reports are made under the lock.
    pub fn check(&self, root: &Root, prefixes: &BTreeSet<String>, mut report: impl FnMut(Change)) {
        self.looks
            .fetch_add((!prefixes.is_empty()).into(), Ordering::SeqCst);
        let mut suspects = BTreeMap::new();
        {
            let lists = self.lists.lock();
            for prefix in prefixes {
                let from = lists
                    .files
                    .range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
                suspects.extend(
                    from.take_while(|(name, _)| name.starts_with(prefix))
                        .map(|(name, file)| (Arc::clone(name), file.stamp)),
                );
            }
            let linked = lists.linked.iter().take_while(|_| !prefixes.is_empty());
            suspects.extend(
                linked.filter_map(|name| Some((Arc::clone(name), lists.files.get(name)?.stamp))),
            );
        }
        let is_sweep = prefixes.contains("");
        for (document, mut known) in suspects {
            loop {
                let found = root.stamp(&document);
                if found == known && (found.is_some() || !is_sweep) {
                    break;
                }
                let lists = &mut *self.lists.lock();
                match lists.files.get_mut(&document) {
                    // Somebody else has looked meanwhile, and there is no telling who looked last.
                    Some(file) if file.stamp != known => {
                        known = file.stamp;
                        continue;
                    }
                    Some(file) if found != known => {
                        file.stamp = found;
                        report(Change::Document(Arc::clone(&document)));
                    }
                    // It was gone at the last look too.
                    _ => {
                        lists.files.remove(&document);
                        lists.linked.remove(&document);
                    }
                }
                break;
            }
        }
        self.lists.lock().noticed.drain(..).for_each(report);
    }

    /// Rises whenever any file may have changed, served or not.
    pub fn looks(&self) -> u64 {
        self.looks.load(Ordering::SeqCst)
    }

    /// Whether the site's folder was missing at the monitor's last look.
    pub fn lacks_root(&self) -> bool {
        self.lacks_root.load(Ordering::Relaxed)
    }

    pub fn note_root(&self, is_there: bool) {
        self.lacks_root.store(!is_there, Ordering::Relaxed);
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
        let watched = || Watched {
            stamp: Some(stamp),
            served: (stamp, None),
        };
        list.lists.lock().files = (1..1_000_000)
            .map(|number| (name(number), watched()))
            .collect();
        for (number, restarts) in [(0, false), (0, false), (1_000_000, true)] {
            list.add(&name(number), stamp, false);
            assert_eq!(list.lists.lock().noticed == [Change::Anything], restarts);
        }
    }

    #[test]
    fn each_change_is_reported_once_whether_or_not_it_is_read() {
        let folder = tempfile::tempdir().unwrap();
        let (root, list) = (Root::on_system_disk(folder.path()), Watchlist::default());
        let write = |length| std::fs::write(folder.path().join("a"), vec![0; length]).unwrap();
        let read = || list.add(&"/a".into(), root.stamp("/a").unwrap(), false);
        let reports = || {
            let mut count = 0;
            list.check(&root, &[String::new()].into(), |_| count += 1);
            count
        };
        write(1);
        read();
        for length in 2..6 {
            write(length);
            if length == 4 {
                read();
            }
            assert_eq!([reports(), reports()], [1, 0], "{length}");
        }
        std::fs::remove_file(folder.path().join("a")).unwrap();
        assert_eq!([reports(), reports()], [1, 0]);
        assert!(list.lists.lock().files.is_empty());
    }
}
