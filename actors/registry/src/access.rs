//! Applies `registry.access` to one caller.

use worldtree_location::Caller;
use worldtree_topology::{AccessRule, Pushes, Sight, Topology};

use crate::key::Key;
use crate::tuple::Tuple;

/// The rules that bind one caller. None binds an administrator.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rights(Vec<AccessRule>);

impl Rights {
    pub fn of(caller: &Caller, topology: &Topology) -> Self {
        let identity = caller.identity.as_deref().unwrap_or_default();
        let rules = topology.registry().access.iter();
        Self(
            rules
                .filter(|rule| !caller.admin && admits(&rule.identities, identity))
                .cloned()
                .collect(),
        )
    }

    pub fn sight(&self, tuple: &Tuple) -> Sight {
        if self.0.is_empty() {
            return Sight::All;
        }
        self.fitting(&tuple.key, tuple.kind())
            .find_map(|rule| rule.read)
            .unwrap_or(Sight::All)
    }

    pub fn pushes(&self, key: &Key, kind: &str) -> Pushes {
        self.fitting(key, kind)
            .find_map(|rule| rule.push)
            .unwrap_or(Pushes::Accept)
    }

    /// Whether nothing can be hidden from the caller, whichever tuples there are.
    pub fn sees_all(&self) -> bool {
        let decides = |rule: &&AccessRule| match rule.read {
            Some(Sight::All) => {
                rule.types.is_empty() && rule.contexts.is_empty() && rule.links.is_empty()
            }
            hiding => hiding.is_some(),
        };
        self.0
            .iter()
            .find(decides)
            .is_none_or(|rule| rule.read == Some(Sight::All))
    }

    fn fitting<'a>(&'a self, key: &'a Key, kind: &'a str) -> impl Iterator<Item = &'a AccessRule> {
        self.0.iter().filter(move |rule| {
            admits(&rule.types, kind)
                && admits(&rule.contexts, key.ctx())
                && (rule.links.is_empty()
                    || rule
                        .links
                        .iter()
                        .any(|prefix| key.link().starts_with(prefix)))
        })
    }
}

fn admits(list: &[String], value: &str) -> bool {
    list.is_empty() || list.iter().any(|listed| listed == value)
}
