//! Filling and emptying contact fields: from a child's report, or at a leaf from a client.

use std::ops::RangeInclusive;

use worldtree_topology::DomainId;

use super::Directory;
use super::history::History;
use super::record::{Contact, Content, Field, Placement, maps_of};
use super::signal::{Down, Session, State, Verdict};
use super::uplink::{Cause, Waiter};
use crate::values::{Address, Few, Handle};

impl Directory {
    /// The addresses registered for the object at this leaf, in the order of their text.
    pub fn contacts(&self, handle: &Handle) -> &[Contact] {
        let field = self
            .records
            .get(handle)
            .and_then(|record| record.fields.first());
        field.map_or(&[], |field| field.content.contacts())
    }

    pub fn contact(&self, handle: &Handle, address: &Address) -> Option<&Contact> {
        let contacts = self.contacts(handle);
        place_of(contacts, address)
            .ok()
            .map(|place| &contacts[place])
    }

    /// Adds or replaces an address at this leaf.
    pub fn put_contact(&mut self, handle: &Handle, contact: Contact) {
        let (leaf, filled) = (self.position.domain(), self.now);
        self.edit(handle, leaf, Cause::Update, |record| {
            match record.field_mut(leaf).map(|field| &mut field.content) {
                Some(Content::Addresses(held)) => {
                    match place_of(&held.contacts, &contact.address) {
                        Ok(place) => held.contacts[place] = contact,
                        Err(place) => held.contacts.insert(place, contact),
                    }
                }
                _ => {
                    let content = Content::addresses(Few::One(contact), false);
                    record.fields.push(Field {
                        child: leaf,
                        filled,
                        content,
                    });
                }
            }
        });
    }

    pub fn remove_contact(&mut self, handle: &Handle, address: &Address) {
        let leaf = self.position.domain();
        self.edit(handle, leaf, Cause::Update, |record| {
            if let Some(Content::Addresses(held)) =
                record.field_mut(leaf).map(|field| &mut field.content)
            {
                held.contacts.retain(|contact| contact.address != *address);
                if held.contacts.is_empty() {
                    record.clear_field(leaf);
                }
            }
        });
    }

    /// Asks for [`super::Effect::Settled`] once no node can serve an older state of the object.
    pub fn settle(&mut self, handle: &Handle, ticket: u64) {
        self.confirm(handle, Waiter::Client(ticket));
    }

    /// Makes the field of `child` hold `state`, and decides where offered addresses are stored.
    pub(super) fn fill_field(
        &mut self,
        handle: &Handle,
        child: DomainId,
        state: State,
        cause: Cause,
    ) {
        let (now, mobility) = (self.now, self.mobility);
        let offered = match state {
            State::Gone => {
                return self.edit(handle, child, cause, |record| record.clear_field(child));
            }
            State::Reinsert(contacts) => return self.grant_reinsert(handle, child, &contacts),
            State::Pointer(maps) => Content::Pointer(maps),
            State::Offer(contacts) => Content::addresses(contacts.into(), true),
        };
        self.edit(handle, child, cause, |record| {
            let deciding = record.placement() == Placement::Here;
            if let Some(field) = record.field_mut(child) {
                field.content = match (&field.content, offered) {
                    (Content::Addresses(old), Content::Addresses(new)) => {
                        Content::addresses(new.contacts, old.asking)
                    }
                    (_, offered) => Content::Pointer(offered.maps()),
                };
                return;
            }
            let previous = record.fields.iter().map(|field| field.filled).max();
            // A rebuild says nothing of when the object came.
            let keep = previous
                .filter(|_| deciding && cause == Cause::Update)
                .is_some_and(|previous| {
                    let history = record.history_or_insert(History::new(&mobility));
                    history.arrive(child, now.since(previous), &mobility)
                });
            let content = match offered {
                Content::Addresses(held) if keep => Content::addresses(held.contacts, false),
                offered if deciding => Content::Pointer(offered.maps()),
                offered => offered,
            };
            record.fields.push(Field {
                child,
                filled: now,
                content,
            });
        });
        self.hand_down_if_settled(handle);
    }

    /// The marked re-insert: it succeeds only for addresses that are still stored here.
    fn grant_reinsert(&mut self, handle: &Handle, child: DomainId, contacts: &[Contact]) {
        let record = self
            .records
            .get(handle)
            .filter(|record| record.placement() == Placement::Here);
        if record
            .and_then(|record| record.field(child))
            .is_some_and(|f| f.content.contacts() == contacts)
        {
            self.edit(handle, child, Cause::Update, |record| {
                if let Some(field) = record.field_mut(child) {
                    field.content = Content::Pointer(maps_of(contacts));
                }
            });
        }
    }

    /// Turns the addresses that `child` had passed up into pointers, since it has taken them back.
    pub(super) fn return_addresses(&mut self, child: DomainId, slots: &RangeInclusive<u8>) {
        for handle in self.lifted_in(slots) {
            let field = self
                .records
                .get(&handle)
                .and_then(|record| record.field(child));
            if let Some(maps) = field
                .filter(|f| !f.content.is_pointer())
                .map(|f| f.content.maps())
            {
                self.fill_field(&handle, child, State::Pointer(maps), Cause::Repair);
            }
        }
    }

    /// Tells a child what its field holds now.
    pub(super) fn give_verdict(
        &mut self,
        child: DomainId,
        session: Session,
        handle: Handle,
        seq: u64,
    ) {
        let Some((peer, _)) = self
            .session_with(child, &handle)
            .filter(|(_, now)| *now == session)
        else {
            return;
        };
        let own = self.position.domain();
        let verdict = self
            .records
            .get_mut(&handle)
            .map_or(Some(Verdict::Empty), |record| {
                let (holder, undecided) =
                    (record.holder(own), record.placement() == Placement::Offered);
                match record.field_mut(child).map(|field| &mut field.content) {
                    None => Some(Verdict::Empty),
                    Some(Content::Pointer(_)) => Some(Verdict::Granted),
                    // Only a repeat of an answered report gets here, and the child ignores its verdict.
                    Some(Content::Addresses(_)) if undecided => None,
                    Some(Content::Addresses(held)) => {
                        held.asking = false;
                        Some(Verdict::Kept(holder))
                    }
                }
            });
        if let Some(verdict) = verdict {
            self.send_down(
                peer,
                session,
                Down::Verdict {
                    handle,
                    seq,
                    verdict,
                },
            );
        }
    }
}

fn place_of(contacts: &[Contact], address: &Address) -> Result<usize, usize> {
    contacts.binary_search_by(|contact| contact.address.cmp(address))
}
