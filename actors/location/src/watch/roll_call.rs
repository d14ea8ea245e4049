//! Finds the watches that may have missed a change, without repeating the lookups of the others.
//!
//! A partition tells a watcher of one change, and then forgets it. So while a partition still knows a watcher, no
//! notice to it can have been lost, and the partition has not restarted. One mail to each partition asks that for all
//! of a host's watches.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::{join, join_all};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Mail};
use worldtree_topology::Slice;

use super::Watches;
use crate::router::Router;

pub(crate) const ROLL_CALL_EVERY: Duration = Duration::from_secs(5);
/// The watches of a partition that is silent for this long look again.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);
/// So that no mail holds up a partition for long.
const IDS_PER_MAIL: usize = 8192;

/// Names the watches of the sender that wait for a partition. The reply has those that must read again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct RollCall {
    pub slice: Slice,
    pub ids: Vec<u64>,
}

impl Mail for RollCall {
    const KIND: &'static str = "location.roll_call";
    type Reply = Vec<u64>;
}

impl Watches {
    /// Never ends, and sets no timer while no watch waits.
    pub(super) async fn call_rolls(&self, router: &Router) {
        loop {
            self.first_waits.notified().await;
            tokio::time::sleep(ROLL_CALL_EVERY).await;
            while let rolls = self.rolls()
                && !rolls.is_empty()
            {
                let calls = rolls.iter().flat_map(|(key, ids)| {
                    (ids.chunks(IDS_PER_MAIL)).map(move |ids| self.call_roll(router, *key, ids))
                });
                join(join_all(calls), tokio::time::sleep(ROLL_CALL_EVERY)).await;
            }
        }
    }

    fn rolls(&self) -> BTreeMap<ActorKey, Vec<u64>> {
        let mut rolls = BTreeMap::<_, Vec<_>>::new();
        for (id, partitions) in &self.running.lock().waiting {
            for key in partitions {
                rolls.entry(*key).or_default().push(*id);
            }
        }
        rolls
    }

    async fn call_roll(&self, router: &Router, key: ActorKey, ids: &[u64]) {
        let mail = RollCall {
            slice: key.slice,
            ids: ids.to_vec(),
        };
        let absent = router.read(None, key.domain, key.first_slot(), mail, ANSWER_WITHIN);
        let absent = absent.await;
        let running = self.running.lock();
        for id in absent.as_deref().unwrap_or(ids) {
            running.wake(*id);
        }
    }
}
