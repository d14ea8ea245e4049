//! Lists what is registered in a leaf partition.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{Mail, Time};
use worldtree_topology::Slice;

use super::eligibility::Eligibility;
use super::{Key, Leaf, stored};
use crate::api::LimitError;
use crate::catalog::{Listed, MAX_LISTED, MAX_LISTED_BYTES, Select};
use crate::directory::{Contact, Directory};
use crate::search::mail::Watcher;
use crate::values::Handle;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct List {
    pub select: Select,
    /// With one, only the stamp is sent, and the watcher hears of the next change.
    pub watcher: Option<Watcher>,
}

impl Mail for List {
    const KIND: &'static str = "location.list";
    const BULK: bool = true;
    type Reply = Result<Page, LimitError>;
}

/// One partition's part of a listing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Page {
    pub slice: Slice,
    pub stamp: u64,
    pub entries: Vec<Listed>,
}

impl Leaf {
    pub fn page(&self, directory: &Directory, list: &List, now: Time) -> Result<Page, LimitError> {
        let entries = if list.watcher.is_some() {
            Vec::new()
        } else {
            self.list(directory, &list.select, now)?
        };
        Ok(Page {
            slice: directory.position().key.slice,
            stamp: self.stamp(directory, &list.select),
            entries,
        })
    }

    /// A number that is greater after each change of what `select` lists.
    fn stamp(&self, directory: &Directory, select: &Select) -> u64 {
        match select {
            Select::Handle(handle) => directory.version_of(handle),
            Select::Described => self.described_at,
            Select::Machines => self.machines_at,
            _ => directory.version(),
        }
    }

    fn list(
        &self,
        directory: &Directory,
        select: &Select,
        now: Time,
    ) -> Result<Vec<Listed>, LimitError> {
        let keys = match select {
            Select::All => {
                let handles = directory
                    .handles()
                    .filter(|handle| select.takes(handle, &[]));
                return self.gather(
                    directory,
                    handles.flat_map(|handle| with_handle(directory, handle)),
                    now,
                );
            }
            Select::Handle(handle) => {
                return self.gather(directory, with_handle(directory, handle), now);
            }
            Select::Described => self.checks.keys().cloned().collect(),
            Select::Machines => {
                (self.checks.keys().filter(|key| key.0.is_machine()).cloned()).collect()
            }
            Select::InstancePrefix(prefix) => self.checks.with_instance_prefix(prefix),
            Select::Instance(id) => self.checks.with_instance(id),
            Select::Check(id) => self.checks.with_check(id),
        };
        let found = keys
            .iter()
            .filter_map(|(handle, address)| Some((handle, directory.contact(handle, address)?)));
        self.gather(directory, found, now)
    }

    fn gather<'a>(
        &self,
        directory: &Directory,
        found: impl Iterator<Item = (&'a Handle, &'a Contact)>,
        now: Time,
    ) -> Result<Vec<Listed>, LimitError> {
        let (mut all, mut bytes) = (Vec::new(), 0);
        for (handle, contact) in found {
            let key: Key = (handle.clone(), contact.address.clone());
            let eligibility = self.eligibility(directory, &key).unwrap_or_default();
            let outputs = eligibility
                .instances
                .iter()
                .flat_map(|one| &one.checks)
                .map(|check| check.output.len());
            bytes +=
                handle.as_str().len() + contact.address.as_str().len() + outputs.sum::<usize>();
            bytes += eligibility
                .instances
                .iter()
                .map(|one| {
                    one.details.len() + one.machine.as_ref().map_or(0, |it| it.details.len())
                })
                .sum::<usize>();
            if all.len() >= MAX_LISTED || bytes > MAX_LISTED_BYTES {
                return Err(LimitError::Listing);
            }
            all.push(Listed {
                owner: self.owners.get(&key).cloned(),
                expires_in: self.leases.get(&key).map(|lease| lease.deadline.since(now)),
                handle: key.0,
                address: key.1,
                properties: contact.properties,
                disabled: contact.disabled,
                moving: eligibility.left,
                instances: eligibility.instances,
            });
        }
        Ok(all)
    }
}

/// The keys between which the store has the rows that `select` may list.
pub(crate) fn rows_of(select: &Select) -> (Bytes, Option<Bytes>) {
    match select {
        Select::Handle(handle) => {
            let [from, to] =
                [0, 1].map(|end| [&[handle.slot().0], handle.as_str().as_bytes(), &[end]].concat());
            (from.into(), Some(to.into()))
        }
        _ => (Bytes::new(), None),
    }
}

pub(crate) fn listed_from_row(key: &[u8], value: &[u8]) -> Option<Listed> {
    let (handle, address, stored) = stored::decode(key, value).ok()?;
    let eligibility = Eligibility {
        left: stored.left,
        instances: stored.instances,
    };
    Some(Listed {
        disabled: eligibility.is_disabled(&handle),
        handle,
        address,
        properties: stored.properties.parse().ok()?,
        owner: stored.owner,
        moving: eligibility.left,
        expires_in: None,
        instances: eligibility.instances,
    })
}

fn with_handle<'a>(
    directory: &'a Directory,
    handle: &'a Handle,
) -> impl Iterator<Item = (&'a Handle, &'a Contact)> {
    directory
        .contacts(handle)
        .iter()
        .map(move |contact| (handle, contact))
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use worldtree_mesh::{ActorKey, WallTime};
    use worldtree_topology::Topology;

    use super::*;
    use crate::directory::Position;

    #[test]
    fn a_page_holds_100_000_addresses_and_24_mib() {
        let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\ntree: {leaf}";
        let topology = Topology::parse(text).unwrap();
        let key = ActorKey {
            domain: topology.root().id,
            slice: Slice::WHOLE,
        };
        let position = Position::new(&topology, topology.root(), key, true);
        let directory = Directory::new(position, topology.into(), Time::ZERO, WallTime(0));
        let handle: Handle = "a".parse().unwrap();
        let contact = |bytes: usize| Contact {
            address: "x".repeat(bytes - handle.as_str().len()).parse().unwrap(),
            leaf: key.domain,
            properties: Default::default(),
            since: WallTime(0),
            disabled: false,
            weight: 1,
        };
        for (count, bytes, last, fits) in [
            (100_000, 2, 2, true),
            (100_001, 2, 2, false),
            (24 << 10, 1024, 1024, true),
            (24 << 10, 1024, 1025, false),
        ] {
            let (each, last) = (contact(bytes), contact(last));
            let found = repeat_n((&handle, &each), count - 1).chain([(&handle, &last)]);
            let listed = Leaf::new(Time::ZERO).gather(&directory, found, Time::ZERO);
            let expected = fits.then_some(count).ok_or(LimitError::Listing);
            assert_eq!(listed.map(|all| all.len()), expected);
        }
    }
}
