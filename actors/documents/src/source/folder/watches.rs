//! The one file system watcher of a host, which tells each site of the events in its folder.
//!
//! Sites may share a folder, or have one inside another's.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::{Mutex, RwLock};

/// What a site hears. It is called on the watcher's thread, and must not wait.
pub(super) trait Listener: Send + Sync {
    /// Something happened at this path within the folder.
    fn hear(self: Arc<Self>, inside: &Path);
    /// Events were lost. Among them may be new folders, which then are not watched.
    fn missed(self: Arc<Self>);
}

type Routes = BTreeMap<PathBuf, Vec<Arc<dyn Listener>>>;

#[derive(Default)]
pub(super) struct Watches {
    /// Never locked while the watcher is called, because that waits for the thread which reads it.
    routes: Arc<RwLock<Routes>>,
    watcher: Mutex<Option<RecommendedWatcher>>,
}

fn deliver(routes: &Routes, event: notify::Result<Event>) {
    let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
        return routes
            .values()
            .flatten()
            .cloned()
            .for_each(Listener::missed);
    };
    for path in &event.paths {
        for folder in path.ancestors() {
            let inside = path.strip_prefix(folder).unwrap_or(path);
            for listener in routes.get(folder).into_iter().flatten() {
                Arc::clone(listener).hear(inside);
            }
        }
    }
}

impl Watches {
    /// Sends `listener` the events under a real path. Even if this fails, it is to be removed again.
    /// Adding it anew watches the folders that have come since. Blocks.
    pub fn add(&self, folder: &Path, listener: Arc<dyn Listener>) -> notify::Result<()> {
        let mut watcher = self.watcher.lock();
        {
            let mut routes = self.routes.write();
            let listeners = routes.entry(folder.into()).or_default();
            listeners.retain(|other| !Arc::ptr_eq(other, &listener));
            listeners.push(listener);
        }
        let watcher = match &mut *watcher {
            Some(watcher) => watcher,
            none => {
                let config = Config::default()
                    .with_event_kinds(EventKindMask::CORE)
                    .with_follow_symlinks(false);
                let routes = Arc::clone(&self.routes);
                let handler = move |event| deliver(&routes.read(), event);
                none.insert(RecommendedWatcher::new(handler, config)?)
            }
        };
        watcher.watch(folder, RecursiveMode::Recursive)
    }

    /// Blocks.
    pub fn remove(&self, folder: &Path, listener: &Arc<dyn Listener>) {
        let mut watcher = self.watcher.lock();
        let overlapping: BTreeSet<PathBuf> = {
            let mut routes = self.routes.write();
            let listeners = routes.entry(folder.into()).or_default();
            listeners.retain(|other| !Arc::ptr_eq(other, listener));
            if !listeners.is_empty() {
                return;
            }
            routes.remove(folder);
            let overlaps =
                |other: &&PathBuf| other.starts_with(folder) || folder.starts_with(other);
            routes.keys().filter(overlaps).cloned().collect()
        };
        if let Some(watcher) = &mut *watcher {
            // It fails for a folder that is gone, and so is its watch then.
            drop(watcher.unwatch(folder));
        }
        // The system has one watch for each folder, whoever asked for it.
        let routes = self.routes.read();
        let others = overlapping.iter().filter_map(|other| routes.get(other));
        others.flatten().cloned().for_each(Listener::missed);
    }

    #[cfg(test)]
    pub fn inject(&self, event: Event) {
        deliver(&self.routes.read(), Ok(event));
    }
}
