//! The order in which a node tries its contact fields and addresses.

use std::cmp::Reverse;

use smallvec::SmallVec;
use worldtree_topology::{DomainId, Topology, stable_hash};

use crate::api::{Found, Prefer, Query};
use crate::cache::Basis;
use crate::directory::{Field, Record};

/// Whole metres from the client's leaf, where the query asks for that and both places are known.
fn distance(topology: &Topology, query: &Query, to: DomainId) -> Option<u64> {
    let km = (query.prefer == Prefer::Nearest).then(|| topology.distance_km(query.from, to))??;
    Some((km * 1000.0) as u64)
}

/// The fields that may have a matching address, best first, and what that order depended on.
///
/// The field of `searched`, where the lookup comes from, goes last: only a race can have filled it.
pub(super) fn rank_fields<'a>(
    record: &'a Record,
    topology: &Topology,
    query: &Query,
    searched: Option<DomainId>,
) -> (SmallVec<[&'a Field; 4]>, Basis) {
    let eligible = record
        .fields
        .iter()
        .filter(|field| field.content.may_match(&query.filter));
    let mut fields: SmallVec<[&Field; 4]> = eligible.collect();
    let mut basis = Basis::default();
    if fields.len() < record.fields.len() {
        basis.filter = Some(query.filter);
    }
    if fields.len() > 1 {
        basis.prefer = Some(query.prefer);
        // The sort is stable, and fields lie in the order of their age.
        fields.sort_by_cached_key(|field| {
            let home = topology.contains(field.child, query.from);
            let distance = distance(topology, query, field.child);
            if home || distance.is_some() {
                basis.from = Some(query.from);
            }
            (
                Some(field.child) == searched,
                !home,
                distance.unwrap_or(u64::MAX),
                field.content.is_pointer(),
            )
        });
    }
    (fields, basis)
}

/// Puts the addresses of one field in order: nearest first, then as drawn by weight, or else oldest first.
pub(super) fn rank_addresses(found: &mut [Found], topology: &Topology, query: &Query) {
    found.sort_by_key(|found| (nearness(topology, query, found.leaf), Reverse(found.age)));
    if let Some(draw) = query.draw {
        found
            .chunk_by_mut(|a, b| a.leaf == b.leaf)
            .for_each(|equals| order_by_weight(equals, draw));
    }
}

/// Each address waits for a random time that is shorter the heavier it is, so it comes first with
/// its share of all the weights. Equal weights keep their order.
fn order_by_weight(found: &mut [Found], draw: u64) {
    if found.iter().any(|one| one.weight != found[0].weight) {
        found.sort_by_cached_key(|one| {
            let hash =
                stable_hash(&[&draw.to_le_bytes(), one.address.as_str().as_bytes()].concat());
            let chance = ((hash >> 11) + 1) as f64 / (1u64 << 53) as f64;
            // Numbers that are not negative sort as their bits do.
            (chance.ln().abs() / f64::from(one.weight)).to_bits()
        });
    }
}

/// Sorts nearer leaves before further ones; without coordinates, by links in the tree.
pub(crate) fn nearness(topology: &Topology, query: &Query, leaf: DomainId) -> (bool, u64, usize) {
    let distance = distance(topology, query, leaf).unwrap_or(u64::MAX);
    (
        leaf != query.from,
        distance,
        topology.hops(query.from, leaf),
    )
}
