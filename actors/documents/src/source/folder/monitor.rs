//! The file update monitor: a few threads that tell the primaries of a host which of their files have changed.
//!
//! An event in a site's folder brings a look at the files that it may concern. When events were lost, the folder was
//! replaced, or watching is not possible, it looks at every file that was served.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::watches::{Listener, Watches};
use super::{Change, Root, Watchlist};

/// How often the folder itself is looked at; no event tells that a link above it was swapped.
const POLL: Duration = Duration::from_millis(200);
/// Names that wait to be looked at for one site. With more, everything is.
const MAX_EVENTS: usize = 16_384;
/// How often everything is looked at anyway, for what sends no event: hard links and network file systems.
const SWEEP: Duration = Duration::from_secs(60);
/// A look at everything may take one part in this many of the time.
const SWEEP_SHARE: u32 = 20;
/// Sites that are looked at at one time. One takes a single thread, so a large or slow folder holds up no other.
const THREADS: usize = 4;

pub(crate) type Report = Box<dyn Fn(Change) + Send + Sync>;

pub(crate) trait Monitor: Send + Sync {
    /// Reports the changes of the files in `watchlist`, for as long as the result is awaited.
    fn watch(
        &self,
        root: Root,
        watchlist: Arc<Watchlist>,
        report: Report,
    ) -> io::Result<BoxFuture<'static, ()>>;
}

/// Its threads start with the first site, and end when it is dropped.
#[derive(Default)]
pub(crate) struct FileMonitor(Mutex<Option<Arc<Shared>>>);

struct Shared {
    watches: Watches,
    sites: Mutex<Vec<Arc<Site>>>,
    queue: Sender<Arc<Site>>,
}

struct Site {
    root: Root,
    watchlist: Arc<Watchlist>,
    report: Report,
    monitor: Weak<Shared>,
    due: Mutex<Due>,
    /// Only the thread whose turn it is touches this.
    seen: Mutex<Seen>,
}

/// What the next look at a site is for.
#[derive(Default)]
struct Due {
    /// The starts of the names that events may concern. The empty one is everything.
    prefixes: BTreeSet<String>,
    missed_events: bool,
    is_stopped: bool,
    /// It is in the queue or is being looked at. So the queue holds each site once at most.
    has_turn: bool,
}

struct Seen {
    /// The real path and the inode of the folder.
    folder: Option<(PathBuf, u64)>,
    is_watched: bool,
    next_sweep: Instant,
}

fn everything() -> BTreeSet<String> {
    BTreeSet::from([String::new()])
}

/// Ends the reports of a site when it is dropped.
struct Subscription(Arc<Site>);

impl Drop for Subscription {
    fn drop(&mut self) {
        Arc::clone(&self.0).wake(|due| due.is_stopped = true);
    }
}

impl Monitor for FileMonitor {
    fn watch(
        &self,
        root: Root,
        watchlist: Arc<Watchlist>,
        report: Report,
    ) -> io::Result<BoxFuture<'static, ()>> {
        let shared = self.started()?;
        let site = Arc::new(Site {
            root,
            watchlist,
            report,
            monitor: Arc::downgrade(&shared),
            due: Mutex::default(),
            seen: Mutex::new(Seen {
                folder: None,
                is_watched: false,
                next_sweep: Instant::now(),
            }),
        });
        shared.sites.lock().push(Arc::clone(&site));
        Arc::clone(&site).wake(|_| {});
        let subscription = Subscription(site);
        Ok(Box::pin(async move {
            let _subscription = subscription;
            std::future::pending().await
        }))
    }
}

impl FileMonitor {
    fn started(&self) -> io::Result<Arc<Shared>> {
        let mut started = self.0.lock();
        if let Some(shared) = &*started {
            return Ok(Arc::clone(shared));
        }
        let ((queue, turns), ticks) = (channel::unbounded(), channel::tick(POLL));
        let shared = Arc::new(Shared {
            watches: Watches::default(),
            sites: Mutex::default(),
            queue,
        });
        for _ in 0..THREADS {
            let (shared, turns, ticks) = (Arc::downgrade(&shared), turns.clone(), ticks.clone());
            std::thread::Builder::new()
                .name("file-update".into())
                .spawn(move || while work(&shared, &turns, &ticks).is_some() {})?;
        }
        Ok(Arc::clone(started.insert(shared)))
    }
}

/// Waits for one piece of work, and does it. `None` once the monitor is gone.
fn work(
    shared: &Weak<Shared>,
    turns: &Receiver<Arc<Site>>,
    ticks: &Receiver<Instant>,
) -> Option<()> {
    crossbeam::select! {
        recv(turns) -> site => site.ok()?.take_turn(&*shared.upgrade()?),
        recv(ticks) -> _ => {
            let sites = shared.upgrade()?.sites.lock().clone();
            sites.into_iter().for_each(|site| site.wake(|_| {}));
        }
    }
    Some(())
}

impl Site {
    /// Changes what is due, and sees to it that a thread comes.
    fn wake(self: Arc<Self>, change: impl FnOnce(&mut Due)) {
        let mut due = self.due.lock();
        change(&mut due);
        if !std::mem::replace(&mut due.has_turn, true)
            && let Some(shared) = self.monitor.upgrade()
        {
            drop(shared.queue.send(Arc::clone(&self)));
        }
    }

    fn take_turn(self: Arc<Self>, shared: &Shared) {
        let taken = Due {
            has_turn: true,
            ..Due::default()
        };
        let due = std::mem::replace(&mut *self.due.lock(), taken);
        if due.is_stopped {
            // It keeps its turn, and so never gets another.
            shared
                .sites
                .lock()
                .retain(|other| !Arc::ptr_eq(other, &self));
            return self.move_to(None, &mut self.seen.lock(), &shared.watches);
        }
        self.look(due, &shared.watches);
        let mut due = self.due.lock();
        due.has_turn = due.is_stopped || due.missed_events || !due.prefixes.is_empty();
        if due.has_turn {
            drop(shared.queue.send(Arc::clone(&self)));
        }
    }

    fn look(self: &Arc<Self>, mut due: Due, watches: &Watches) {
        let seen = &mut *self.seen.lock();
        let folder = (self.root.path.canonicalize())
            .and_then(|path| Ok((path.metadata()?, path)))
            .ok()
            .and_then(|(found, path)| found.is_dir().then_some((path, found.ino())));
        self.watchlist.note_root(folder.is_some());
        let is_lost = due.missed_events || folder != seen.folder;
        if is_lost {
            self.move_to(folder, seen, watches);
        }
        let started = Instant::now();
        if is_lost || seen.next_sweep <= started {
            due.prefixes = everything();
        }
        self.watchlist
            .check(&self.root, &due.prefixes, &self.report);
        if due.prefixes.contains("") {
            let pause = if seen.is_watched { SWEEP } else { POLL };
            seen.next_sweep = Instant::now() + pause.max(started.elapsed() * SWEEP_SHARE);
        }
    }

    /// Watches `folder` in place of the former, or the same one anew.
    fn move_to(
        self: &Arc<Self>,
        folder: Option<(PathBuf, u64)>,
        seen: &mut Seen,
        watches: &Watches,
    ) {
        let listener: Arc<dyn Listener> = self.clone();
        if let Some((former, _)) = seen.folder.as_ref().filter(|_| seen.folder != folder) {
            watches.remove(former, &listener);
        }
        seen.is_watched = folder.as_ref().is_some_and(|(path, _)| {
            (watches.add(path, listener))
                .inspect_err(|error| tracing::warn!(folder = %path.display(), %error, "cannot watch a site's folder; polling its files"))
                .is_ok()
        });
        seen.folder = folder;
    }
}

impl Listener for Site {
    fn hear(self: Arc<Self>, inside: &Path) {
        self.wake(|due| {
            due.prefixes
                .insert(format!("/{}", inside.to_string_lossy()));
            if due.prefixes.len() > MAX_EVENTS {
                due.prefixes = everything();
            }
        });
    }

    fn missed(self: Arc<Self>) {
        self.wake(|due| due.missed_events = true);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use notify::event::Flag;
    use notify::{Event, EventKind};

    use super::*;

    /// Less than the time between two sweeps, so that only an event can explain a report.
    const PATIENCE: Duration = Duration::from_secs(45);

    /// A site that has served one file.
    struct Watched {
        file: PathBuf,
        changes: Receiver<Change>,
        _reports: Box<dyn Future<Output = ()>>,
    }

    impl Watched {
        fn new(monitor: &FileMonitor, root: &Path, document: &str) -> Self {
            let (file, root) = (root.join(&document[1..]), Root::on_system_disk(root));
            let (watchlist, (sender, changes)) =
                (Arc::<Watchlist>::default(), channel::unbounded());
            watchlist.add(&document.into(), root.stamp(document).unwrap(), false);
            let reports = monitor.watch(
                root,
                watchlist,
                Box::new(move |change| drop(sender.send(change))),
            );
            Self {
                file,
                changes,
                _reports: Box::new(reports.unwrap()),
            }
        }

        /// Twice, since the first may be found by a look at everything that was due anyway.
        fn sees_changes(&self) {
            for _ in 0..2 {
                while self.changes.recv_timeout(POLL).is_ok() {}
                grow(&self.file);
                self.changes.recv_timeout(PATIENCE).unwrap();
            }
        }
    }

    fn grow(path: &Path) {
        let file = fs::File::options().append(true).create(true).open(path);
        io::Write::write_all(&mut file.unwrap(), b"x").unwrap();
    }

    #[test]
    fn lost_events_bring_a_look_at_everything() {
        let (folder, monitor) = (tempfile::tempdir().unwrap(), FileMonitor::default());
        let [root, outside] = ["root", "outside"].map(|name| folder.path().join(name));
        fs::create_dir(&root).unwrap();
        grow(&outside);
        fs::hard_link(&outside, root.join("a")).unwrap();
        let site = Watched::new(&monitor, &root, "/a");
        site.sees_changes();
        // A write through a hard link sends the folder no event.
        grow(&outside);
        let lost = Event::new(EventKind::Other).set_flag(Flag::Rescan);
        monitor.started().unwrap().watches.inject(lost);
        assert_eq!(
            site.changes.recv_timeout(PATIENCE),
            Ok(Change::Document("/a".into()))
        );
    }

    #[test]
    fn sites_whose_folders_overlap_come_and_go_without_harm_to_each_other() {
        let (folder, monitor) = (tempfile::tempdir().unwrap(), FileMonitor::default());
        let (outer, inner) = (
            folder.path().join("outer"),
            folder.path().join("outer/inner"),
        );
        let deploy = || {
            fs::create_dir_all(inner.join("deep")).unwrap();
            grow(&inner.join("deep/a"));
        };
        deploy();
        let start = |which: usize| match which {
            0 => Watched::new(&monitor, &outer, "/inner/deep/a"),
            _ => Watched::new(&monitor, &inner, "/deep/a"),
        };
        for stays in [0, 1] {
            let mut sites = Vec::from([0, 1, 1].map(start));
            sites.iter().for_each(Watched::sees_changes);
            fs::rename(&outer, folder.path().join(format!("former {stays}"))).unwrap();
            deploy();
            sites.iter().for_each(Watched::sees_changes);
            let last = sites.swap_remove(stays);
            drop(sites);
            last.sees_changes();
        }
    }

    #[test]
    fn four_sites_are_looked_at_at_a_time() {
        let (folder, monitor) = (tempfile::tempdir().unwrap(), FileMonitor::default());
        let ((begin, begun), (hold, held)) = (channel::unbounded(), channel::unbounded::<()>());
        let file = folder.path().join("a");
        grow(&file);
        let outdated = Root::on_system_disk(folder.path()).stamp("/a").unwrap();
        grow(&file);
        let _sites = [(); 5].map(|()| {
            let (watchlist, begin, held) =
                (Arc::<Watchlist>::default(), begin.clone(), held.clone());
            watchlist.add(&"/a".into(), outdated, false);
            let report = move |_| {
                let _ = begin.send(());
                let _ = held.recv_timeout(PATIENCE);
            };
            monitor
                .watch(
                    Root::on_system_disk(folder.path()),
                    watchlist,
                    Box::new(report),
                )
                .unwrap()
        });
        (0..4).for_each(|_| begun.recv_timeout(PATIENCE).unwrap());
        assert!(begun.recv_timeout(2 * POLL).is_err());
        drop(hold);
        begun.recv_timeout(PATIENCE).unwrap();
    }
}
