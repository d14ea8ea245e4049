//! The actor that loads a server's replicas when they are wanted, and unloads those used least recently.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use worldtree_mesh::Supervised;

use super::actor::{Event, Replica};
use super::{Slot, Want};
use crate::files::blocking;
use crate::lru::Lru;
use crate::monitor::HEARTBEAT;
use crate::server::Server;

/// The memory that the copies of one server's loaded replicas may take.
const MAX_RESIDENT: u64 = 64 * 1024 * 1024;

struct Loaded {
    slot: Arc<Slot>,
    actor: Supervised<Replica>,
}

pub(crate) struct Keeper {
    server: Arc<Server>,
    loaded: Lru<Arc<str>, Loaded>,
    resident: Arc<AtomicU64>,
}

impl Keeper {
    pub fn new(server: Arc<Server>, context: &Context<Self>) -> Self {
        server.keeper.store(Some(Arc::new(context.address())));
        Self {
            server,
            loaded: Lru::default(),
            resident: Arc::default(),
        }
    }

    fn load(&mut self, document: &Arc<str>) {
        self.unload_down_to(self.server.max_loaded.saturating_sub(1));
        let slot = Arc::new(Slot::new(Arc::clone(document), Arc::clone(&self.resident)));
        self.server
            .slots
            .write()
            .insert(Arc::clone(document), Arc::clone(&slot));
        let (server, published) = (Arc::clone(&self.server), Arc::clone(&slot));
        let actor = self.server.mesh.supervise("replica", move |_| {
            Replica::new(Arc::clone(&server), Arc::clone(&published))
        });
        self.loaded.insert(
            Arc::clone(document),
            Loaded { slot, actor },
            0,
            self.server.now(),
        );
    }

    fn unload_down_to(&mut self, count: usize) {
        let soon = self.server.now() + Duration::from_millis(1);
        let last_use = |_: &Arc<str>, loaded: &Loaded| {
            Some(if loaded.slot.is_busy() {
                soon
            } else {
                loaded.slot.used()
            })
        };
        while self.loaded.len() > count || self.resident.load(Ordering::Relaxed) > MAX_RESIDENT {
            let Some((document, entry)) = self.loaded.pop(last_use) else {
                return;
            };
            if entry.value.slot.is_busy() {
                // All of them are. The cap is met again as soon as their requests are done.
                return self.loaded.insert(document, entry.value, 0, soon);
            }
            self.unload(&entry.value.slot);
        }
    }

    fn unload(&self, slot: &Slot) {
        self.server.slots.write().remove(&slot.document);
        self.server.pool.touch(slot.key, slot.used());
        for copy in slot.copies() {
            let Some(file) = copy.file else { continue };
            if !copy.content.is_readable() {
                self.server.pool.remove_file(slot.key, file);
            } else if let Some(record) = copy.record_to_save() {
                let (pool, key) = (Arc::clone(&self.server.pool), slot.key);
                let saving = Arc::clone(&pool);
                let save = move || {
                    saving.save(key, file, &copy.content, record);
                    Ok(())
                };
                self.server
                    .mesh
                    .spawn(async move { drop(pool.write_behind(save).await) });
            }
        }
        slot.invalidate();
    }
}

impl Actor for Keeper {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(HEARTBEAT, |keeper, _| {
            keeper.unload_down_to(keeper.server.max_loaded);
            let pool = Arc::clone(&keeper.server.pool);
            if pool.volume.is_due(keeper.server.mesh.clock().now()) {
                let volume = Arc::clone(&pool.volume);
                let give_way = blocking(move || {
                    volume.give_way();
                    Ok(())
                });
                keeper
                    .server
                    .mesh
                    .spawn(async move { drop(give_way.await) });
            }
            if pool.needs_sweeping() {
                keeper
                    .server
                    .mesh
                    .spawn(async move { drop(blocking(move || pool.sweep_durably()).await) });
            }
        });
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        while let Some((_, entry)) = self.loaded.pop(|_, _| None) {
            self.server.slots.write().remove(&entry.value.slot.document);
            entry.value.slot.invalidate();
        }
    }
}

impl Handler<Want> for Keeper {
    type Result = ();

    fn handle(&mut self, want: Want, _: &mut Context<Self>) {
        let document = Arc::clone(&want.request.document);
        if self.loaded.get(&document).is_none() {
            self.load(&document);
        }
        if let Some(entry) = self.loaded.get(&document) {
            entry.value.slot.touch(self.server.now());
            entry
                .value
                .actor
                .addr()
                .do_send(Event::Wanted(want, entry.value.slot.hold()));
        }
    }
}
