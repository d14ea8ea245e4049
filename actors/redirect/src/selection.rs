//! Chooses among a service's addresses by what was registered with them: tags, weights and leaf.
//!
//! The directory nodes know none of that, so a lookup only says which leaves to ask.

use worldtree_location::{
    Handle, Health, Location, LocationError, MAX_LOOKUP_LIMIT, Query, Select,
};
use worldtree_topology::DomainId;

use super::Endpoint;
use crate::entries::{Entry, entries};

/// The tags that RFC 2782's names have for the protocol.
const PROTOCOLS: [&str; 2] = ["tcp", "udp"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selection {
    /// In lower case.
    pub tag: Option<String>,
    pub spread: Spread,
    /// The question is for SRV records, which have weights.
    pub weighted: bool,
}

/// Which addresses outside the question's leaf may answer it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Spread {
    #[default]
    All,
    /// Not those registered through Consul's API, whose clients take a leaf for a datacenter.
    Inserted,
    None,
}

impl Selection {
    /// Whether an address of `leaf` can be chosen without knowing what was registered with it.
    pub(crate) fn takes_any(&self, from: DomainId, leaf: DomainId) -> bool {
        let tag = self.tag.as_deref().filter(|tag| !self.is_protocol(tag));
        tag.is_none() && (self.spread == Spread::All || from == leaf)
    }

    fn is_protocol(&self, tag: &str) -> bool {
        self.weighted && PROTOCOLS.contains(&tag)
    }

    /// The endpoints of the nearest leaf that has a chosen one. `None` if no address is chosen.
    pub(crate) async fn nearest(
        &self,
        location: &Location,
        handle: &Handle,
        from: DomainId,
    ) -> Result<Option<Vec<Endpoint>>, LocationError> {
        let query = Query {
            limit: MAX_LOOKUP_LIMIT,
            ..Query::new(handle.clone(), from)
        };
        let answer = location.lookup(query).await?;
        let mut leaves = indexmap::IndexSet::new();
        leaves.extend(answer.addresses.iter().map(|found| found.leaf));
        let (mut unknown, mut opaque) = (answer.unreachable, None);
        for leaf in leaves {
            match self.in_leaf(location, handle, from, leaf).await {
                Ok(Some(endpoints)) if !endpoints.is_empty() => return Ok(Some(endpoints)),
                Ok(none) => opaque = opaque.or(none),
                Err(_) => unknown.push(leaf),
            }
        }
        // A full answer may have left out the leaf that has the tag.
        let is_whole = unknown.is_empty() && answer.addresses.len() < MAX_LOOKUP_LIMIT;
        is_whole
            .then_some(opaque)
            .ok_or(LocationError::Unreachable(unknown))
    }

    /// The endpoints of the chosen addresses of one leaf. `None` if no address is chosen.
    pub(crate) async fn in_leaf(
        &self,
        location: &Location,
        handle: &Handle,
        from: DomainId,
        leaf: DomainId,
    ) -> Result<Option<Vec<Endpoint>>, LocationError> {
        let listing = location.list(leaf, &Select::Handle(handle.clone())).await?;
        let mut chosen = entries(listing.entries);
        let is_near_enough = |entry: &Entry| match self.spread {
            Spread::All => true,
            Spread::Inserted => leaf == from || entry.instance.id.is_empty(),
            Spread::None => leaf == from,
        };
        chosen.retain(|entry| entry.health() != Health::Critical && is_near_enough(entry));
        if let Some(tag) = &self.tag
            && (!self.is_protocol(tag) || chosen.iter().any(|entry| entry.has_tag(tag)))
        {
            chosen.retain(|entry| entry.has_tag(tag));
        }
        let weighed = |entry: &Entry| {
            Some(Endpoint {
                weight: entry.weight().try_into().unwrap_or(u16::MAX),
                ..Endpoint::of(&entry.address)?
            })
        };
        let endpoints = chosen.iter().filter_map(weighed).take(MAX_LOOKUP_LIMIT);
        Ok((!chosen.is_empty()).then(|| Endpoint::distinct(endpoints)))
    }
}
