//! Chooses among subdomains by the leaves that have the object.
//!
//! A pointer does not say which leaves those are, or every move would have to reach the root. But no
//! address in a subdomain is nearer than its nearest leaf. So a node asks the subdomains in that order,
//! and stops once the next could not improve on what it has. Say a client in Cairo finds nothing in Africa:
//!
//! | The root asks | Whose nearest leaf is | And gets | So |
//! | --- | --- | --- | --- |
//! | Asia | Tel Aviv, 20 ms | Tokyo, 250 ms | Europe could do better. |
//! | Europe | Athens, 40 ms | Milan, 60 ms | America, at 130 ms or more, is not asked. |

use smallvec::SmallVec;
use worldtree_topology::{Distances, DomainId, Span};

use super::order::least_span;
use crate::api::{Found, Query};
use crate::cache::Reference;
use crate::directory::Field;

/// The subdomains of one node that have the object, apart from the client's own.
#[derive(Debug)]
pub(super) struct Rivals {
    least: SmallVec<[(DomainId, Span); 4]>,
    /// What is in there comes first, however far it is.
    home: Option<DomainId>,
}

impl Rivals {
    /// `None` unless there is a choice by distance.
    pub fn among(fields: &[&Field], distances: &Distances, query: &Query) -> Option<Box<Self>> {
        if fields.len() < 2 {
            return None;
        }
        let mut children = fields.iter().map(|field| field.child);
        let home = children.find(|child| distances.topology().contains(*child, query.from));
        let others = fields.iter().filter(|field| Some(field.child) != home);
        let least = SmallVec::from_iter(
            others.filter_map(|field| Some((field.child, least_span(field, distances, query)?))),
        );
        (least.len() > 1).then(|| Box::new(Self { least, home }))
    }

    fn rank(
        &self,
        found: &Found,
        distances: &Distances,
        query: &Query,
    ) -> (bool, bool, Option<Span>) {
        if self
            .home
            .is_some_and(|home| distances.topology().contains(home, found.leaf))
        {
            return (false, false, None);
        }
        let span = distances.span(query.from, found.leaf);
        (true, span.is_none(), span)
    }

    /// Whether `child` may have an address that is nearer than the last of `found`.
    pub fn may_improve(
        &self,
        child: DomainId,
        found: &[Found],
        distances: &Distances,
        query: &Query,
    ) -> bool {
        let least = self.least.iter().find(|(rival, _)| *rival == child);
        least.zip(found.last()).is_some_and(|((_, least), last)| {
            (true, false, Some(*least)) < self.rank(last, distances, query)
        })
    }

    /// Keeps the nearest. Of equals, those that were found first stay.
    pub fn merge(
        &self,
        all: &mut Vec<Found>,
        mut new: Vec<Found>,
        distances: &Distances,
        query: &Query,
    ) {
        new.retain(|new| {
            !all.iter()
                .any(|old| old.leaf == new.leaf && old.address == new.address)
        });
        all.append(&mut new);
        all.sort_by_cached_key(|found| self.rank(found, distances, query));
        all.truncate(query.limit);
    }
}

/// The nodes that led to the loser say when they gain an address only for as long as their own reference lasts.
pub(super) fn outlasting(winner: Option<Reference>, loser: Option<Reference>) -> Option<Reference> {
    let (mut winner, loser) = winner.zip(loser)?;
    winner.lifetime = winner.lifetime.min(loser.lifetime);
    winner.basis.narrow(loser.basis);
    Some(winner)
}
