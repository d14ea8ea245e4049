//! A leaf as a catalog: listing its addresses, waiting for a change, and enrolling instances.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use worldtree_mesh::ActorKey;
use worldtree_topology::{DomainId, Slot};

use crate::api::{Caller, LimitError, LocationError, Place};
use crate::instance::{Health, Instance};
use crate::leaf::{Change, List};
use crate::search::mail::Watcher;
use crate::service::{LOOKUP_WITHIN, Location};
use crate::values::{Address, Handle, PropertyMap};
use crate::watch::{MIN_INTERVAL, REFRESH_EVERY};

/// The addresses in one listing, and the bytes of their text in one partition, so that it fits a message.
pub const MAX_LISTED: usize = 100_000;
pub(crate) const MAX_LISTED_BYTES: usize = 24 << 20;

/// Which of a leaf's addresses to list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Select {
    /// All but the product's own.
    All,
    Handle(Handle),
    /// Those that have an instance with an id. The index of this one ignores their health.
    Described,
    Instance(String),
    InstancePrefix(String),
    Check(String),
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
            let _ = tokio::time::timeout(REFRESH_EVERY, subscription.woken()).await;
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
        let _place = self.admit_read()?;
        let mut listing = Listing {
            index: 0,
            entries: Vec::new(),
        };
        let view = self.router().mesh.view();
        let domain = view
            .topology
            .domain(leaf)
            .filter(|domain| domain.is_leaf())
            .ok_or(LocationError::NotALeaf)?;
        let mut slots: Vec<Slot> = match select {
            Select::Handle(handle) => vec![handle.slot()],
            _ => domain
                .slices()
                .map(|slice| Slot(*slice.slots().start()))
                .collect(),
        };
        // During a handover the partitions that answer may not be those of the topology.
        let mut covered = [false; 256];
        while !slots.is_empty() {
            let list = List {
                select: select.clone(),
                watcher: watcher.clone(),
            };
            let asks = slots.iter().map(|slot| async {
                let page = self
                    .router()
                    .read(None, leaf, *slot, list.clone(), LOOKUP_WITHIN)
                    .await;
                Ok::<_, LocationError>(page.ok_or_else(|| LocationError::Unreachable(vec![leaf]))??)
            });
            for page in try_join_all(asks).await? {
                if page.slice.slots().any(|slot| !covered[usize::from(slot)]) {
                    listing.index = listing.index.wrapping_add(page.stamp);
                    listing.entries.extend(
                        page.entries
                            .into_iter()
                            .filter(|entry| !covered[usize::from(entry.handle.slot().0)]),
                    );
                    page.slice
                        .slots()
                        .for_each(|slot| covered[usize::from(slot)] = true);
                }
            }
            let missing = (0..=u8::MAX).find(|slot| !covered[usize::from(*slot)]);
            slots = missing
                .filter(|_| !matches!(select, Select::Handle(_)))
                .map(Slot)
                .into_iter()
                .collect();
        }
        listing.index = listing.index.max(1);
        Ok(listing)
    }
}
