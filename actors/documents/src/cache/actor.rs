//! The actor around a replica. It decides nothing: it hands the replica its events, and carries out the effects.
//!
//! Whatever touches a body runs on the mesh's bulk threads.

use std::sync::Arc;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message};
use futures::FutureExt;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::{Cache, Observed};
use crate::body::Body;
use crate::copy::{
    Content, Flow, Grant, Hold, Obtained, Published, Record, Slices, StoredCopy, Unopened,
};
use crate::message::{Failure, Request};
use crate::naming::Naming;
use crate::replica::{Effect, Event, Replica, Situation, Stored};
use crate::source::Source;

pub(super) type Reply = oneshot::Sender<Result<Obtained<Unopened>, Failure>>;

pub(super) struct Waiting {
    pub reply: Reply,
    pub _admission: OwnedSemaphorePermit,
}

/// A request that the published copies could not answer.
pub(super) struct Want {
    pub request: Request,
    pub client: Option<Waiting>,
}

impl Message for Want {
    type Result = ();
}

/// A replica waits for nothing but its own events, so it stays loaded as long as one of them is on its way.
pub(super) struct Held(pub Event<Waiting>, pub Hold);

impl Message for Held {
    type Result = ();
}

pub(super) struct ReplicaActor {
    cache: Arc<Cache>,
    published: Arc<Published>,
    replica: Replica<Waiting>,
}

impl ReplicaActor {
    pub fn new(cache: Arc<Cache>, published: Arc<Published>, context: &Context<Self>) -> Self {
        let is_stored = cache.pool.holds(published.key);
        let replica = Replica::new(Arc::clone(&published.document), is_stored);
        let actor = Self {
            cache,
            published,
            replica,
        };
        if is_stored {
            actor.spawn(context.address(), async |cache, published| {
                let (pool, era) = (Arc::clone(&cache.pool), published.era());
                let copies = (cache.pool.disk).blocking(move || Ok(pool.load(&published)));
                let copies = copies.await.unwrap_or_default();
                Event::Loaded { era, copies }
            });
        }
        actor
    }

    /// Runs `work`, and hands the replica the event that it ends with.
    fn spawn<F: Future<Output = Event<Waiting>> + Send + 'static>(
        &self,
        actor: Addr<Self>,
        work: impl FnOnce(Arc<Cache>, Arc<Published>) -> F,
    ) {
        let hold = self.published.hold();
        let work = work(Arc::clone(&self.cache), Arc::clone(&self.published));
        (self.cache.mesh).spawn_bulk(work.map(move |event| actor.do_send(Held(event, hold))));
    }

    fn carry_out(&self, effect: Effect<Waiting>, context: &Context<Self>) {
        let (cache, key) = (&self.cache, self.published.key);
        let document = || Arc::clone(&self.published.document);
        match effect {
            Effect::Fetch(number, request, held) => {
                // The replica has read its era before this ticket is drawn; see `Pool::expel`.
                let ticket = cache.pool.ticket();
                self.spawn(context.address(), async move |cache, _| {
                    Event::Fetched(number, cache.fetch(request, held.as_deref(), ticket).await)
                });
            }
            Effect::Answer(client, answer) => drop(client.reply.send(answer)),
            Effect::Receive(storing, flow, body, record) => {
                self.spawn(context.address(), async move |cache, published| {
                    let stored = cache.receive(&flow, body, record, (published, storing.era));
                    let stored = stored.await;
                    Event::Stored(storing, stored)
                });
            }
            Effect::StoreHead(storing, slices, record) => {
                self.spawn(context.address(), async move |cache, published| {
                    let stored = cache.store_head(&slices, record, (published, storing.era));
                    let stored = stored.await;
                    let _ = slices.head.set(stored.as_ref().map(|stored| stored.file));
                    Event::Stored(storing, stored)
                });
            }
            Effect::RemoveFile(file) => cache.pool.remove_file(key, file),
            Effect::Evict => cache.pool.evict(&self.published),
            Effect::Expires(at) => cache.pool.expires(key, at),
            Effect::Refused(reason) => cache.refusals.note(reason),
            Effect::Kept(digest, size) => {
                cache.refusals.clear();
                if let Some(digest) = digest {
                    cache.tell(Observed::Stored(document(), digest, size));
                }
            }
            // A folder has its monitor. An origin's changes show only here.
            Effect::Changed if cache.rules.naming(&document()) == Naming::Files => {}
            // Each server finds a service's changes for itself.
            Effect::Changed if cache.rules.is_of_service(&document()) => {}
            Effect::Changed => cache.tell(Observed::Changed(document())),
            Effect::WakeAt(due) => self.spawn(context.address(), async move |cache, _| {
                cache.mesh.clock().sleep_until(due).await;
                Event::Due
            }),
        }
    }
}

impl Cache {
    async fn fetch(
        &self,
        request: Request,
        held: Option<&StoredCopy>,
        ticket: u64,
    ) -> Result<crate::copy::Fetched, Failure> {
        self.pool.caught_up().await;
        let source = self.source(&request.document);
        // The grant names the purges before the fetch, so that one during it catches the response.
        let grant = Grant {
            policy: source.own_policy(self.rules.fixed_policy(&request.document)),
            session: self.lease.session(),
            purges: self.purges.load().mark(),
            cache: self.rules.caching(&request.document),
        };
        match source {
            Source::Folder(folder) => folder.fetch(&request, held, grant, &self.memory).await,
            Source::Origin(origin) => origin.fetch(request, held, grant).await,
            Source::Primary(primary) => {
                let mut fetched = primary.fetch(request, held, ticket).await?;
                // Each server numbers its purges itself. The leader had all of ours when it answered.
                fetched
                    .grant
                    .iter_mut()
                    .for_each(|given| given.purges = grant.purges);
                Ok(fetched)
            }
        }
    }

    async fn receive(
        &self,
        flow: &Flow,
        body: Body,
        record: Option<Record>,
        (published, era): (Arc<Published>, u64),
    ) -> Option<Stored> {
        let draft = record.as_ref().and_then(|_| self.pool.draft(flow.length));
        let arrived = flow.fill(body.into_chunks(), draft, &self.memory).await;
        let arrived = arrived.ok()?;
        let ((draft, rest), digest) = (arrived.draft?, Some(arrived.digest));
        let record = Record { digest, ..record? };
        let commit = move || draft.commit(rest, record, &published, era);
        let (file, on_disk) = self.pool.write_behind(commit).await.ok()?;
        let bytes = (arrived.bytes).filter(|bytes| self.memory.has_room(bytes.len() as u64));
        Some(Stored {
            file,
            content: match bytes {
                Some(bytes) => Content::Memory(bytes, on_disk),
                None => Content::File(on_disk),
            },
            digest,
        })
    }

    async fn store_head(
        &self,
        slices: &Arc<Slices>,
        record: Record,
        (published, era): (Arc<Published>, u64),
    ) -> Option<Stored> {
        let draft = self.pool.draft(Some(0))?;
        let commit = move || draft.commit(Vec::new(), record, &published, era);
        let (file, _) = self.pool.write_behind(commit).await.ok()?;
        Some(Stored {
            file,
            content: Content::Sliced(Arc::clone(slices)),
            digest: None,
        })
    }
}

impl Actor for ReplicaActor {
    type Context = Context<Self>;
}

impl Handler<Held> for ReplicaActor {
    type Result = ();

    fn handle(&mut self, Held(event, _hold): Held, context: &mut Context<Self>) {
        let cache = &self.cache;
        let effects = cache.judging(|judge| {
            let situation = Situation {
                judge,
                now: cache.mesh.clock().now(),
                quota: cache.pool.quota(),
                is_local: matches!(cache.source(&self.published.document), Source::Folder(_)),
            };
            (self.published).change(|copies| self.replica.handle(event, copies, &situation))
        });
        for effect in effects {
            self.carry_out(effect, context);
        }
    }
}
