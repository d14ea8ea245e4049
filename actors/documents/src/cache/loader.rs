//! The actor that loads a server's replicas when they are wanted, and unloads those used least recently.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use worldtree_mesh::Supervised;
use worldtree_policies::Lru;

use super::Cache;
use super::actor::{Held, ReplicaActor, Want};
use crate::copy::{MAX_RESIDENT, PEAK_RESIDENT, Published};
use crate::heartbeat::HEARTBEAT;
use crate::replica::Event;

/// A replica that has nothing to serve goes once it has been unused this long, and at most twice this. Otherwise
/// deleted documents and the guesses of scanners would fill every site's `loaded`.
const KEEP_EMPTY: Duration = Duration::from_secs(60);

struct Loaded {
    published: Arc<Published>,
    actor: Supervised<ReplicaActor>,
}

pub(crate) struct Loader {
    cache: Arc<Cache>,
    max_loaded: usize,
    loaded: Lru<Arc<str>, Loaded>,
}

impl Loader {
    pub fn start(cache: &Arc<Cache>, max_loaded: usize) -> Supervised<Self> {
        let (mesh, cache) = (&cache.mesh, Arc::clone(cache));
        mesh.supervise("pool", move |context: &mut Context<Self>| {
            cache.loader.store(Some(Arc::new(context.address())));
            Self {
                cache: Arc::clone(&cache),
                max_loaded,
                loaded: Lru::default(),
            }
        })
    }

    fn load(&mut self, document: &Arc<str>) {
        self.make_room(self.max_loaded.saturating_sub(1), PEAK_RESIDENT);
        let memory = Arc::clone(&self.cache.memory);
        let published = Arc::new(Published::new(Arc::clone(document), memory));
        (self.cache.loaded.write()).insert(Arc::clone(document), Arc::clone(&published));
        let (cache, its_own) = (Arc::clone(&self.cache), Arc::clone(&published));
        let actor = self.cache.mesh.supervise("replica", move |context| {
            ReplicaActor::new(Arc::clone(&cache), Arc::clone(&its_own), context)
        });
        let loaded = Loaded { published, actor };
        self.loaded
            .insert(Arc::clone(document), loaded, 0, self.cache.now());
    }

    /// Frees the bodies that were used least recently. A hit then costs a read, and not the loading of a replica.
    /// False if that was not enough.
    fn shed_bodies(&self) -> bool {
        let is_idle = |it: &&Arc<Published>| !it.is_busy() && it.has_body_in_memory();
        let loaded = self.cache.loaded.read();
        let mut idle = Vec::from_iter(loaded.values().filter(is_idle).map(|it| (it.used(), it)));
        // In an order that a replay repeats.
        idle.sort_unstable_by_key(|(used, published)| (*used, &published.document));
        idle.into_iter().any(|(_, published)| {
            published.shed_bodies();
            self.cache.memory.resident() <= MAX_RESIDENT
        })
    }

    /// Leaves `count` replicas at most. If their copies take more than `bytes`, it brings them within the usual limit.
    fn make_room(&mut self, count: usize, bytes: u64) {
        let is_cramped = self.cache.memory.resident() > bytes && !self.shed_bodies();
        let soon = self.cache.now() + Duration::from_millis(1);
        let last_use = |_: &Arc<str>, loaded: &Loaded| match loaded.published.is_busy() {
            true => Some(soon),
            false => Some(loaded.published.used()),
        };
        while self.loaded.len() > count || is_cramped && self.cache.memory.resident() > MAX_RESIDENT
        {
            let Some((document, entry)) = self.loaded.pop(last_use) else {
                return;
            };
            if entry.value.published.is_busy() {
                // All of them are. The cap is met again as soon as their requests are done.
                return self.loaded.insert(document, entry.value, 0, soon);
            }
            self.unload(&entry.value.published);
        }
    }

    fn unload_empty(&mut self) {
        let now = self.cache.now();
        let is_spent = |it: &&Arc<Published>| {
            now.since(it.used()) >= KEEP_EMPTY && !it.is_busy() && it.has_nothing_to_serve()
        };
        let mut spent = Vec::from_iter(self.cache.loaded.read().values().filter(is_spent).cloned());
        // In an order that a replay repeats.
        spent.sort_unstable_by(|a, b| a.document.cmp(&b.document));
        for published in spent {
            self.unload(&published);
            self.loaded.remove(&published.document);
        }
    }

    fn unload(&self, published: &Published) {
        let (pool, key) = (&self.cache.pool, published.key);
        self.cache.loaded.write().remove(&published.document);
        pool.touch(key, published.used());
        let copies = published.read().all.clone();
        for copy in copies {
            let Some(file) = copy.file else { continue };
            if !copy.content.is_readable() {
                pool.remove_file(key, file);
            } else if let Some(record) = copy.record_to_save() {
                let (pool, saving) = (Arc::clone(pool), Arc::clone(pool));
                let save = move || {
                    saving.save(key, file, &copy.content, record);
                    Ok(())
                };
                (self.cache.mesh).spawn_bulk(async move { drop(pool.write_behind(save).await) });
            }
        }
        published.invalidate();
    }

    /// Has the pool give way to the store, and make its removals last.
    fn tend_pool(&self) {
        let pool = Arc::clone(&self.cache.pool);
        let is_due = pool.volume.is_due(self.cache.mesh.clock().now());
        if !is_due && !pool.needs_sweeping() {
            return;
        }
        let disk = Arc::clone(&pool.disk);
        let tend = move || {
            if is_due {
                pool.volume.give_way();
            }
            match pool.needs_sweeping() {
                true => pool.sweep_durably(),
                false => Ok(()),
            }
        };
        (self.cache.mesh).spawn_bulk(async move { drop(disk.blocking(tend).await) });
    }
}

impl Actor for Loader {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(HEARTBEAT, |loader, _| {
            loader.make_room(loader.max_loaded, MAX_RESIDENT);
            loader.tend_pool();
        });
        context.run_interval(KEEP_EMPTY, |loader, _| loader.unload_empty());
    }
}

impl Drop for Loader {
    fn drop(&mut self) {
        while let Some((document, entry)) = self.loaded.pop(|_, _| None) {
            self.cache.loaded.write().remove(&document);
            entry.value.published.invalidate();
        }
    }
}

impl Handler<Want> for Loader {
    type Result = ();

    fn handle(&mut self, Want { request, client }: Want, _: &mut Context<Self>) {
        let document = Arc::clone(&request.document);
        if self.loaded.get(&document).is_none() {
            self.load(&document);
        }
        if let Some(Loaded { published, actor }) = self.loaded.get(&document).map(|it| &it.value) {
            published.touch(self.cache.now());
            (actor.addr()).do_send(Held(Event::Wanted(request, client), published.hold()));
        }
    }
}
