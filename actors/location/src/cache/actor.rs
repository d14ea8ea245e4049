//! The actor beside each partition that keeps its cache.

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail};
use worldtree_topology::DomainId;

use super::{Cache, CacheUpdate};
use crate::published::Published;
use crate::router::Router;
use crate::values::Handle;

/// Expired entries are purged this many times per `max_age`.
const PURGES_PER_MAX_AGE: u32 = 4;
const MIN_PURGE_INTERVAL: Duration = Duration::from_secs(1);

/// Tells a node that references which it was given may be outdated.
///
/// It goes to the node's partition, which knows the searches that it might overtake.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Forget {
    /// With `gained_at`, that node has a new address under it; without, the sender lost its entry.
    Object {
        handle: Handle,
        gained_at: Option<DomainId>,
    },
    Everything,
}

impl Mail for Forget {
    const KIND: &'static str = "location.forget";
    type Reply = ();
}

/// From a partition to its cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum CacheMail {
    Learn {
        handle: Handle,
        cache_update: CacheUpdate,
    },
    Forget(Forget),
}

impl Mail for CacheMail {
    const KIND: &'static str = "location.cache";
    type Reply = ();
}

pub(crate) struct CacheActor {
    key: ActorKey,
    router: Router,
    cache: Published<Cache>,
    purge_is_due: bool,
    counted: usize,
    _binding: Binding,
}

impl CacheActor {
    pub fn new(
        key: ActorKey,
        router: Router,
        cache: Published<Cache>,
        ctx: &mut Context<Self>,
    ) -> Self {
        let _binding = router
            .mesh
            .bind::<CacheMail>(key, ctx.address().recipient());
        let mut actor = Self {
            key,
            router,
            cache,
            purge_is_due: false,
            counted: 0,
            _binding,
        };
        // After a panic the entries may be half changed.
        actor.forget(Forget::Everything);
        actor
    }

    fn learn(&mut self, handle: Handle, cache_update: CacheUpdate) {
        let now = self.router.mesh.clock().now();
        let capacity = self.router.mesh.view().topology.cache().entries;
        let mut cache = self.cache.write();
        cache.learn(handle, cache_update, now);
        while let Some((handle, callers)) = cache.evict(capacity, now) {
            self.pass_on(
                &callers,
                Forget::Object {
                    handle,
                    gained_at: None,
                },
            );
        }
    }

    fn forget(&mut self, forget: Forget) {
        let mut cache = self.cache.write();
        let callers = match &forget {
            Forget::Object { handle, gained_at } => {
                let mesh = &self.router.mesh;
                cache.forget(
                    handle,
                    *gained_at,
                    mesh.clock().now(),
                    &mesh.view().topology,
                )
            }
            Forget::Everything => cache.clear(),
        };
        self.pass_on(&callers, forget);
    }

    fn pass_on(&self, callers: &[DomainId], forget: Forget) {
        for caller in callers {
            match &forget {
                Forget::Object { handle, gained_at } => {
                    self.router
                        .counters
                        .update_messages
                        .add(usize::from(gained_at.is_some()));
                    self.router
                        .tell(self.key, *caller, handle.slot(), forget.clone());
                }
                Forget::Everything => self.router.tell_overlapping(self.key, *caller, &forget),
            }
        }
    }

    fn tidy(&mut self, ctx: &mut Context<Self>) {
        let cache = self.cache.read();
        self.router
            .counters
            .cache_entries
            .level(&mut self.counted, cache.len());
        if !cache.is_empty() && !std::mem::replace(&mut self.purge_is_due, true) {
            let interval = self.router.mesh.view().topology.cache().max_age / PURGES_PER_MAX_AGE;
            ctx.run_later(interval.max(MIN_PURGE_INTERVAL), |actor, ctx| {
                actor.purge_is_due = false;
                actor.cache.write().purge(actor.router.mesh.clock().now());
                actor.tidy(ctx);
            });
        }
    }
}

impl Actor for CacheActor {
    type Context = Context<Self>;
}

impl Drop for CacheActor {
    fn drop(&mut self) {
        self.router
            .counters
            .cache_entries
            .level(&mut self.counted, 0);
    }
}

impl Handler<Envelope<CacheMail>> for CacheActor {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<CacheMail>, ctx: &mut Context<Self>) {
        match envelope.mail {
            CacheMail::Learn {
                handle,
                cache_update,
            } => self.learn(handle, cache_update),
            CacheMail::Forget(forget) => self.forget(forget),
        }
        self.tidy(ctx);
    }
}
