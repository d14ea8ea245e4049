//! A lookup as it travels from node to node, and what comes back.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::{DomainId, HostName};

use crate::api::{Found, Query, RecordView};
use crate::cache::Reference;
use crate::directory::{Cover, Position};
use crate::values::Handle;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Lookup {
    /// Its `limit` is the number of addresses still wanted.
    pub query: Query,
    pub scope: Scope,
    /// The node that asks, or nobody for a client.
    pub caller: Option<DomainId>,
    /// The leaves that the caller takes the lower of the two nodes to answer for, if the result depends on it.
    pub cover: Option<Cover>,
    /// The caller waits a little longer than this.
    pub budget: Duration,
    /// Who wants to hear when the record at a visited node changes. Such a lookup uses no cache.
    pub watcher: Option<Watcher>,
}

impl Lookup {
    /// Whether the node at `position` and the caller would leave no leaf out between them.
    pub fn fits(&self, position: &Position) -> bool {
        let Some(expected) = self.cover else {
            return true;
        };
        let actual = match self.scope {
            Scope::Climb { .. } => self.caller.and_then(|caller| position.cover_of(caller)),
            Scope::Descend | Scope::Probe => Some(position.cover),
        };
        actual.is_none_or(|actual| actual == expected)
    }
}

impl Mail for Lookup {
    const KIND: &'static str = "location.lookup";
    const PLENTIFUL: bool = true;
    type Reply = Outcome;
}

/// How far a node may take a lookup.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Scope {
    /// Its own domain, and then the world. With `widening`, the caller's domain gave some addresses.
    Climb { widening: bool },
    /// Its own domain, thoroughly.
    Descend,
    /// Its own domain, as far as pointers lead: the caller only follows a cached reference.
    Probe,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub found: Vec<Found>,
    pub visited: Vec<DomainId>,
    pub unreachable: Vec<DomainId>,
    /// What the nodes on the way back may cache.
    pub reference: Option<Reference>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Watcher {
    pub host: HostName,
    pub id: u64,
}

/// Asks a node for its contact record of an object.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inspect {
    pub handle: Handle,
    /// Also if the node has passed its addresses upwards.
    #[serde(default)]
    pub with_lifted: bool,
}

impl Mail for Inspect {
    const KIND: &'static str = "location.inspect";
    const PLENTIFUL: bool = true;
    type Reply = Inspection;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inspection {
    pub record: Option<RecordView>,
    /// The subdomains that have a record too, or may have.
    pub below: Vec<DomainId>,
}
