//! Runs a partition's searches, without holding up its mailbox while they wait for other nodes.

use std::sync::atomic::Ordering;

use actix::{AsyncContext, Context, Handler, Message};
use foldhash::HashMap;
use worldtree_mesh::{Envelope, Responder};

use super::Partition;
use crate::cache::actor::{CacheMail, Forget};
use crate::leaf::Moment;
use crate::search::mail::{Inspect, Lookup, Outcome};
use crate::search::{NodeView, Question, Search};
use crate::values::Handle;

/// The searches that wait for another node, so that a `Forget` can spoil those that it overtakes.
#[derive(Debug, Default)]
pub(super) struct Searches {
    /// For each object: how many wait, and the number of the last `Forget` for it.
    waiting: HashMap<Handle, (usize, u64)>,
    forgets: u64,
    forgot_everything: u64,
    /// Whether the cache has ever been given something to keep.
    cache_in_use: bool,
}

impl Searches {
    fn wait(&mut self, handle: &Handle) {
        self.waiting.entry(handle.clone()).or_default().0 += 1;
    }

    /// Returns whether the object was forgotten since `forgets` had the value `since`.
    fn resume(&mut self, handle: &Handle, since: u64) -> bool {
        let Some((count, forgotten)) = self.waiting.get_mut(handle) else {
            return true;
        };
        let spoiled = self.forgot_everything.max(*forgotten) > since;
        *count -= 1;
        if *count == 0 {
            self.waiting.remove(handle);
        }
        spoiled
    }

    fn spoil(&mut self, forget: &Forget) {
        self.forgets += 1;
        match forget {
            Forget::Object { handle, .. } => {
                self.waiting
                    .get_mut(handle)
                    .into_iter()
                    .for_each(|(_, forgotten)| *forgotten = self.forgets);
            }
            Forget::Everything => self.forgot_everything = self.forgets,
        }
    }
}

struct Running {
    search: Search,
    reply: Responder<Outcome>,
    spoiled: bool,
}

/// Another node has answered a search, or failed to.
struct Answered {
    running: Box<Running>,
    asked_after: u64,
    answer: Option<Outcome>,
}

impl Message for Answered {
    type Result = ();
}

impl Partition {
    pub(super) fn forget(&mut self, forget: Forget) {
        self.searches.spoil(&forget);
        if self.searches.cache_in_use || !self.spec.cache.read().is_empty() {
            self.cache.tell(CacheMail::Forget(forget));
        }
    }

    fn with_node<T>(&self, at: Moment, read: impl FnOnce(&NodeView<'_>) -> T) -> T {
        let cache = self.spec.cache.read();
        read(&NodeView {
            directory: &self.directory.read(),
            cache: &cache,
            distances: &self.router.mesh.view().distances,
            now: at.now,
            wall: at.wall,
        })
    }

    fn proceed(&mut self, mut running: Running, at: Moment, ctx: &mut Context<Self>) {
        if let Some(question) = self.with_node(at, |node| running.search.next(node)) {
            return self.ask(Box::new(running), question, ctx);
        }
        let handle = running.search.query().handle.clone();
        let (outcome, cache_update) =
            self.with_node(at, |node| running.search.finish(node, running.spoiled));
        self.router.counters.cache_hits.add(cache_update.hits);
        self.router.counters.cache_misses.add(cache_update.misses);
        if cache_update.changes_cache() && self.directory.read().topology().cache().entries > 0 {
            self.searches.cache_in_use = true;
            self.cache.tell(CacheMail::Learn {
                handle,
                cache_update,
            });
        }
        running.reply.send(outcome);
    }

    fn ask(&mut self, running: Box<Running>, question: Question, ctx: &mut Context<Self>) {
        let handle = &running.search.query().handle;
        self.searches.wait(handle);
        let (router, key, own) = (self.router.clone(), self.key(), ctx.address());
        let (asked_after, retired) = (self.searches.forgets, self.spec.retired.clone());
        // Not on the actor's own context, which would poll every waiting search at each message.
        self.router.mesh.spawn(async move {
            let answer = router
                .ask_node(
                    Some(key),
                    question.node,
                    question.lookup,
                    question.timeout,
                    || !retired.load(Ordering::Relaxed),
                )
                .await;
            own.do_send(Answered {
                running,
                asked_after,
                answer,
            });
        });
    }
}

impl Handler<Envelope<Lookup>> for Partition {
    type Result = ();

    fn handle(&mut self, Envelope { mail, reply, .. }: Envelope<Lookup>, ctx: &mut Context<Self>) {
        if !self.is_current() || !mail.fits(&self.spec.position) {
            return reply.decline();
        }
        let at = self.advance();
        if let Some(watcher) = mail.watcher.clone() {
            self.interest.add(Some(&mail.query.handle), watcher, at.now);
        }
        let handed_down = self
            .directory
            .write()
            .hand_down_if_settled(&mail.query.handle);
        let search = self.with_node(at, |node| Search::new(mail, node));
        self.proceed(
            Running {
                search,
                reply,
                spoiled: false,
            },
            at,
            ctx,
        );
        if handed_down > 0 {
            self.flush(ctx);
        }
    }
}

impl Handler<Answered> for Partition {
    type Result = ();

    fn handle(
        &mut self,
        Answered {
            mut running,
            asked_after,
            answer,
        }: Answered,
        ctx: &mut Context<Self>,
    ) {
        running.spoiled |= self
            .searches
            .resume(&running.search.query().handle, asked_after);
        if !self.is_current() {
            return running.reply.decline();
        }
        let at = self.advance();
        self.with_node(at, |node| running.search.absorb(answer, node));
        self.proceed(*running, at, ctx);
    }
}

impl Handler<Envelope<Forget>> for Partition {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<Forget>, _: &mut Context<Self>) {
        self.forget(envelope.mail);
        envelope.reply.send(());
    }
}

impl Handler<Envelope<Inspect>> for Partition {
    type Result = ();

    fn handle(&mut self, Envelope { mail, reply, .. }: Envelope<Inspect>, _: &mut Context<Self>) {
        if !self.is_current() {
            return reply.decline();
        }
        let at = self.advance();
        reply.send(
            self.directory
                .read()
                .inspect(&mail.handle, mail.with_lifted, at.wall),
        );
    }
}
