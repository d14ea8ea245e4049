//! The order in which a node tries its contact fields and addresses.

use std::cmp::Reverse;

use smallvec::SmallVec;
use worldtree_mesh::WallTime;
use worldtree_topology::{Distance, Distances, DomainId, Span, stable_hash};

use crate::api::{Found, Prefer, Query};
use crate::cache::Basis;
use crate::directory::{Contact, Field, Record};

/// How near the best address in a field can be, where the query asks for that and it is known.
pub(super) fn least_span(field: &Field, distances: &Distances, query: &Query) -> Option<Span> {
    match field.content.contacts() {
        _ if query.prefer != Prefer::Nearest => None,
        [] => distances.least_span(query.from, field.child),
        contacts => contacts
            .iter()
            .filter_map(|contact| distances.span(query.from, contact.leaf))
            .min(),
    }
}

/// The fields that may have a matching address, best first, and what that order depended on.
///
/// The field of `searched`, where the lookup comes from, goes last: only a race can have filled it.
pub(super) fn rank_fields<'a>(
    record: &'a Record,
    distances: &Distances,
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
            let home = distances.topology().contains(field.child, query.from);
            let span = least_span(field, distances, query);
            if home || span.is_some() {
                basis.from = Some(query.from);
            }
            (
                Some(field.child) == searched,
                !home,
                span.is_none(),
                span,
                field.content.is_pointer(),
            )
        });
    }
    (fields, basis)
}

/// The addresses of one field that the query takes: nearest first, then as drawn by weight, or else oldest first.
pub(crate) fn rank_addresses(
    contacts: &[Contact],
    (stored_at, wall): (DomainId, WallTime),
    distances: &Distances,
    query: &Query,
) -> Vec<Found> {
    let eligible = contacts
        .iter()
        .filter(|contact| contact.is_eligible(&query.filter));
    let mut found = Vec::from_iter(eligible.map(|contact| Found {
        address: contact.address.clone(),
        leaf: contact.leaf,
        stored_at,
        properties: contact.properties,
        age: wall.since(contact.since),
        weight: contact.weight,
    }));
    // Mostly they are all in one leaf.
    let is_spread = found.iter().any(|one| one.leaf != found[0].leaf);
    found.sort_by_key(|found| {
        (
            is_spread.then(|| nearness(distances, query, found.leaf)),
            Reverse(found.age),
        )
    });
    if let Some(draw) = query.draw {
        found
            .chunk_by_mut(|a, b| a.leaf == b.leaf)
            .for_each(|equals| order_by_weight(equals, draw));
    }
    found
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

/// Sorts nearer leaves before further ones; for a query that prefers stable addresses, by links in the tree.
pub(crate) fn nearness(
    distances: &Distances,
    query: &Query,
    leaf: DomainId,
) -> (Option<Distance>, usize) {
    let distance = (query.prefer == Prefer::Nearest).then(|| distances.between(query.from, leaf));
    (distance, distances.topology().hops(query.from, leaf))
}
