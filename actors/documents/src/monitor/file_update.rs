//! The file update monitor: a thread that tells a primary which of its files have changed.
//!
//! It watches the site's folder through `notify`. When events were lost, the folder was replaced, or watching is not
//! possible, it looks at every file that was served.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use futures::future::Either;
use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::{Change, Watchlist};
use crate::folder::Root;
use crate::simulated_disk;

/// How often the folder itself is looked at; no event tells that a link above it was swapped.
const POLL: Duration = Duration::from_millis(200);
/// Events that wait for the monitor. With more, it looks at everything.
const MAX_EVENTS: usize = 16_384;
/// How often everything is looked at anyway, for what sends no event: hard links and network file systems.
const SWEEP: Duration = Duration::from_secs(60);
/// A look at everything may take one part in this many of the time.
const SWEEP_SHARE: u32 = 20;

/// Reports the changes of the files in `watchlist`, until the result is dropped.
pub(crate) fn watch_files(
    root: Root,
    watchlist: Arc<Watchlist>,
    report: impl Fn(Change) + Send + 'static,
) -> std::io::Result<impl Future<Output = ()>> {
    if simulated_disk::is_on() {
        return Ok(Either::Left(async move {
            loop {
                tokio::time::sleep(POLL).await;
                watchlist.check(&root, &BTreeSet::from([String::new()]), &report);
            }
        }));
    }
    let thread = FileUpdate::start(root, watchlist, report)?;
    Ok(Either::Right(async move {
        let _thread = thread;
        std::future::pending().await
    }))
}

/// Dropping it ends the thread.
struct FileUpdate {
    stop: Arc<AtomicBool>,
}

impl FileUpdate {
    fn start(
        root: Root,
        watchlist: Arc<Watchlist>,
        report: impl Fn(Change) + Send + 'static,
    ) -> std::io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        std::thread::Builder::new()
            .name("file-update".into())
            .spawn(move || {
                let mut watch = Watch::new(root);
                while !stopped.load(Ordering::Relaxed) {
                    let prefixes = watch.next_prefixes();
                    watchlist.note_root(watch.folder.is_some());
                    let started = Instant::now();
                    watchlist.check(&watch.root, &prefixes, &report);
                    if prefixes.contains("") {
                        let pause = if watch.watcher.is_some() { SWEEP } else { POLL };
                        watch.next_sweep =
                            Instant::now() + pause.max(started.elapsed() * SWEEP_SHARE);
                    }
                }
            })?;
        Ok(Self { stop })
    }
}

impl Drop for FileUpdate {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

struct Watch {
    root: Root,
    /// The real path and the inode of the folder that is watched.
    folder: Option<(PathBuf, u64)>,
    watcher: Option<RecommendedWatcher>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    overflowed: Arc<AtomicBool>,
    next_sweep: Instant,
}

impl Watch {
    fn new(root: Root) -> Self {
        let (sender, events) = bounded(MAX_EVENTS);
        Self {
            root,
            folder: None,
            watcher: None,
            sender,
            events,
            overflowed: Arc::default(),
            next_sweep: Instant::now(),
        }
    }

    /// Waits for events, and returns the starts of the names that they may concern. The empty one is everything.
    fn next_prefixes(&mut self) -> BTreeSet<String> {
        let everything = || BTreeSet::from([String::new()]);
        let folder = self
            .root
            .0
            .canonicalize()
            .and_then(|path| Ok((path.metadata()?, path)))
            .ok()
            .and_then(|(found, path)| found.is_dir().then_some((path, found.ino())));
        if folder != self.folder {
            self.watcher = folder.as_ref().and_then(|(path, _)| self.watch(path));
            self.folder = folder;
            return everything();
        }
        let first = self.events.recv_timeout(POLL).ok();
        let events: Vec<Event> = first
            .into_iter()
            .chain(self.events.try_iter().take(MAX_EVENTS))
            .collect();
        if self.overflowed.swap(false, Ordering::Relaxed) || events.iter().any(Event::need_rescan) {
            // Among the lost events may be new folders, which then are not watched.
            self.watcher = self.folder.as_ref().and_then(|(path, _)| self.watch(path));
            return everything();
        }
        if self.next_sweep <= Instant::now() {
            return everything();
        }
        let prefix = |path: &PathBuf| {
            Some(format!(
                "/{}",
                path.strip_prefix(&self.folder.as_ref()?.0)
                    .ok()?
                    .to_string_lossy()
            ))
        };
        events
            .iter()
            .flat_map(|event| &event.paths)
            .map(|path| prefix(path).unwrap_or_default())
            .collect()
    }

    fn watch(&self, folder: &Path) -> Option<RecommendedWatcher> {
        let (sender, overflowed) = (self.sender.clone(), Arc::clone(&self.overflowed));
        let deliver = move |event: notify::Result<Event>| {
            if !event.is_ok_and(|event| sender.try_send(event).is_ok()) {
                overflowed.store(true, Ordering::Relaxed);
            }
        };
        let config = Config::default()
            .with_event_kinds(EventKindMask::CORE)
            .with_follow_symlinks(false);
        RecommendedWatcher::new(deliver, config)
            .and_then(|mut watcher| watcher.watch(folder, RecursiveMode::Recursive).map(|()| watcher))
            .inspect_err(|error| tracing::warn!(folder = %folder.display(), %error, "cannot watch a site's folder; polling its files"))
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use notify::EventKind;
    use notify::event::Flag;

    use super::*;

    #[test]
    fn lost_events_bring_a_look_at_everything() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("a");
        std::fs::write(&file, "old").unwrap();
        let (root, watchlist) = (Root(folder.path().into()), Watchlist::default());
        watchlist.add(&"/a".into(), root.stamp("/a").unwrap(), false);
        std::fs::write(&file, "longer").unwrap();

        let mut watch = Watch::new(root.clone());
        watch.next_prefixes();
        watch.next_sweep += SWEEP * 100;
        assert!(watch.next_prefixes().is_empty());
        watch
            .sender
            .send(Event::new(EventKind::Other).set_flag(Flag::Rescan))
            .unwrap();
        let mut changes = Vec::new();
        watchlist.check(&root, &watch.next_prefixes(), |change| changes.push(change));
        assert_eq!(changes, [Change::Document("/a".into())]);
    }
}
