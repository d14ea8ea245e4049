//! What a primary does beyond serving: it keeps the secondaries' sessions, answers their fetches, and audits them.

mod actor;
mod answer;
mod audit;
mod registrations;
mod session;

use std::sync::{Arc, OnceLock};

use actix::{Addr, AsyncContext, Context};
use arc_swap::ArcSwapOption;
use tokio::sync::oneshot;
use worldtree_mesh::Supervised;

pub(crate) use actor::Event;
use actor::PrimaryActor;

use crate::log::LogFiles;
use crate::presence::Presence;
use crate::server::Server;

pub(crate) struct Primary {
    pub server: Arc<Server>,
    /// Held while a purge is numbered and saved.
    pub purging: tokio::sync::Mutex<()>,
    /// Set once it has started.
    pub log: OnceLock<LogFiles>,
    presence: Presence,
    actor: ArcSwapOption<Addr<PrimaryActor>>,
}

impl Primary {
    pub fn new(server: Arc<Server>, presence: Presence) -> Arc<Self> {
        Arc::new(Self {
            server,
            purging: Default::default(),
            log: OnceLock::new(),
            presence,
            actor: ArcSwapOption::empty(),
        })
    }

    pub fn start(self: &Arc<Self>, log: LogFiles) -> Supervised<PrimaryActor> {
        self.log.get_or_init(|| log.clone());
        let primary = Arc::clone(self);
        (self.server.cache.mesh).supervise("primary", move |context: &mut Context<_>| {
            // Both are one mailbox, so a change is always handled before the request to confirm it.
            let (server, address) = (&primary.server, context.address());
            (server.cache.observer).store(Some(Arc::new(address.clone().recipient())));
            primary.actor.store(Some(Arc::new(address)));
            PrimaryActor::new(Arc::clone(server), log.clone())
        })
    }

    pub fn tell(&self, event: Event) {
        if let Some(actor) = &*self.actor.load() {
            actor.do_send(event);
        }
    }

    /// `None` before the actor has started, and while it restarts.
    pub async fn ask<T>(&self, event: impl FnOnce(oneshot::Sender<T>) -> Event) -> Option<T> {
        let (reply, replied) = oneshot::channel();
        self.tell(event(reply));
        replied.await.ok()
    }
}
