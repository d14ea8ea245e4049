//! A node's location cache (section 3.3 of the paper), as a state machine without I/O.
//!
//! It holds references to nodes, never addresses, so a stale entry costs a message but cannot give
//! a wrong answer. It also remembers whom the node answered: when a nearer address appears, word
//! goes back along the same path, and the references that would pass it by are dropped.

pub(crate) mod actor;

use std::time::Duration;

use hashlink::LinkedHashMap;
use serde::{Deserialize, Serialize};
use worldtree_mesh::Time;
use worldtree_topology::{DomainId, Mobility, Topology};

use crate::api::{Found, Prefer, Query};
use crate::values::{Filter, Handle, Maps};

/// References kept for one object. More than one is needed only for different filters.
const MAX_REFERENCES: usize = 8;
/// Even a new address is worth a reference for this long.
const MIN_LIFETIME: Duration = Duration::from_secs(60);

/// Where a lookup found an address.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub node: DomainId,
    /// Of all the object's addresses at that node.
    pub maps: Maps,
    pub basis: Basis,
    pub lifetime: Duration,
}

impl Reference {
    /// As in the Alex policy, the older an address, the longer it is likely to stay. One that has not
    /// been lifted to a stable location is expected to stay for the threshold.
    pub fn to(found: &Found, maps: Maps, mobility: &Mobility, topology: &Topology) -> Self {
        let lifetime = found.age.max(mobility.threshold).max(MIN_LIFETIME);
        Self {
            node: found.stored_at,
            maps,
            basis: Basis::default(),
            lifetime: lifetime.min(topology.cache().max_age),
        }
    }
}

/// The parts of a query that decided where its search went. Another query may follow the
/// reference only if it agrees on them, since it could otherwise miss a better address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Basis {
    pub from: Option<DomainId>,
    pub prefer: Option<Prefer>,
    pub filter: Option<Filter>,
}

impl Basis {
    pub fn narrow(&mut self, other: Self) {
        self.from = self.from.or(other.from);
        self.prefer = self.prefer.or(other.prefer);
        self.filter = self.filter.or(other.filter);
    }

    fn fits(&self, query: &Query) -> bool {
        self.from.is_none_or(|from| from == query.from)
            && self.prefer.is_none_or(|prefer| prefer == query.prefer)
            && self.filter.is_none_or(|filter| filter == query.filter)
    }
}

/// What one search found out that its node's cache should know.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct CacheUpdate {
    /// Cached references that did not lead straight to an address.
    pub wrong: Vec<DomainId>,
    /// The cached reference that did, and needs no change.
    pub confirmed: Option<DomainId>,
    /// Where the address was found, if at another node.
    pub reference: Option<Reference>,
    /// Whether to cache `reference` here.
    pub keep: bool,
    /// The node to which `reference` was passed on.
    pub answered: Option<DomainId>,
    pub hits: usize,
    pub misses: usize,
}

impl CacheUpdate {
    pub fn changes_cache(&self) -> bool {
        self.keep || self.answered.is_some() || !self.wrong.is_empty()
    }
}

#[derive(Debug)]
struct Answered {
    caller: DomainId,
    node: DomainId,
    expires: Time,
}

#[derive(Debug, Default)]
struct Entry {
    references: Vec<(Reference, Time)>,
    answered: Vec<Answered>,
}

impl Entry {
    fn is_empty(&self) -> bool {
        self.references.is_empty() && self.answered.is_empty()
    }

    /// Removes what leads to a node that `is_outdated`, and returns who was told of such a node.
    fn withdraw(&mut self, now: Time, is_outdated: impl Fn(DomainId) -> bool) -> Vec<DomainId> {
        self.references
            .retain(|(reference, _)| !is_outdated(reference.node));
        let withdrawn = self
            .answered
            .extract_if(.., |answered| is_outdated(answered.node));
        let mut callers: Vec<DomainId> = withdrawn
            .filter(|a| now < a.expires)
            .map(|a| a.caller)
            .collect();
        callers.sort_unstable();
        callers.dedup();
        callers
    }
}

/// Entries lie in the order of their last change, and the oldest makes room.
#[derive(Debug, Default)]
pub(crate) struct Cache {
    entries: LinkedHashMap<Handle, Entry>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Figure 8: of the usable references that `accepts` takes, the one fewest links from `own`.
    pub fn nearest(
        &self,
        query: &Query,
        own: DomainId,
        now: Time,
        topology: &Topology,
        accepts: impl Fn(DomainId) -> bool,
    ) -> Option<Reference> {
        let usable =
            self.entries
                .get(&query.handle)?
                .references
                .iter()
                .filter(|(reference, expires)| {
                    now < *expires
                        && reference.basis.fits(query)
                        && reference.maps.may_match(&query.filter)
                        && accepts(reference.node)
                });
        let (reference, expires) =
            usable.min_by_key(|(reference, _)| topology.hops(own, reference.node))?;
        Some(Reference {
            lifetime: expires.since(now),
            ..reference.clone()
        })
    }

    /// Figure 7, and the removal of Figure 11.
    pub fn learn(&mut self, handle: Handle, cache_update: CacheUpdate, now: Time) {
        let mut entry = self.entries.remove(&handle).unwrap_or_default();
        entry
            .references
            .retain(|(old, expires)| now < *expires && !cache_update.wrong.contains(&old.node));
        if let Some(reference) = cache_update.reference {
            let (node, expires) = (reference.node, now + reference.lifetime);
            if let Some(caller) = cache_update.answered {
                match entry
                    .answered
                    .iter_mut()
                    .find(|old| (old.caller, old.node) == (caller, node))
                {
                    Some(old) => old.expires = old.expires.max(expires),
                    None => push_exact(
                        &mut entry.answered,
                        Answered {
                            caller,
                            node,
                            expires,
                        },
                    ),
                }
            }
            if cache_update.keep {
                entry
                    .references
                    .retain(|(old, _)| (old.node, old.basis) != (node, reference.basis));
                if entry.references.len() >= MAX_REFERENCES {
                    entry.references.remove(0);
                }
                push_exact(&mut entry.references, (reference, expires));
            }
        }
        if !entry.is_empty() {
            self.entries.insert(handle, entry);
        }
    }

    /// Drops the references that would pass by a new address under `gained_at`, or all of the
    /// object's. Returns the nodes that must be told the same.
    ///
    /// A reference to that node or one above it stays: the node there chooses afresh each time.
    pub fn forget(
        &mut self,
        handle: &Handle,
        gained_at: Option<DomainId>,
        now: Time,
        topology: &Topology,
    ) -> Vec<DomainId> {
        let Some(entry) = self.entries.get_mut(handle) else {
            return Vec::new();
        };
        let callers = entry.withdraw(now, |node| {
            gained_at.is_none_or(|at| !topology.contains(node, at))
        });
        if entry.is_empty() {
            self.entries.remove(handle);
        }
        callers
    }

    /// Removes the oldest entry if there are more than `capacity`. Those who were answered must
    /// forget the object, since nobody could tell them later.
    pub fn evict(&mut self, capacity: usize, now: Time) -> Option<(Handle, Vec<DomainId>)> {
        let (handle, mut entry) =
            (self.entries.len() > capacity).then(|| self.entries.pop_front())??;
        Some((handle, entry.withdraw(now, |_| true)))
    }

    /// Empties the cache. Returns the nodes that must empty theirs.
    pub fn clear(&mut self) -> Vec<DomainId> {
        let entries = std::mem::take(&mut self.entries);
        let callers = entries
            .values()
            .flat_map(|entry| &entry.answered)
            .map(|answered| answered.caller);
        callers
            .collect::<std::collections::BTreeSet<DomainId>>()
            .into_iter()
            .collect()
    }

    pub fn purge(&mut self, now: Time) {
        self.entries.retain(|_, entry| {
            entry.references.retain(|(_, expires)| now < *expires);
            entry.answered.retain(|answered| now < answered.expires);
            !entry.is_empty()
        });
    }
}

/// Most of these lists have one item, for which `push` would make room for four.
fn push_exact<T>(list: &mut Vec<T>, item: T) {
    if list.is_empty() {
        list.reserve_exact(1);
    }
    list.push(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ninth_reference_displaces_the_oldest() {
        let (mut cache, handle) = (Cache::default(), Handle::parse("a").unwrap());
        let node = |number: usize| DomainId::of_leaf(&number.to_string());
        let oldest = (0..9).map(|number| {
            let reference = Reference {
                node: node(number),
                maps: Maps::Any,
                basis: Basis::default(),
                lifetime: Duration::from_secs(1),
            };
            let cache_update = CacheUpdate {
                reference: Some(reference),
                keep: true,
                ..CacheUpdate::default()
            };
            cache.learn(handle.clone(), cache_update, Time::ZERO);
            cache.entries[&handle].references[0].0.node
        });
        assert_eq!(Vec::from_iter(oldest)[7..], [node(0), node(1)]);
    }
}
