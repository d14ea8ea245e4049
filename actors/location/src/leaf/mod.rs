//! The registrations of a leaf partition: the truth from which the tree above is derived.
//!
//! This is a state machine without I/O. It changes the leaf's directory at once, and returns the
//! writes that must be on disk before the change is acknowledged.

mod checks;
mod eligibility;
mod leases;
mod listing;
mod mail;
mod stored;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use worldtree_mesh::{Time, WallTime};
use worldtree_store::Write;

pub(crate) use self::checks::ProbeJob;
use self::checks::{CheckKey, Checks, Due};
use self::eligibility::{Consequence, Eligibility};
use self::leases::{Lease, Leases};
pub(crate) use self::listing::{List, Page, listed_from_row, rows_of};
pub(crate) use self::mail::{Change, Receipt, Update};
use self::stored::{Stored, StoredError};
use crate::api::{LimitError, LocationError, MAX_ADDRESSES_PER_LEAF};
use crate::directory::{Contact, Directory};
use crate::instance::Health;
use crate::values::{Address, Handle, PropertyMap};

/// A renewal is acknowledged at once, and written within this time.
const WRITE_RENEWALS_WITHIN: Duration = Duration::from_millis(500);
/// Expiries, renewals or checks in one turn, so that a wave of them does not hold up the mailbox.
const MAX_PER_TICK: usize = 2048;

pub(crate) type Key = (Handle, Address);

/// The moment of a call, on both clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub now: Time,
    pub wall: WallTime,
}

/// What the passing of time leaves for the shell to do.
#[derive(Debug, Default)]
pub(crate) struct DueWork {
    pub expired: usize,
    /// Writes that later replies must wait for.
    pub changes: Vec<Write>,
    pub renewals: Vec<Write>,
    pub probes: Vec<ProbeJob>,
}

#[derive(Debug)]
pub(crate) struct Leaf {
    owners: BTreeMap<Key, Arc<str>>,
    leases: Leases<Key>,
    checks: Checks,
    /// Addresses whose new deadline is not written yet.
    renewed: BTreeSet<Key>,
    write_renewals_at: Time,
    /// The directory's version when an instance last came, went, or got other details or health.
    described_at: u64,
    /// The same for the instances that stand for machines.
    machines_at: u64,
    count: usize,
}

impl Leaf {
    pub fn new(now: Time) -> Self {
        Self {
            owners: BTreeMap::new(),
            leases: Leases::new(now),
            checks: Checks::new(now),
            renewed: BTreeSet::new(),
            write_renewals_at: Time::NEVER,
            described_at: 0,
            machines_at: 0,
            count: 0,
        }
    }

    pub fn address_count(&self) -> usize {
        self.count
    }

    pub fn has_described_instances(&self) -> bool {
        self.checks.keys().next().is_some()
    }

    pub fn expiry(&self, key: &Key) -> Option<Time> {
        self.leases.get(key).map(|lease| lease.deadline)
    }

    pub fn awaits_first_try(&self, key: &Key) -> bool {
        self.checks
            .eligibility(key)
            .is_some_and(Eligibility::awaits_first_try)
    }

    /// When the probe that has waited longest for its turn fell due.
    pub fn probes_wait_since(&self) -> Option<Time> {
        self.checks.waiting_since()
    }

    /// Takes in one stored address. Call [`Self::resume`] after the last.
    pub fn restore(
        &mut self,
        directory: &mut Directory,
        key: &[u8],
        value: &[u8],
        at: Moment,
    ) -> Result<(), StoredError> {
        let (handle, address, stored) = stored::decode(key, value)?;
        let eligibility = Eligibility {
            left: stored.left,
            instances: stored.instances,
        };
        let contact = Contact {
            address: address.clone(),
            leaf: directory.position().domain(),
            properties: stored
                .properties
                .parse()
                .map_err(|_| StoredError::Damaged)?,
            since: WallTime(stored.since),
            disabled: eligibility.is_disabled(&handle),
            weight: eligibility.weight(),
        };
        let key = (handle, address);
        if let Some((ttl, deadline)) = stored.lease {
            let ttl = Duration::from_millis(ttl);
            // The wall clock may have been set back since.
            let left = WallTime(deadline).since(at.wall).min(ttl);
            self.leases.set(
                &key,
                Some(Lease {
                    ttl,
                    deadline: at.now + left,
                }),
            );
        }
        directory.put_contact(&key.0, contact);
        self.checks.set(&key, eligibility, at.now);
        self.owners.extend(stored.owner.map(|owner| (key, owner)));
        self.count += 1;
        Ok(())
    }

    /// Begins to serve after a restart or an election, during which nobody could renew.
    pub fn resume(&mut self, directory: &Directory, now: Time) {
        self.leases.extend_all(now);
        (self.described_at, self.machines_at) = (directory.version(), directory.version());
    }

    /// Carries out an update. Returns whether it made a new address, and what to write.
    pub fn apply(
        &mut self,
        directory: &mut Directory,
        update: &Update,
        at: Moment,
    ) -> Result<(bool, Option<Write>), LocationError> {
        self.advance(at.now);
        let (key, caller) = (
            (update.handle.clone(), update.address.clone()),
            &update.caller,
        );
        if self
            .owners
            .get(&key)
            .is_some_and(|owner| Some(owner) != caller.identity.as_ref())
            && !caller.admin
        {
            return Err(LocationError::NotOwner);
        }
        let old = self.eligibility(directory, &key);
        let created = old.is_none();
        if created && !matches!(update.change, Change::Insert { .. } | Change::Enrol(_)) {
            return Err(LocationError::NotFound);
        }
        if created && directory.contacts(&key.0).len() >= MAX_ADDRESSES_PER_LEAF {
            return Err(LimitError::Addresses.into());
        }
        let mut eligibility = old.unwrap_or_default();
        let consequence = eligibility.change(&update.change)?;
        if created {
            self.owners
                .extend(caller.identity.clone().map(|owner| (key.clone(), owner)));
            self.count += 1;
        }
        let (mut properties, mut other_ttl) = (None, false);
        match &update.change {
            Change::Insert {
                properties: map,
                ttl,
                ..
            } => (properties, other_ttl) = (Some(*map), self.lease(&key, *ttl, at.now)),
            Change::Report {
                instance, check, ..
            }
            | Change::Beat {
                instance, check, ..
            } => {
                self.checks.beat(CheckKey {
                    address: key.clone(),
                    instance: instance.clone(),
                    check: check.clone(),
                });
            }
            _ => {}
        }
        let write = self.commit(directory, &key, eligibility, properties, consequence, at);
        Ok((
            created,
            write.or_else(|| other_ttl.then(|| self.put(directory, &key, at))?),
        ))
    }

    /// Takes in what a probe found.
    pub fn probed(
        &mut self,
        directory: &mut Directory,
        job: &ProbeJob,
        health: Health,
        output: String,
        at: Moment,
    ) -> Option<Write> {
        self.advance(at.now);
        self.checks
            .finish(job, at.now)
            .then(|| self.note(directory, &job.key, health, output, at))?
    }

    /// Does what has fallen due.
    pub fn tick(&mut self, directory: &mut Directory, at: Moment) -> DueWork {
        self.advance(at.now);
        let mut work = DueWork::default();
        while let Some(key) = self
            .leases
            .first_expired()
            .filter(|_| work.expired < MAX_PER_TICK)
        {
            work.changes.extend(self.commit(
                directory,
                &key,
                Eligibility::default(),
                None,
                Consequence::Remove,
                at,
            ));
            work.expired += 1;
        }
        for _ in 0..MAX_PER_TICK {
            match self.checks.next_due(at.now) {
                None => break,
                Some(Due::Probe(job)) => work.probes.push(job),
                Some(Due::Silent(key)) => work.changes.extend(self.note(
                    directory,
                    &key,
                    Health::Critical,
                    "TTL expired".into(),
                    at,
                )),
                Some(Due::Doomed(key)) => work.changes.extend(self.withdraw(directory, key, at)),
            }
        }
        if self.write_renewals_at <= at.now {
            let keys: Vec<Key> = std::iter::from_fn(|| self.renewed.pop_first())
                .take(MAX_PER_TICK)
                .collect();
            work.renewals = keys
                .iter()
                .filter_map(|key| self.put(directory, key, at))
                .collect();
            if self.renewed.is_empty() {
                self.write_renewals_at = Time::NEVER;
            }
        }
        work
    }

    pub fn deadline(&self) -> Time {
        self.leases
            .wake_at()
            .min(self.checks.wake_at())
            .min(self.write_renewals_at)
    }

    fn advance(&mut self, now: Time) {
        self.leases.advance(now);
        self.checks.advance(now);
    }

    /// Absent if the address is not registered.
    fn eligibility(&self, directory: &Directory, key: &Key) -> Option<Eligibility> {
        let left = directory.contact(&key.0, &key.1)?.disabled;
        Some(
            self.checks
                .eligibility(key)
                .cloned()
                .unwrap_or(Eligibility {
                    left,
                    instances: Vec::new(),
                }),
        )
    }

    fn note(
        &mut self,
        directory: &mut Directory,
        key: &CheckKey,
        health: Health,
        output: String,
        at: Moment,
    ) -> Option<Write> {
        let mut eligibility = self.eligibility(directory, &key.address)?;
        let consequence = eligibility
            .note(&key.instance, &key.check, health, output)
            .ok()?;
        self.commit(directory, &key.address, eligibility, None, consequence, at)
    }

    fn withdraw(&mut self, directory: &mut Directory, key: CheckKey, at: Moment) -> Option<Write> {
        let mut eligibility = self.eligibility(directory, &key.address)?;
        let consequence = eligibility
            .change(&Change::Withdraw {
                instance: key.instance,
            })
            .ok()?;
        self.commit(directory, &key.address, eligibility, None, consequence, at)
    }

    /// The one way in which an address changes. Without `properties` it keeps those it has.
    fn commit(
        &mut self,
        directory: &mut Directory,
        key: &Key,
        eligibility: Eligibility,
        properties: Option<PropertyMap>,
        consequence: Consequence,
        at: Moment,
    ) -> Option<Write> {
        let (old, old_eligibility) = (
            directory.contact(&key.0, &key.1).cloned(),
            self.eligibility(directory, key).unwrap_or_default(),
        );
        let removed = consequence == Consequence::Remove;
        let eligibility = if removed {
            Eligibility::default()
        } else {
            eligibility
        };
        let contact = Contact {
            address: key.1.clone(),
            leaf: directory.position().domain(),
            properties: properties
                .or(old.as_ref().map(|old| old.properties))
                .unwrap_or_default(),
            since: old.as_ref().map_or(at.wall, |old| old.since),
            disabled: eligibility.is_disabled(&key.0),
            weight: eligibility.weight(),
        };
        let changed = old.as_ref() != Some(&contact) || old_eligibility != eligibility;
        if removed {
            directory.remove_contact(&key.0, &key.1);
        } else if changed {
            directory.put_contact(&key.0, contact);
        }
        if !description(&old_eligibility).eq(description(&eligibility)) {
            self.described_at = directory.version();
            if key.0.is_machine() {
                self.machines_at = self.described_at;
            }
        }
        self.checks.set(key, eligibility, at.now);
        if !removed {
            return (changed && consequence == Consequence::Store)
                .then(|| self.put(directory, key, at))?;
        }
        self.owners.remove(key);
        self.leases.set(key, None);
        self.renewed.remove(key);
        self.count -= 1;
        Some(Write::Delete(stored::key(&key.0, &key.1)))
    }

    /// Starts, renews or ends the lease. Returns whether its ttl is another one now.
    fn lease(&mut self, key: &Key, ttl: Option<Duration>, now: Time) -> bool {
        let changed = self.leases.get(key).map(|lease| lease.ttl) != ttl;
        self.leases.set(
            key,
            ttl.map(|ttl| Lease {
                ttl,
                deadline: now + ttl,
            }),
        );
        if ttl.is_some() && !changed {
            self.renewed.insert(key.clone());
            self.write_renewals_at = self.write_renewals_at.min(now + WRITE_RENEWALS_WITHIN);
        }
        changed
    }

    fn put(&self, directory: &Directory, key: &Key, at: Moment) -> Option<Write> {
        let (contact, Eligibility { left, instances }) = (
            directory.contact(&key.0, &key.1)?,
            self.eligibility(directory, key)?,
        );
        let in_millis = |lease: Lease| {
            (
                lease.ttl.as_millis() as u64,
                (at.wall + lease.deadline.since(at.now)).0,
            )
        };
        let stored = Stored {
            properties: contact.properties.to_string(),
            left,
            since: contact.since.0,
            owner: self.owners.get(key).cloned(),
            lease: self.leases.get(key).map(in_millis),
            instances,
        };
        Some(Write::Put(
            stored::key(&key.0, &key.1),
            stored::value(&stored),
        ))
    }
}

/// All but the outputs of checks, which may change at each heartbeat.
fn description(eligibility: &Eligibility) -> impl Iterator<Item = impl PartialEq> {
    eligibility.instances.iter().map(|instance| {
        let healths = Vec::from_iter(instance.checks.iter().map(|check| check.health));
        let state = (eligibility.left, &instance.maintenance, &instance.machine);
        (&instance.id, &instance.details, healths, state)
    })
}
