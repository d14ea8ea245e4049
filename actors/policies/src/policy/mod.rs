//! Replication policies: pure objects that tell a replica what to do.
//!
//! Servers and the simulator ask the same objects. `docs/contributing.md` has the steps for adding one.

mod alex;
mod invalidate;
mod mirror;
mod proxy;
mod push;
mod ttl;
mod validate;

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What a secondary does with a copy that it is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    Discard,
    Keep,
    /// Keep it, and have the primary remember that.
    Register,
}

/// What a secondary knows about its copy.
#[derive(Clone, Copy, Debug)]
pub struct CopyAge {
    /// Since the primary last confirmed it.
    pub since_check: Duration,
    /// How long the document had been unchanged then.
    pub unchanged_at_check: Duration,
}

/// What a secondary does about a request for a document of which it has a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Deliver,
    /// Ask the primary first.
    Validate,
}

/// What a primary knows about one secondary's use of a document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// It registered a copy.
    pub registered: bool,
    /// Its requests, halved at each update so that old use fades.
    pub requests: u32,
}

/// What a primary tells one secondary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Drop the copy.
    Invalidate,
    /// Drop any copy, and fetch the present version now.
    Push,
}

pub(crate) trait Policy {
    fn keeping(&self) -> Keeping;

    /// At a secondary that has a copy.
    fn on_request(&self, copy: CopyAge) -> Action;

    /// At the primary, for each secondary, when the document changed. `all` is every secondary's use.
    ///
    /// One that registered, perhaps under an earlier policy, must get an order.
    fn on_update(&self, secondary: Usage, _all: &[Usage]) -> Option<Order> {
        secondary.registered.then_some(Order::Invalidate)
    }

    /// At the primary, for each secondary, when the document takes up this policy.
    fn on_adoption(&self, _secondary: Usage) -> Option<Order> {
        None
    }
}

/// Names a policy. Every server has them all, so this is all that travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PolicyId {
    Proxy,
    Validate,
    Ttl(Duration),
    Alex,
    Invalidate,
    Push,
    Mirror,
}

impl PolicyId {
    /// What `adaptive` chooses from. Among equals the earlier wins.
    pub const CANDIDATES: [Self; 7] = [
        Self::Invalidate,
        Self::Push,
        Self::Mirror,
        Self::Alex,
        Self::Ttl(ttl::DEFAULT),
        Self::Validate,
        Self::Proxy,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Proxy => "proxy",
            Self::Validate => "validate",
            Self::Ttl(_) => "ttl",
            Self::Alex => "alex",
            Self::Invalidate => "invalidate",
            Self::Push => "push",
            Self::Mirror => "mirror",
        }
    }

    /// Whether a secondary may go on serving a version after a change has been confirmed to its author.
    pub fn can_be_stale(self) -> bool {
        matches!(self, Self::Ttl(_) | Self::Alex)
    }

    /// Asks the policy object.
    pub(crate) fn ask<T>(self, question: impl FnOnce(&dyn Policy) -> T) -> T {
        match self {
            Self::Proxy => question(&proxy::Proxy),
            Self::Validate => question(&validate::Validate),
            Self::Ttl(lifetime) => question(&ttl::Ttl(lifetime)),
            Self::Alex => question(&alex::Alex),
            Self::Invalidate => question(&invalidate::Invalidate),
            Self::Push => question(&push::Push),
            Self::Mirror => question(&mirror::Mirror),
        }
    }

    pub fn keeping(self) -> Keeping {
        self.ask(|policy| policy.keeping())
    }

    /// What a secondary does about a request for a document of which it has a copy.
    pub fn on_request(self, copy: CopyAge) -> Action {
        self.ask(|policy| policy.on_request(copy))
    }

    /// The orders that an update brings, by secondary. Those that are told lose their registration.
    pub fn update(self, usage: &mut [Usage]) -> Vec<(usize, Order)> {
        let order = |(index, one): (usize, &Usage)| {
            Some((index, self.ask(|policy| policy.on_update(*one, usage))?))
        };
        let orders = usage.iter().enumerate().filter_map(order).collect();
        for one in usage {
            *one = Usage {
                registered: false,
                requests: one.requests / 2,
            };
        }
        orders
    }

    /// The orders that taking up this policy brings, by secondary.
    pub fn adopt(self, usage: &[Usage]) -> Vec<(usize, Order)> {
        let order = |(index, one): (usize, &Usage)| {
            Some((index, self.ask(|policy| policy.on_adoption(*one))?))
        };
        usage.iter().enumerate().filter_map(order).collect()
    }
}

impl fmt::Display for PolicyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delivers(policy: PolicyId, since_check: u64, unchanged: u64) -> bool {
        let copy = CopyAge {
            since_check: Duration::from_secs(since_check),
            unchanged_at_check: Duration::from_secs(unchanged),
        };
        policy.ask(|policy| policy.on_request(copy)) == Action::Deliver
    }

    #[test]
    fn lifetimes_end_on_time() {
        let ttl = PolicyId::Ttl(Duration::from_secs(30));
        assert!(delivers(ttl, 29, 0) && !delivers(ttl, 30, 9999));
        assert!(delivers(PolicyId::Alex, 19, 100) && !delivers(PolicyId::Alex, 20, 100));
        assert!(!delivers(PolicyId::Alex, 86_400, u64::from(u32::MAX)));
        assert!(!delivers(PolicyId::Validate, 0, 100));
    }

    #[test]
    fn no_policy_loses_the_invalidation_of_a_registered_copy() {
        for policy in PolicyId::CANDIDATES {
            assert_eq!(
                policy
                    .update(&mut [Usage {
                        registered: true,
                        requests: 0
                    }])
                    .len(),
                1,
                "{policy}"
            );
        }
    }

    #[test]
    fn push_goes_to_those_that_use_the_document_most() {
        let mut usage =
            [(true, 40), (true, 1), (false, 0), (true, 20)].map(|(registered, requests)| Usage {
                registered,
                requests,
            });
        assert_eq!(
            PolicyId::Push.update(&mut usage),
            [(0, Order::Push), (1, Order::Invalidate), (3, Order::Push)]
        );
    }
}
