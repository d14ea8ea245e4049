//! What a primary does beyond serving: it keeps the secondaries' sessions, answers their fetches, and audits them.

mod actor;
mod answer;
mod audit;
mod registrations;
mod session;
mod standing;

use std::sync::Arc;

use actix::{Addr, AsyncContext, Context};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use worldtree_mesh::Supervised;

pub(crate) use actor::Event;
use actor::PrimaryActor;
use standing::Standings;

use crate::presence::Presence;
use crate::server::Server;
use crate::standby::{Inventory, Mirror, Original};

/// A server that others may follow: the primary, or the hidden one of a standby.
pub(crate) struct Primary {
    pub server: Arc<Server>,
    pub files: Files,
    pub inventory: Arc<Inventory>,
    presence: Presence,
    standings: Mutex<Standings>,
    actor: ArcSwapOption<Addr<PrimaryActor>>,
}

pub(crate) enum Files {
    Original(Original),
    Mirror(Mirror),
}

impl Primary {
    pub fn new(
        server: Arc<Server>,
        files: Files,
        inventory: Arc<Inventory>,
        presence: Presence,
    ) -> Arc<Self> {
        Arc::new(Self {
            server,
            files,
            inventory,
            presence,
            standings: Mutex::default(),
            actor: ArcSwapOption::empty(),
        })
    }

    pub fn start(self: &Arc<Self>) -> Supervised<PrimaryActor> {
        let primary = Arc::clone(self);
        (self.server.cache.mesh).supervise("primary", move |context: &mut Context<_>| {
            // Both are one mailbox, so a change is always handled before the request to confirm it.
            let (server, address) = (&primary.server, context.address());
            primary.actor.store(Some(Arc::new(address.clone())));
            (server.cache.observer).store(Some(Arc::new(Box::new(move |observed| {
                address.do_send(observed)
            }))));
            PrimaryActor::new(Arc::clone(server), |leaf| {
                primary.audits_of(leaf).quarantine
            })
        })
    }

    /// False if it has no files to serve, while a standby may have them.
    pub fn can_lead(&self) -> bool {
        let (cache, site) = (&self.server.cache, self.server.site());
        match &self.files {
            Files::Mirror(mirror) => mirror.can_lead(),
            Files::Original(_) => site.leaders().nth(1).is_none() || !cache.lacks_root(),
        }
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
