//! A leaf as a catalog: listing its addresses, waiting for a change, and enrolling instances.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, try_join_all};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use worldtree_mesh::{ActorKey, Mail};
use worldtree_topology::{DomainId, Role, Slice, Slot};

use crate::api::{Caller, LimitError, LocationError, Place};
use crate::instance::{Health, Instance, MachineState};
use crate::leaf::{Change, List, listed_from_row, rows_of};
use crate::search::mail::Watcher;
use crate::service::{LOOKUP_WITHIN, Location};
use crate::values::{Address, Handle, PropertyMap};
use crate::watch::MIN_INTERVAL;

/// The addresses in one listing, and the bytes of their text in one partition, so that it fits a message.
pub const MAX_LISTED: usize = 100_000;
pub(crate) const MAX_LISTED_BYTES: usize = 24 << 20;

/// Which of a leaf's addresses to list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Select {
    /// All but the product's own, and the machines.
    All,
    Handle(Handle),
    /// Those that have an instance. The index of this one and the next ignores the outputs of checks.
    Described,
    Machines,
    Instance(String),
    InstancePrefix(String),
    Check(String),
}

impl Select {
    /// Whether a leaf finds these without going through all its addresses.
    pub(crate) fn is_indexed(&self) -> bool {
        !matches!(self, Self::All | Self::Described | Self::Machines)
    }

    /// The one slot in which these can be, if there is one.
    fn slot(&self) -> Option<Slot> {
        match self {
            Self::Handle(handle) => Some(handle.slot()),
            _ => None,
        }
    }

    pub fn takes(&self, handle: &Handle, instances: &[Instance]) -> bool {
        let mut instances = instances.iter();
        match self {
            Self::All => !handle.is_reserved() || handle.is_machine(),
            Self::Handle(only) => only == handle,
            Self::Described => instances.len() > 0,
            Self::Machines => handle.is_machine(),
            Self::Instance(id) => instances.any(|one| one.id == *id),
            Self::InstancePrefix(prefix) => instances.any(|one| one.id.starts_with(prefix)),
            Self::Check(id) => instances
                .flat_map(|one| &one.checks)
                .any(|one| one.id == *id),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub handle: Handle,
    pub address: Address,
    pub properties: PropertyMap,
    pub owner: Option<Arc<str>>,
    /// Lookups leave it out, because it is `moving` or all its instances are critical.
    pub disabled: bool,
    pub moving: bool,
    #[serde(default)]
    pub expires_in: Option<Duration>,
    pub instances: Vec<Instance>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listing {
    /// The same on every host, at least 1, and another after each change. It grows, unless the
    /// leaf's clock is set back or its partitions are merged.
    pub index: u64,
    /// By handle, then address.
    pub entries: Vec<Listed>,
}

impl Location {
    pub async fn list(&self, leaf: DomainId, select: &Select) -> Result<Listing, LocationError> {
        let mut listing = self.ask_partitions(leaf, select, None).await?;
        if listing.entries.len() > MAX_LISTED {
            return Err(LimitError::Listing.into());
        }
        listing
            .entries
            .sort_by(|a, b| (a.handle.as_str(), &a.address).cmp(&(b.handle.as_str(), &b.address)));
        Ok(listing)
    }

    /// As any copy of the leaf has it, for when there is no majority. Its index is always 1.
    pub async fn list_stale(
        &self,
        leaf: DomainId,
        select: &Select,
    ) -> Result<Listing, LocationError> {
        let _place = self.admit_read()?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let fits =
            |entries: &[Listed], bytes| entries.len() <= MAX_LISTED && bytes <= MAX_LISTED_BYTES;
        let read = self.router().store.read_stale(
            (Role::Directory, leaf),
            rows_of(select),
            |(key, value)| {
                if let Some(listed) = listed_from_row(&key, &value)
                    .filter(|it| select.takes(&it.handle, &it.instances))
                {
                    bytes += key.len() + value.len();
                    entries.push(listed);
                }
                fits(&entries, bytes)
            },
        );
        read.await
            .map_err(|_| LocationError::Unreachable(vec![leaf]))?;
        match fits(&entries, bytes) {
            true => Ok(Listing { index: 1, entries }),
            false => Err(LimitError::Listing.into()),
        }
    }

    /// Returns once the listing's index is not `index`.
    pub async fn listing_changed(
        &self,
        leaf: DomainId,
        select: &Select,
        index: u64,
    ) -> Result<(), LocationError> {
        let subscription = self.watches().subscription(&self.router().mesh)?;
        while self
            .ask_partitions(leaf, select, Some(subscription.watcher()))
            .await?
            .index
            == index
        {
            tokio::time::sleep(MIN_INTERVAL).await;
            let view = self.router().mesh.view();
            let domain = view.topology.domain(leaf).ok_or(LocationError::NotALeaf)?;
            let read =
                (domain.slices()).filter(|slice| select.slot().is_none_or(|it| slice.contains(it)));
            let read = Vec::from_iter(read.map(|slice| ActorKey {
                domain: leaf,
                slice,
            }));
            drop(view);
            subscription.woken(read).await;
        }
        Ok(())
    }

    /// The partitions on this host in which [`Select::Described`] lists something.
    pub fn described_here(&self) -> watch::Receiver<BTreeSet<ActorKey>> {
        self.router().described.subscribe()
    }

    /// Adds or replaces an instance. A check that it had before keeps its state.
    pub async fn enrol(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        instance: Instance,
    ) -> Result<(), LocationError> {
        instance.check_limits()?;
        self.update(caller, handle, place, Change::Enrol(instance))
            .await
            .map(drop)
    }

    /// Replaces an instance whose details are still `expected`. Otherwise it is not found.
    pub async fn amend(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        instance: Instance,
        expected: String,
    ) -> Result<(), LocationError> {
        instance.check_limits()?;
        self.update(caller, handle, place, Change::Amend { instance, expected })
            .await
            .map(drop)
    }

    pub async fn withdraw(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        instance: String,
    ) -> Result<(), LocationError> {
        self.update(caller, handle, place, Change::Withdraw { instance })
            .await
            .map(drop)
    }

    /// Takes an instance out of service, or without a `reason` puts it back.
    pub async fn maintain(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        instance: String,
        reason: Option<String>,
    ) -> Result<(), LocationError> {
        self.update(caller, handle, place, Change::Maintain { instance, reason })
            .await
            .map(drop)
    }

    pub async fn set_machine(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        instance: String,
        machine: Option<MachineState>,
    ) -> Result<(), LocationError> {
        let change = Change::SetMachine { instance, machine };
        self.update(caller, handle, place, change).await.map(drop)
    }

    /// A heartbeat that passes. It is not found unless the instance has this [version](Instance::version).
    pub async fn beat(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        (instance, check): (String, String),
        version: u64,
    ) -> Result<(), LocationError> {
        let change = Change::Beat {
            instance,
            check,
            version,
        };
        self.update(caller, handle, place, change).await.map(drop)
    }

    /// A heartbeat for a check, given by its instance's id and its own.
    pub async fn report(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        (instance, check): (String, String),
        (health, output): (Health, String),
    ) -> Result<(), LocationError> {
        self.update(
            caller,
            handle,
            place,
            Change::Report {
                instance,
                check,
                health,
                output,
            },
        )
        .await
        .map(drop)
    }

    async fn ask_partitions(
        &self,
        leaf: DomainId,
        select: &Select,
        watcher: Option<Watcher>,
    ) -> Result<Listing, LocationError> {
        let mut listing = Listing {
            index: 0,
            entries: Vec::new(),
        };
        let list = List {
            select: select.clone(),
            watcher,
        };
        let ask = |slot| match self.router().list_directly(leaf, slot, &list) {
            None => Either::Left(Box::pin(self.ask_partition(leaf, slot, list.clone()))),
            page => Either::Right(std::future::ready(page)),
        };
        self.visit_partitions(leaf, select.slot(), ask, |page, is_new| {
            let page = page?;
            if page.slice.slots().any(|slot| is_new(Slot(slot))) {
                listing.index = listing.index.wrapping_add(page.stamp);
                let entries = page.entries.into_iter();
                listing
                    .entries
                    .extend(entries.filter(|entry| is_new(entry.handle.slot())));
            }
            Ok(page.slice)
        })
        .await?;
        listing.index = listing.index.max(1);
        Ok(listing)
    }

    pub(crate) async fn ask_partition<M: Mail + Clone>(
        &self,
        leaf: DomainId,
        slot: Slot,
        mail: M,
    ) -> Option<M::Reply> {
        (self.router().read(None, leaf, slot, mail, LOOKUP_WITHIN)).await
    }

    /// Asks the partition of one slot, or all. `take` is told which slots no earlier reply has
    /// covered, since during a handover the partitions that answer may not be those of the topology.
    pub(crate) async fn visit_partitions<R, F: Future<Output = Option<R>>>(
        &self,
        leaf: DomainId,
        only: Option<Slot>,
        ask: impl Fn(Slot) -> F,
        mut take: impl FnMut(R, &dyn Fn(Slot) -> bool) -> Result<Slice, LocationError>,
    ) -> Result<(), LocationError> {
        let _place = self.admit_read()?;
        let view = self.router().mesh.view();
        let domain = (view.topology.domain(leaf))
            .filter(|domain| domain.is_leaf())
            .ok_or(LocationError::NotALeaf)?;
        let firsts = || {
            domain
                .slices()
                .map(|slice| Slot(*slice.slots().start()))
                .collect()
        };
        let mut slots: Vec<Slot> = only.map_or_else(firsts, |slot| vec![slot]);
        let mut covered = [false; 256];
        while !slots.is_empty() {
            let silent = move || LocationError::Unreachable(vec![leaf]);
            let asks =
                (slots.iter()).map(|slot| ask(*slot).map(move |reply| reply.ok_or_else(silent)));
            for reply in try_join_all(asks).await? {
                let slice = take(reply, &|slot| !covered[usize::from(slot.0)])?;
                slice
                    .slots()
                    .for_each(|slot| covered[usize::from(slot)] = true);
            }
            let missing = (0..=u8::MAX).find(|slot| !covered[usize::from(*slot)]);
            slots = Vec::from_iter(missing.filter(|_| only.is_none()).map(Slot));
        }
        Ok(())
    }
}
