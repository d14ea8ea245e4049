//! Tells an operator where health checks are falling behind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use worldtree_mesh::{ActorKey, Time};
use worldtree_topology::{DomainId, Topology};

/// A shorter wait is the ordinary burst after a start, when every check falls due at once.
const BEHIND_AFTER: Duration = Duration::from_secs(10);

/// For each leaf partition on this host in which probes wait: since when the first of them has.
#[derive(Clone, Default)]
pub(crate) struct Backlogs(Arc<Mutex<BTreeMap<ActorKey, Time>>>);

impl Backlogs {
    pub fn set(&self, partition: ActorKey, since: Option<Time>) {
        match since {
            Some(since) => self.0.lock().insert(partition, since),
            None => self.0.lock().remove(&partition),
        };
    }

    /// A sentence for each leaf that is behind. It has no figures that change, so that it can be
    /// logged once and passed between hosts.
    pub fn problems(&self, topology: &Topology, now: Time) -> Vec<String> {
        let mut leaves: Vec<DomainId> = (self.0.lock().iter())
            .filter(|(_, since)| now.since(**since) > BEHIND_AFTER)
            .map(|(partition, _)| partition.domain)
            .collect();
        leaves.dedup();
        let describe = |leaf| {
            Some(format!(
                "health checks in {} wait more than {} s for their turn, so a change of health is \
                 noticed late; delete the addresses whose checks hang, shorten their `timeout`, or \
                 give the leaf more `partitions`",
                topology.domain(leaf)?.path,
                BEHIND_AFTER.as_secs()
            ))
        };
        leaves.into_iter().filter_map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checks_that_wait_more_than_10_seconds_are_a_problem() {
        let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\ntree: {rome}";
        let (topology, backlogs) = (Topology::parse(text).unwrap(), Backlogs::default());
        let domain = topology.root().id;
        backlogs.set(
            ActorKey {
                domain,
                ..ActorKey::HOST
            },
            Some(Time::ZERO),
        );
        let count = |ms| {
            backlogs
                .problems(&topology, Time::ZERO + Duration::from_millis(ms))
                .len()
        };
        assert_eq!([10_000, 10_001].map(count), [0, 1]);
    }
}
