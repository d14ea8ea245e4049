//! What lookups and watches give.

use std::fmt;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::LocalBoxStream;
use worldtree_topology::Topology;

use super::Error;
use super::error::full_names;
use crate::http::path_of;

/// The result of a lookup. Domains have their full names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// Nearest first. Empty if the object is known to have none.
    pub addresses: Vec<Found>,
    /// Every directory node whose state the lookup read, in order.
    pub visited: Vec<String>,
    /// Domains that may hold further addresses, but did not answer.
    pub unreachable: Vec<String>,
}

/// One address of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// As it was inserted.
    pub address: String,
    /// The leaf it was inserted in.
    pub domain: String,
    /// The directory node that keeps it: the leaf, or a domain above for an object that moves.
    pub stored_at: String,
    /// Its property map, as `0` and `1`.
    pub properties: String,
    /// How long ago it was inserted.
    pub age: Duration,
}

impl Answer {
    pub(super) fn new(answer: worldtree_location::Answer, topology: &Topology) -> Answer {
        let found = |found: &worldtree_location::Found| Found {
            address: found.address.to_string(),
            domain: path_of(topology, found.leaf),
            stored_at: path_of(topology, found.stored_at),
            properties: found.properties.to_string(),
            age: found.age,
        };
        Answer {
            addresses: answer.addresses.iter().map(found).collect(),
            visited: full_names(topology, &answer.visited),
            unreachable: full_names(topology, &answer.unreachable),
        }
    }
}

/// A lookup that is followed. Made by [`Lookup::watch`](super::Lookup::watch).
pub struct Watch(pub(super) LocalBoxStream<'static, Result<Answer, Error>>);

impl Watch {
    /// The whole answer: at once the first time, and later when it has changed.
    pub async fn next(&mut self) -> Result<Answer, Error> {
        self.0
            .next()
            .await
            .unwrap_or_else(|| Err(Error::unavailable("the watch has ended with its host")))
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
