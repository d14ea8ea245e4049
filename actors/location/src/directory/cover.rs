//! Tells whether a parent and a child agree on which leaves the child answers for.
//!
//! While an edit that moves a leaf spreads, its old parent may have let it go and its new one may
//! not know it yet. Both would then say in good faith that they lack its objects.

use serde::{Deserialize, Serialize};
use worldtree_topology::{DomainId, Topology};

/// A digest of the leaves in a domain.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cover(u64);

impl Cover {
    pub fn of(topology: &Topology, id: DomainId) -> Self {
        match topology.domain(id).filter(|domain| !domain.is_leaf()) {
            None => Self(id.0),
            Some(domain) => {
                let children = domain
                    .children
                    .iter()
                    .map(|child| Self::of(topology, *child));
                Self(children.fold(0, |sum, child| sum ^ child.0))
            }
        }
    }
}
