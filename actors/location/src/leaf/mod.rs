//! The registrations of a leaf partition: the truth from which the tree above is derived.
//!
//! This is a state machine without I/O. It changes the leaf's directory at once, and returns the
//! writes that must be on disk before the change is acknowledged.

mod leases;
mod stored;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::{Mail, Time, WallTime};
use worldtree_store::Write;

use self::leases::{Lease, Leases};
use self::stored::{Stored, StoredError};
use crate::api::{Caller, Inserted, LimitError, LocationError, MAX_ADDRESSES_PER_LEAF};
use crate::directory::{Contact, Directory};
use crate::values::{Address, Handle, PropertyMap};

/// A renewal is acknowledged at once, and written within this time.
const WRITE_RENEWALS_WITHIN: Duration = Duration::from_millis(500);
/// Expiries or renewals in one write, so that a wave of them does not hold up the mailbox.
const MAX_PER_TICK: usize = 2048;

type Key = (Handle, Address);

/// A client's update, sent to the leaf of its address.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Update {
    pub caller: Caller,
    pub handle: Handle,
    pub address: Address,
    pub change: Change,
}

impl Mail for Update {
    const KIND: &'static str = "location.update";
    type Reply = Receipt;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Receipt {
    Done(Result<Inserted, LocationError>),
    /// The partition stopped. The update may have been stored, but will not be applied later, so
    /// it is safe to send it to the partition's successor.
    Interrupted,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Change {
    /// With `arriving`, the object has moved here, so the address is enabled again.
    Insert {
        properties: PropertyMap,
        ttl: Option<Duration>,
        arriving: bool,
    },
    Disable,
    Delete,
}

/// The moment of a call, on both clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub now: Time,
    pub wall: WallTime,
}

#[derive(Debug)]
pub(crate) struct Leaf {
    owners: BTreeMap<Key, Arc<str>>,
    leases: Leases,
    /// Addresses whose new deadline is not written yet.
    renewed: BTreeSet<Key>,
    write_renewals_at: Time,
    count: usize,
}

impl Leaf {
    pub fn new(now: Time) -> Self {
        Self {
            owners: BTreeMap::new(),
            leases: Leases::new(now),
            renewed: BTreeSet::new(),
            write_renewals_at: Time::NEVER,
            count: 0,
        }
    }

    pub fn address_count(&self) -> usize {
        self.count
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
        let contact = Contact {
            address: address.clone(),
            leaf: directory.position().domain(),
            properties: stored
                .properties
                .parse()
                .map_err(|_| StoredError::Damaged)?,
            since: WallTime(stored.since),
            disabled: stored.disabled,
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
        self.owners.extend(stored.owner.map(|owner| (key, owner)));
        self.count += 1;
        Ok(())
    }

    /// Begins to serve after a restart or an election, during which nobody could renew.
    pub fn resume(&mut self, now: Time) {
        self.leases.extend_all(now);
    }

    /// Carries out an update. Returns whether it made a new address, and what to write.
    pub fn apply(
        &mut self,
        directory: &mut Directory,
        update: &Update,
        at: Moment,
    ) -> Result<(bool, Option<Write>), LocationError> {
        self.leases.advance(at.now);
        let key = (update.handle.clone(), update.address.clone());
        let old = directory.contact(&key.0, &key.1).cloned();
        let owner = self.owners.get(&key);
        if owner.is_some_and(|owner| Some(owner) != update.caller.identity.as_ref())
            && !update.caller.admin
        {
            return Err(LocationError::NotOwner);
        }
        let (contact, ttl_changed) = match (update.change, old.clone()) {
            (Change::Disable | Change::Delete, None) => return Err(LocationError::NotFound),
            (Change::Delete, Some(_)) => return Ok((false, Some(self.remove(directory, &key)))),
            (Change::Disable, Some(old)) => (
                Contact {
                    disabled: true,
                    ..old
                },
                false,
            ),
            (
                Change::Insert {
                    properties,
                    ttl,
                    arriving,
                },
                old,
            ) => {
                let base = match old {
                    Some(old) => old,
                    None => self.admit(directory, &key, &update.caller, at)?,
                };
                let contact = Contact {
                    properties,
                    disabled: base.disabled && !arriving,
                    ..base
                };
                (contact, self.lease(&key, ttl, at.now))
            }
        };
        let changed = old.as_ref() != Some(&contact);
        let write = (changed || ttl_changed).then(|| self.put(&key, &contact, at));
        if changed {
            directory.put_contact(&key.0, contact);
        }
        Ok((old.is_none(), write))
    }

    /// Ends the leases that have run out, and writes the renewals that are due.
    pub fn tick(&mut self, directory: &mut Directory, at: Moment) -> (usize, Vec<Write>) {
        self.leases.advance(at.now);
        let mut writes = Vec::new();
        while let Some(key) = self
            .leases
            .first_expired()
            .filter(|_| writes.len() < MAX_PER_TICK)
        {
            writes.push(self.remove(directory, &key));
        }
        let expired = writes.len();
        if self.write_renewals_at <= at.now {
            writes.extend(self.unwritten_renewals(directory, at));
        }
        (expired, writes)
    }

    fn unwritten_renewals(&mut self, directory: &Directory, at: Moment) -> Vec<Write> {
        let keys: Vec<Key> = std::iter::from_fn(|| self.renewed.pop_first())
            .take(MAX_PER_TICK)
            .collect();
        if self.renewed.is_empty() {
            self.write_renewals_at = Time::NEVER;
        }
        let live = keys
            .iter()
            .filter_map(|key| Some((key, directory.contact(&key.0, &key.1)?)));
        live.map(|(key, contact)| self.put(key, contact, at))
            .collect()
    }

    pub fn deadline(&self) -> Time {
        self.leases.wake_at().min(self.write_renewals_at)
    }

    fn admit(
        &mut self,
        directory: &Directory,
        key: &Key,
        caller: &Caller,
        at: Moment,
    ) -> Result<Contact, LimitError> {
        if directory.contacts(&key.0).len() >= MAX_ADDRESSES_PER_LEAF {
            return Err(LimitError::Addresses);
        }
        self.owners
            .extend(caller.identity.clone().map(|owner| (key.clone(), owner)));
        self.count += 1;
        Ok(Contact {
            address: key.1.clone(),
            leaf: directory.position().domain(),
            properties: PropertyMap::default(),
            since: at.wall,
            disabled: false,
        })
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

    fn remove(&mut self, directory: &mut Directory, key: &Key) -> Write {
        directory.remove_contact(&key.0, &key.1);
        self.owners.remove(key);
        self.leases.set(key, None);
        self.renewed.remove(key);
        self.count -= 1;
        Write::Delete(stored::key(&key.0, &key.1))
    }

    fn put(&self, key: &Key, contact: &Contact, at: Moment) -> Write {
        let lease = self.leases.get(key);
        let stored = Stored {
            properties: contact.properties.to_string(),
            disabled: contact.disabled,
            since: contact.since.0,
            owner: self.owners.get(key).cloned(),
            lease: lease.map(|lease| {
                (
                    lease.ttl.as_millis() as u64,
                    (at.wall + lease.deadline.since(at.now)).0,
                )
            }),
        };
        Write::Put(stored::key(&key.0, &key.1), stored::value(&stored))
    }
}
