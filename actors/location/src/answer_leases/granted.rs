//! The leaf's side: who holds which object, and which updates wait for a recall. It does no I/O.

use std::collections::BTreeMap;

use foldhash::HashMap;
use worldtree_mesh::Time;
use worldtree_topology::HostName;

use super::{Grant, MAX_OBJECTS, STEADY_AFTER};
use crate::directory::Contact;
use crate::leaf::Moment;
use crate::values::Handle;

/// More would make a renewal dearer than the lookups that it saves.
const MAX_ADDRESSES: usize = 32;

#[derive(Debug)]
enum Object {
    Leased {
        contacts: Vec<Contact>,
        holders: BTreeMap<HostName, Time>,
    },
    /// It has changed under its leases, and gets no new one until it is steady again.
    Recalled {
        unanswered: usize,
        tickets: Vec<u64>,
        steady_at: Time,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Granted {
    objects: HashMap<Handle, Object>,
    next_sweep: Time,
}

fn enabled(contacts: &[Contact]) -> impl Iterator<Item = &Contact> {
    contacts.iter().filter(|contact| !contact.disabled)
}

impl Granted {
    /// `present` is all that the leaf has of the object.
    pub fn grant(
        &mut self,
        handle: Handle,
        present: &[Contact],
        (holder, until): (HostName, Time),
        at: Moment,
    ) -> Option<Grant> {
        self.sweep(at.now);
        let is_steady =
            enabled(present).all(|contact| at.wall.since(contact.since) >= STEADY_AFTER);
        let has_room = self.objects.len() < MAX_OBJECTS || self.objects.contains_key(&handle);
        if !(is_steady
            && has_room
            && at.now < until
            && (1..=MAX_ADDRESSES).contains(&enabled(present).count()))
        {
            return None;
        }
        let new = || Object::Leased {
            contacts: enabled(present).cloned().collect(),
            holders: BTreeMap::new(),
        };
        let object = self.objects.entry(handle).or_insert_with(new);
        if object.is_over(at.now) {
            *object = new();
        }
        match object {
            Object::Leased { contacts, holders } if enabled(present).eq(&*contacts) => {
                let end = holders.entry(holder).or_default();
                *end = until.max(*end);
                Some(Grant {
                    contacts: contacts.clone(),
                    lasts: until.since(at.now),
                })
            }
            _ => None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    /// Takes in a change of the object's record. Returns the holders to recall, each with the end of its lease.
    pub fn change(
        &mut self,
        handle: &Handle,
        present: &[Contact],
        now: Time,
    ) -> BTreeMap<HostName, Time> {
        let Some(object) = self.objects.get_mut(handle) else {
            return BTreeMap::new();
        };
        let mut holders = match object {
            Object::Leased { contacts, holders } if !enabled(present).eq(&*contacts) => {
                std::mem::take(holders)
            }
            _ => return BTreeMap::new(),
        };
        holders.retain(|_, until| now < *until);
        *object = Object::Recalled {
            unanswered: holders.len(),
            tickets: Vec::new(),
            steady_at: now + STEADY_AFTER,
        };
        holders
    }

    /// Keeps the ticket if a recall is under way, and says whether it has.
    pub fn holds_up(&mut self, handle: &Handle, ticket: u64) -> bool {
        match self.objects.get_mut(handle) {
            Some(Object::Recalled {
                unanswered: 1..,
                tickets,
                ..
            }) => tickets.push(ticket),
            _ => return false,
        }
        true
    }

    /// One holder has dropped its copy, or its lease has ended. After the last, it gives the tickets back.
    pub fn recalled(&mut self, handle: &Handle) -> Vec<u64> {
        let Some(Object::Recalled {
            unanswered,
            tickets,
            ..
        }) = self.objects.get_mut(handle)
        else {
            return Vec::new();
        };
        *unanswered -= 1;
        if *unanswered == 0 {
            std::mem::take(tickets)
        } else {
            Vec::new()
        }
    }

    fn sweep(&mut self, now: Time) {
        if self.next_sweep <= now {
            self.next_sweep = now + STEADY_AFTER;
            self.objects.retain(|_, object| !object.is_over(now));
        }
    }
}

impl Object {
    fn is_over(&self, now: Time) -> bool {
        match self {
            Self::Leased { holders, .. } => holders.values().all(|until| *until <= now),
            Self::Recalled {
                unanswered,
                steady_at,
                ..
            } => *unanswered == 0 && *steady_at <= now,
        }
    }
}

#[cfg(test)]
mod tests {
    use worldtree_mesh::WallTime;
    use worldtree_topology::DomainId;

    use super::*;

    fn is_granted(granted: &mut Granted, object: usize, addresses: usize) -> bool {
        let contact = |number: usize| Contact {
            address: crate::Address::parse(&number.to_string()).unwrap(),
            leaf: DomainId::of_leaf("rome"),
            properties: Default::default(),
            since: WallTime(0),
            disabled: false,
            weight: 1,
        };
        let present = Vec::from_iter((0..addresses).map(contact));
        let handle = Handle::parse(&object.to_string()).unwrap();
        let at = Moment {
            now: Time::ZERO,
            wall: WallTime(60_000),
        };
        granted
            .grant(handle, &present, ("a".into(), Time::NEVER), at)
            .is_some()
    }

    #[test]
    fn a_partition_leases_65_536_objects_of_up_to_32_addresses() {
        let granted = &mut Granted::default();
        assert!(!is_granted(granted, 0, 33) && is_granted(granted, 0, 32));
        assert!((1..65_536).all(|object| is_granted(granted, object, 1)));
        assert!(!is_granted(granted, 65_536, 1) && is_granted(granted, 1, 1));
    }
}
