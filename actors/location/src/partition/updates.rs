//! A leaf partition's dealings with its clients and its store.
//!
//! An update is acknowledged once it is on disk, known to the nodes above, and in no other host's lease. A reply that
//! changed nothing waits in the same way, since it may rest on an update that is still under way.

use std::collections::BTreeMap;
use std::time::Duration;

use actix::{ActorContext, Addr, AsyncContext, Context, Handler, Message};
use worldtree_mesh::{ActorKey, Envelope, Mesh, Responder, Time};
use worldtree_store::{Commits, StoreError, Tenure, Write};

use super::Partition;
use crate::api::{Inserted, LocationError};
use crate::catalog::Select;
use crate::directory::Contact;
use crate::instance::Health;
use crate::leaf::{Change, Key, Leaf, List, Moment, ProbeJob, Receipt, Update};
use crate::published::Published;
use crate::router::Router;
use crate::service::FIRST_TRY_WITHIN;
use crate::survey::Survey;
use crate::values::Handle;

/// Stored addresses taken in between two turns of the other actors.
const RESTORE_BATCH: usize = 2048;
/// The pause before a leaf that could not be read tries again.
const RELOAD_AFTER: Duration = Duration::from_secs(1);

struct Ticket {
    update: Update,
    reply: Responder<Receipt>,
    /// Whether it made a new address.
    result: Result<bool, LocationError>,
    /// Of the disk and the parent, how many have yet to confirm.
    awaited: u8,
}

/// A [`Change::AwaitFirstTry`] that came before the try had ended.
struct Parked {
    update: Update,
    reply: Responder<Receipt>,
    /// By then its sender has given up.
    until: Time,
}

pub(super) struct Registrar {
    pub leaf: Published<Leaf>,
    /// Each waiter is a ticket's number. Its address keeps a retired partition running until it has answered.
    commits: Commits<(u64, Addr<Partition>)>,
    tickets: BTreeMap<u64, Ticket>,
    next_ticket: u64,
    parked: BTreeMap<Key, Vec<Parked>>,
    counted: usize,
    probes_wait_since: Option<Time>,
    is_described: bool,
}

impl Registrar {
    pub fn new(tenure: Tenure, mesh: &Mesh, ctx: &Context<Partition>) -> Self {
        let own = ctx.address().downgrade();
        let release = move |waiters: Vec<(u64, _)>, stored: Result<(), StoreError>| {
            let news = match stored {
                Ok(()) if waiters.is_empty() => return,
                Ok(()) => FromStore::Written(waiters.iter().map(|(ticket, _)| *ticket).collect()),
                Err(error) => FromStore::Failed(error.to_string()),
            };
            own.upgrade().inspect(|own| own.do_send(news));
        };
        Self {
            leaf: Published::new(Leaf::new(mesh.clock().now())),
            commits: Commits::new(mesh.clone(), tenure, release),
            tickets: BTreeMap::new(),
            next_ticket: 0,
            parked: BTreeMap::new(),
            counted: 0,
            probes_wait_since: None,
            is_described: false,
        }
    }

    pub fn deadline(&self) -> Time {
        self.leaf.read().deadline()
    }

    /// When the first of these addresses goes, unless it is renewed.
    pub fn first_expiry(&self, handle: &Handle, contacts: &[Contact]) -> Time {
        let keys = contacts
            .iter()
            .map(|contact| (handle.clone(), contact.address.clone()));
        keys.filter_map(|key| self.leaf.read().expiry(&key))
            .min()
            .unwrap_or(Time::NEVER)
    }

    /// Tells the host what this partition holds, or that it is not `serving` any more.
    pub fn publish_levels(&mut self, router: &Router, key: ActorKey, serving: bool) {
        router.counters.addresses.level(
            &mut self.counted,
            if serving {
                self.leaf.read().address_count()
            } else {
                0
            },
        );
        let since = self.leaf.read().probes_wait_since().filter(|_| serving);
        if std::mem::replace(&mut self.probes_wait_since, since) != since {
            router.backlogs.set(key, since);
        }
        let is_described = serving && self.leaf.read().has_described_instances();
        if std::mem::replace(&mut self.is_described, is_described) != is_described {
            router.described.send_if_modified(|keys| {
                if is_described {
                    keys.insert(key)
                } else {
                    keys.remove(&key)
                }
            });
        }
    }

    fn answer_all(&mut self, receipt: &Receipt) {
        std::mem::take(&mut self.tickets)
            .into_values()
            .for_each(|ticket| ticket.reply.send(receipt.clone()));
    }
}

impl Drop for Registrar {
    fn drop(&mut self) {
        self.answer_all(&Receipt::Interrupted);
    }
}

/// What the store has for the partition.
enum FromStore {
    Entries(Vec<(Vec<u8>, Vec<u8>)>),
    Loaded,
    /// The writes that these tickets waited for are on disk.
    Written(Vec<u64>),
    Failed(String),
}

impl Message for FromStore {
    /// Whether the partition wants more.
    type Result = bool;
}

impl Partition {
    pub(super) fn load(&mut self, ctx: &mut Context<Self>) {
        let Some(tenure) = self.spec.tenure.clone() else {
            return;
        };
        let own = ctx.address();
        self.router.mesh.spawn(async move {
            let mut entries = match tenure.load().await {
                Ok(entries) => entries.into_iter(),
                Err(error) => return own.do_send(FromStore::Failed(error.to_string())),
            };
            while entries.len() > 0 {
                let batch = entries.by_ref().take(RESTORE_BATCH).collect();
                if !own.send(FromStore::Entries(batch)).await.unwrap_or(false) {
                    return;
                }
                tokio::task::yield_now().await;
            }
            own.do_send(FromStore::Loaded);
        });
    }

    pub(super) fn tick_leaf(&mut self, at: Moment, ctx: &mut Context<Self>) {
        let Some(registrar) = &mut self.registrar else {
            return;
        };
        let work = registrar.leaf.write().tick(&mut self.directory.write(), at);
        self.router.counters.expired.add(work.expired);
        self.write(work.changes, true);
        self.write(work.renewals, false);
        if work.expired > 0 {
            let parked = self
                .registrar
                .iter()
                .flat_map(|registrar| registrar.parked.keys());
            for key in parked.cloned().collect::<Vec<Key>>() {
                self.unpark(&key, ctx);
            }
        }
        for job in work.probes {
            let (view, own) = (self.router.mesh.view(), ctx.address());
            self.router.mesh.spawn(async move {
                let (health, output) = job.probe.run(Some(view.topology.outbound())).await;
                own.do_send(Probed {
                    job,
                    health,
                    output,
                });
            });
        }
    }

    pub(super) fn settled(&mut self, number: u64) {
        let Some(Registrar { tickets, leaf, .. }) = &mut self.registrar else {
            return;
        };
        let Some(ticket) = tickets.get_mut(&number) else {
            return;
        };
        ticket.awaited -= 1;
        if ticket.awaited == 0 && self.granted.holds_up(&ticket.update.handle, number) {
            ticket.awaited = 1;
        }
        if ticket.awaited == 0
            && let Some(Ticket {
                update,
                reply,
                result,
                ..
            }) = tickets.remove(&number)
        {
            let key = (update.handle, update.address);
            let untried = leaf.read().awaits_first_try(&key);
            let (leaf, directory) = (self.key().domain, self.directory.read());
            reply.send(Receipt::Done(result.map(|created| {
                Inserted {
                    created,
                    disabled: directory
                        .contact(&key.0, &key.1)
                        .is_some_and(|c| c.disabled),
                    untried,
                    stored_at: directory
                        .record(&key.0)
                        .map_or(leaf, |record| record.holder(leaf)),
                }
            })));
        }
    }

    /// Sends writes to the store. Unless they only move deadlines, later replies wait for them.
    fn write(&mut self, writes: Vec<Write>, is_binding: bool) {
        let Some(registrar) = &mut self.registrar else {
            return;
        };
        registrar.publish_levels(&self.router, self.spec.position.key, true);
        match is_binding {
            true => registrar.commits.add(writes),
            false => registrar.commits.add_unawaited(writes),
        }
        registrar.commits.submit();
    }

    fn restore(&mut self, entries: &[(Vec<u8>, Vec<u8>)], ctx: &mut Context<Self>) -> bool {
        let at = self.advance();
        let Some(registrar) = &mut self.registrar else {
            return false;
        };
        let restored = entries.iter().try_for_each(|(key, value)| {
            registrar
                .leaf
                .write()
                .restore(&mut self.directory.write(), key, value, at)
        });
        // Nobody has read these records yet, so nobody needs to hear of them.
        self.directory.write().take_effects(&mut Vec::new());
        restored
            .map_err(|error| self.fail(error.to_string(), ctx))
            .is_ok()
    }

    /// Memory may now be ahead of the disk, so the partition starts again from what is stored.
    fn fail(&mut self, cause: String, ctx: &mut Context<Self>) {
        let view = self.router.mesh.view();
        let leaf = view
            .topology
            .domain(self.key().domain)
            .map(|leaf| leaf.path.as_str());
        // Without the tenure nothing is wrong with the disk: another host has the leaf now.
        if self.is_current() {
            tracing::error!(leaf, "cannot use the stored addresses: {cause}");
            let receipt = Receipt::Done(Err(LocationError::Storage(cause)));
            self.registrar
                .iter_mut()
                .for_each(|registrar| registrar.answer_all(&receipt));
        }
        self.sharing = None;
        if self.bindings.is_empty() {
            ctx.run_later(RELOAD_AFTER, |_, ctx| ctx.terminate());
        } else {
            ctx.terminate();
        }
    }
}

impl Partition {
    /// Answers those who wait for the address's first try, unless that is still to come. They take
    /// a ticket like any update, so a passing address is found once they have their answer.
    fn unpark(&mut self, key: &Key, ctx: &mut Context<Self>) {
        let parked = (self.registrar.as_mut())
            .filter(|registrar| !registrar.leaf.read().awaits_first_try(key))
            .and_then(|registrar| registrar.parked.remove(key));
        for Parked { update, reply, .. } in parked.into_iter().flatten() {
            self.apply(update, reply, ctx);
        }
    }

    fn apply(&mut self, update: Update, reply: Responder<Receipt>, ctx: &mut Context<Self>) {
        let at = self.advance();
        let is_current = self.is_current();
        let Some(registrar) = self.registrar.as_mut().filter(|_| is_current) else {
            return reply.decline();
        };
        let applied = (registrar.leaf.write()).apply(&mut self.directory.write(), &update, at);
        let (result, write) = match applied {
            Ok((created, write)) => (Ok(created), write),
            Err(error) => (Err(error), None),
        };
        registrar.next_ticket += 1;
        let number = registrar.next_ticket;
        registrar.commits.add(Vec::from_iter(write));
        let waits_for_disk = !registrar.commits.is_stored();
        if waits_for_disk {
            registrar.commits.wait((number, ctx.address()));
        }
        self.directory.write().settle(&update.handle, number);
        registrar.tickets.insert(
            number,
            Ticket {
                update,
                reply,
                result,
                awaited: 1 + u8::from(waits_for_disk),
            },
        );
        registrar.publish_levels(&self.router, self.spec.position.key, true);
        registrar.commits.submit();
    }
}

impl Handler<Envelope<Update>> for Partition {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<Update>, ctx: &mut Context<Self>) {
        let (update, reply) = (envelope.mail, envelope.reply);
        let key = (update.handle.clone(), update.address.clone());
        match (&update.change, &mut self.registrar) {
            (Change::AwaitFirstTry, Some(registrar)) => {
                let now = self.router.mesh.clock().now();
                let parked = registrar.parked.entry(key.clone()).or_default();
                parked.retain(|earlier| now < earlier.until);
                parked.push(Parked {
                    update,
                    reply,
                    until: now + FIRST_TRY_WITHIN,
                });
            }
            _ => self.apply(update, reply, ctx),
        }
        self.unpark(&key, ctx);
        if self.is_current() {
            self.flush(ctx);
        }
    }
}

impl Handler<Envelope<List>> for Partition {
    type Result = ();

    fn handle(&mut self, Envelope { mail, reply, .. }: Envelope<List>, _: &mut Context<Self>) {
        let Some(registrar) = self.registrar.as_ref().filter(|_| self.is_current()) else {
            return reply.decline();
        };
        reply.send(registrar.leaf.read().page(
            &self.directory.read(),
            &mail,
            self.router.mesh.clock().now(),
        ));
        if let Some(watcher) = mail.watcher {
            let handle = if let Select::Handle(handle) = &mail.select {
                Some(handle)
            } else {
                None
            };
            self.interest
                .add(handle, watcher, self.router.mesh.clock().now());
        }
    }
}

impl Handler<Envelope<Survey>> for Partition {
    type Result = ();

    fn handle(&mut self, Envelope { mail, reply, .. }: Envelope<Survey>, _: &mut Context<Self>) {
        match self.is_current() {
            true => reply.send(mail.of(&self.directory.read())),
            false => reply.decline(),
        }
    }
}

/// What a health check found.
struct Probed {
    job: ProbeJob,
    health: Health,
    output: String,
}

impl Message for Probed {
    type Result = ();
}

impl Handler<Probed> for Partition {
    type Result = ();

    fn handle(
        &mut self,
        Probed {
            job,
            health,
            output,
        }: Probed,
        ctx: &mut Context<Self>,
    ) {
        let at = self.advance();
        let is_retired = self.is_retired();
        let Some(registrar) = self.registrar.as_mut().filter(|_| !is_retired) else {
            return;
        };
        let write =
            registrar
                .leaf
                .write()
                .probed(&mut self.directory.write(), &job, health, output, at);
        self.write(write.into_iter().collect(), true);
        self.unpark(job.address(), ctx);
        self.flush(ctx);
    }
}

impl Handler<FromStore> for Partition {
    type Result = bool;

    fn handle(&mut self, news: FromStore, ctx: &mut Context<Self>) -> bool {
        let now = self.router.mesh.clock().now();
        let Some(registrar) = &mut self.registrar else {
            return false;
        };
        match news {
            FromStore::Entries(entries) => return self.restore(&entries, ctx),
            FromStore::Loaded => {
                registrar.leaf.write().resume(&self.directory.read(), now);
                registrar.publish_levels(&self.router, self.spec.position.key, true);
                self.serve(ctx);
            }
            FromStore::Written(tickets) => {
                tickets.into_iter().for_each(|ticket| self.settled(ticket))
            }
            FromStore::Failed(cause) => self.fail(cause, ctx),
        }
        true
    }
}
