//! A loaded shard: it passes publications to tuple actors, and their reports to table and store.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll};

use futures::future::{LocalBoxFuture, join_all};
use futures::stream::{self, LocalBoxStream};
use futures::task::AtomicWaker;
use futures::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use worldtree_mesh::{Envelope, Responder, Time, View};
use worldtree_store::{Commits, StoreError};
use worldtree_topology::{DomainId, HostName, Pushes, Sight, Topology};

use super::TURN;
use super::actors::TupleActors;
use super::mail::{AwaitChange, Publish, Refresh, Rejection, Version};
use super::stored::TupleRows;
use crate::access::Rights;
use crate::api::RegistryError;
use crate::input::Publication;
use crate::key::Key;
use crate::local::{LocalRegistry, ServedTable};
use crate::tuple::actor::TupleEvent;
use crate::tuple::{Policy, Tuple};

/// Some 12 GiB of small tuples. A slot's renewal log must also fit one write of the store.
const MAX_TUPLES: usize = 5_000_000;

/// With this much on its way to the disk, the shard takes no further publications.
const MAX_QUEUED_BYTES: usize = 16 << 20;

type Acknowledgement = Responder<Result<(), Rejection>>;

pub(super) fn policy_of(topology: &Topology, leaf: DomainId) -> Option<Policy> {
    let settings = topology.registry();
    Some(Policy {
        domain: topology.domain(leaf)?.path.clone(),
        mode: settings.mode,
        pull: settings.pull,
        outbound: topology.outbound().clone(),
    })
}

/// Whether a partition of `held` tuples can take these new ones, among which a key may repeat.
fn has_room<'a>(held: usize, new: impl Iterator<Item = &'a Key> + Clone) -> bool {
    let room = MAX_TUPLES.saturating_sub(held);
    new.clone().count() <= room || BTreeSet::from_iter(new).len() <= room
}

fn not_stored(cause: impl ToString) -> Rejection {
    Rejection::Refused(RegistryError::Storage(cause.to_string()))
}

/// A tuple as it is to be applied, with its id if it has one.
type Accepted = (Option<u32>, Box<Publication>);

pub(super) struct Serving {
    local: Arc<LocalRegistry>,
    served: Arc<ServedTable>,
    actors: TupleActors,
    stored: TupleRows,
    commits: Commits<Acknowledgement>,
    /// Gives the shard a turn when a commit has ended.
    committed: Rc<AtomicWaker>,
    /// Bounded by what each host lets be under way.
    queue: VecDeque<Envelope<Publish>>,
    version: Version,
    /// Each host has at most one question open.
    watchers: BTreeMap<HostName, Responder<Version>>,
    view: Arc<View>,
    views: LocalBoxStream<'static, Arc<View>>,
    timer: (Time, LocalBoxFuture<'static, ()>),
}

impl Serving {
    pub fn new(served: Arc<ServedTable>, actors: TupleActors, stored: TupleRows) -> Self {
        let local = actors.shared.local.clone();
        let mut views = local.mesh.views();
        // The policy may have changed during the load.
        views.mark_changed();
        let views = stream::unfold(views, async |mut views| {
            views.changed().await.ok()?;
            let view = views.borrow_and_update().clone();
            Some((view, views))
        });
        local.served_tables.add(served.clone());
        let committed = Rc::new(AtomicWaker::new());
        let shard = committed.clone();
        let acknowledge = move |replies: Vec<Acknowledgement>, stored: Result<(), StoreError>| {
            for reply in replies {
                reply.send(stored.clone().map_err(not_stored));
            }
            shard.wake();
        };
        Self {
            commits: Commits::new(local.mesh.clone(), served.tenure.clone(), acknowledge),
            committed,
            queue: VecDeque::new(),
            version: Version {
                slice: served.tenure.shard().slice,
                number: local.mesh.random(),
            },
            watchers: BTreeMap::new(),
            view: local.mesh.view(),
            views: views.fuse().boxed_local(),
            timer: (Time::NEVER, std::future::pending().boxed_local()),
            local,
            served,
            actors,
            stored,
        }
    }

    pub fn is_valid(&self) -> bool {
        self.served.tenure.is_valid()
    }

    fn is_congested(&self) -> bool {
        self.commits.queued_bytes() > MAX_QUEUED_BYTES
    }

    fn now(&self) -> Time {
        self.local.mesh.clock().now()
    }

    pub fn queue(&mut self, envelope: Envelope<Publish>) {
        self.queue.push_back(envelope);
    }

    pub fn await_change(&mut self, Envelope { mail, from, reply }: Envelope<AwaitChange>) {
        if mail.since == Some(self.version.number) {
            self.watchers.insert(from, reply);
        } else {
            reply.send(self.version);
        }
    }

    pub fn refresh(&mut self, Envelope { mail, reply, .. }: Envelope<Refresh>) {
        let (rights, now, table) = (
            Rights::of(&mail.caller, &self.view.topology),
            self.now(),
            self.served.table.lock().clone(),
        );
        let visible = table
            .with_link(&mail.link)
            .filter(|tuple| tuple.is_alive(now) && rights.sight(tuple) == Sight::All);
        let ask = |id| {
            let (waiter, outcome) = oneshot::channel();
            self.actors.send(id, TupleEvent::Refresh(waiter));
            outcome
        };
        let outcomes = join_all(
            visible
                .filter_map(|tuple| self.actors.id_of(&tuple.key))
                .map(ask),
        );
        // This task runs between turns, so the table has the new content before anyone hears of it.
        self.local.mesh.spawn(async move {
            reply.send(
                outcomes
                    .await
                    .into_iter()
                    .flatten()
                    .min_by_key(Result::is_err),
            )
        });
    }

    /// Does a bounded amount of whatever is due. An error means that memory and disk differ.
    pub fn turn(&mut self, task: &mut task::Context<'_>) -> Result<(), StoreError> {
        self.committed.register(task.waker());
        if let Some(error) = self.commits.failure() {
            return Err(error);
        }
        while let Poll::Ready(Some(view)) = self.views.poll_next_unpin(task) {
            self.follow(view);
        }
        if !self.is_congested() {
            self.actors.wake(self.now(), TURN);
        }
        self.settle(task);
        let mut taken = 0;
        while taken < TURN
            && !self.is_congested()
            && let Some(envelope) = self.queue.pop_front()
        {
            taken += envelope.mail.tuples.len();
            self.publish(envelope, task);
        }
        self.commits.submit();
        self.wait(task);
        Ok(())
    }

    /// Arranges the next turn. While the disk is behind, a finished commit brings it.
    fn wait(&mut self, task: &mut task::Context<'_>) {
        let due = if self.is_congested() {
            Time::NEVER
        } else if self.queue.is_empty() {
            self.actors.next_wake()
        } else {
            Time::ZERO
        };
        if due > self.now() {
            if due != self.timer.0 {
                self.timer = (due, self.local.mesh.clock().sleep_until(due).boxed_local());
            }
            if self.timer.1.poll_unpin(task).is_pending() {
                return;
            }
            self.timer = (Time::NEVER, std::future::pending().boxed_local());
        }
        // Unlike a plain wake, this lets sockets and timers have their turn first.
        let _ = pin!(tokio::task::yield_now()).poll(task);
    }

    fn follow(&mut self, view: Arc<View>) {
        let policy = policy_of(&view.topology, self.served.tenure.shard().leaf);
        if let Some(policy) = policy.filter(|policy| *policy != *self.actors.shared.policy.borrow())
        {
            self.actors.shared.policy.replace(policy);
            self.actors.tell_all_of_policy();
        }
        self.view = view;
    }

    fn publish(
        &mut self,
        Envelope { mail, reply, .. }: Envelope<Publish>,
        task: &mut task::Context<'_>,
    ) {
        if !self.is_valid() {
            return reply.decline();
        }
        let accepted = match self.judge(&mail) {
            Ok(accepted) if !mail.rehearsal => accepted,
            verdict => return reply.send(verdict.map(drop)),
        };
        let (mut strangers, panics) = (Vec::new(), self.actors.shared.panics.get());
        for (id, new) in accepted {
            let id = id
                .or_else(|| self.actors.id_of(&new.key))
                .unwrap_or_else(|| {
                    strangers.push(new.key.clone());
                    self.actors.spawn(new.key.clone(), None)
                });
            self.actors
                .send(id, TupleEvent::Publish(new, mail.caller.identity.clone()));
        }
        self.settle(task);
        strangers
            .iter()
            .for_each(|key| self.actors.stop_if_unknown(key));
        if self.actors.shared.panics.get() > panics {
            return reply.send(Err(not_stored(
                "one of them met a fault in worldtree; see the host's log",
            )));
        }
        self.commits.wait(reply);
    }

    /// Accepts all of the tuples, or says why it takes none.
    fn judge(&self, mail: &Publish) -> Result<Vec<Accepted>, Rejection> {
        let (rights, now, slice) = (
            Rights::of(&mail.caller, &self.view.topology),
            self.now(),
            self.version.slice,
        );
        let refuse = |error| Err(Rejection::Refused(error));
        // Among a million tuples most time is spent waiting for memory. In short loops the waits overlap.
        let id_of = |new: &Publication| self.actors.id_of(&new.key);
        let ids: Vec<_> = mail.tuples.iter().map(id_of).collect();
        let strangers = mail.tuples.iter().zip(&ids).filter(|(_, id)| id.is_none());
        let is_full = !has_room(self.actors.len(), strangers.map(|(new, _)| &new.key));
        let alive = |id: &Option<u32>| {
            let old = self.actors.entry((*id)?)?.tuple.as_deref();
            old.filter(|old| old.is_alive(now))
        };
        let olds: Vec<_> = ids.iter().map(alive).collect();
        olds.iter().flatten().for_each(|old| old.element.prefetch());
        let judge = |(at, new): (usize, &Publication)| {
            if !slice.contains(new.key.slot()) {
                return Err(Rejection::Partitions(slice.count));
            }
            let (id, old) = (ids[at], olds[at]);
            let owner = old.and_then(|old| old.owner.as_ref());
            if owner.is_some() && owner != mail.caller.identity.as_ref() && !mail.caller.admin {
                return refuse(RegistryError::NotOwner(new.key.to_string()));
            }
            if is_full && id.is_none() {
                return refuse(RegistryError::Full(MAX_TUPLES));
            }
            let kind = || {
                new.kind
                    .as_deref()
                    .or_else(|| old.map(Tuple::kind))
                    .unwrap_or_default()
            };
            match new
                .content
                .as_ref()
                .map(|_| rights.pushes(&new.key, kind()))
            {
                Some(Pushes::Refuse) => refuse(RegistryError::PushRefused(new.key.to_string())),
                Some(Pushes::Ignore) => Ok((
                    id,
                    Box::new(Publication {
                        content: None,
                        ..new.clone()
                    }),
                )),
                Some(Pushes::Accept) | None => Ok((id, Box::new(new.clone()))),
            }
        };
        mail.tuples.iter().enumerate().map(judge).collect()
    }

    /// Lets the tuple actors run, and takes over what they report. Queries see it all at once.
    fn settle(&mut self, task: &mut task::Context<'_>) {
        self.actors.run(task);
        let reports = self.actors.shared.reports.take();
        if reports.is_empty() {
            return;
        }
        let (now, mut changes) = (self.now(), Vec::with_capacity(reports.len()));
        for (id, new) in reports {
            let Some(entry) = self.actors.entry_mut(id) else {
                continue;
            };
            let (old, mut writes) = (std::mem::replace(&mut entry.tuple, new.clone()), Vec::new());
            self.stored
                .change(old.as_deref(), new.as_deref(), &mut writes);
            self.commits.add(writes);
            self.actors.arm(id, now);
            changes.push((id, old, new));
        }
        for renewals in self.stored.flush(|slot| self.actors.tuples_in(slot)) {
            self.commits.add(renewals);
        }
        let mut table = self.served.table.lock();
        changes
            .iter()
            .for_each(|(id, old, new)| table.replace(*id, old.as_deref(), new.as_ref()));
        drop(table);
        let visible =
            |tuple: &Option<Arc<Tuple>>| tuple.as_ref().map(|tuple| (tuple.edition, tuple.stamps));
        if changes
            .iter()
            .any(|(_, old, new)| visible(old) != visible(new))
        {
            self.version.number = self.version.number.wrapping_add(1);
            std::mem::take(&mut self.watchers)
                .into_values()
                .for_each(|watcher| watcher.send(self.version));
        }
        for gone in changes
            .iter()
            .filter_map(|(_, old, new)| old.as_ref().filter(|_| new.is_none()))
        {
            self.actors.stop_if_unknown(&gone.key);
        }
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.local.served_tables.remove(&self.served);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_batch_takes_a_partition_past_five_million_tuples() {
        for (held, links, fits) in [
            (4_999_998, "a b", true),
            (4_999_998, "a b a", true),
            (4_999_998, "a b c", false),
            (5_000_000, "a", false),
        ] {
            let keys = Vec::from_iter(links.split(' ').map(|link| Key::new(link, "").unwrap()));
            assert_eq!(has_room(held, keys.iter()), fits, "{held} and {links}");
        }
    }
}
