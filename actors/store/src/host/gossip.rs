//! Spreads layouts: each is announced once, and digests are compared for what that missed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use worldtree_mesh::{ActorKey, Mail};
use worldtree_topology::HostName;

use super::Node;
use super::desk::Request;
use crate::layout::{DiskId, Layout, LeafKey};

const INTERVAL: Duration = Duration::from_secs(1);

/// How many hosts are asked in each interval, in turn, besides those that have just come up.
const FANOUT: usize = 4;

/// Leaves share this many digests, so that a difference costs a small part of them.
const BUCKETS: usize = 32;

/// One answer stops at this many groups, which is some megabytes; the next one goes on.
const MAX_GROUPS: usize = 16_384;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Digests([u64; BUCKETS]);

fn bucket(key: LeafKey) -> usize {
    (key.leaf.0 % BUCKETS as u64) as usize
}

impl Digests {
    pub fn replace(&mut self, before: Option<&Layout>, after: &Layout) {
        self.0[bucket(after.key)] ^= before.map_or(0, Layout::digest) ^ after.digest();
    }
}

/// Tells a host of a decided layout.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct News {
    pub layout: Arc<Layout>,
}

impl Mail for News {
    const KIND: &'static str = "store.news";
    type Reply = ();
}

impl Request for News {
    async fn answer(self, node: Arc<Node>) -> Option<()> {
        node.leaf(self.layout.key)
            .learn(&node, &self.layout)
            .await
            .ok()
    }
}

pub(super) fn announce(node: &Node, layout: Layout) {
    let layout = Arc::new(layout);
    for host in node.peers().iter().filter(|host| node.is_up(host)) {
        node.mesh.address(host, ActorKey::HOST).tell(News {
            layout: layout.clone(),
        });
    }
}

/// Asks for the layouts on which two hosts may differ.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Compare {
    digests: Digests,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Compared {
    disk: DiskId,
    /// It has once known every layout that the cluster had.
    #[serde(default)]
    informed: bool,
    layouts: Vec<Arc<Layout>>,
}

impl Mail for Compare {
    const KIND: &'static str = "store.compare";
    type Reply = Compared;
}

impl Request for Compare {
    async fn answer(self, node: Arc<Node>) -> Option<Compared> {
        let own = node.digests.lock().clone();
        let mut layouts = Vec::new();
        if own.0 != self.digests.0 {
            let differs = |key| own.0[bucket(key)] != self.digests.0[bucket(key)];
            layouts.extend(
                node.leaves()
                    .iter()
                    .filter(|leaf| differs(leaf.key))
                    .filter_map(|leaf| leaf.layout()),
            );
            // Whole buckets first, so that each answer settles some.
            layouts.sort_by_key(|layout| bucket(layout.key));
            let mut groups = 0;
            let first = layouts.first().map(|layout| bucket(layout.key));
            layouts.retain(|layout| {
                groups += layout.groups.len();
                groups <= MAX_GROUPS || Some(bucket(layout.key)) == first
            });
        }
        Some(Compared {
            disk: node.disk,
            informed: node.is_informed(),
            layouts,
        })
    }
}

pub(super) async fn run(node: &Arc<Node>) {
    let level = Level::default();
    join(introduce(node, &level), compare_in_turn(node, &level)).await;
}

/// The hosts that have had no layout to add to this one's.
type Level = Arc<Mutex<BTreeSet<HostName>>>;

/// Waits for the first answer of any host. A disk that has gone back in time may hold the sole copy
/// of a leaf that has since moved, and must not serve it before it could have heard of that.
async fn introduce(node: &Arc<Node>, level: &Level) {
    let ask = |host| compare(node.clone(), host, level.clone());
    let mut answers: FuturesUnordered<_> = node.peers().into_iter().map(ask).collect();
    let is_alone = answers.is_empty();
    while answers.next().await == Some(false) {}
    node.introduced.send_replace(true);
    if is_alone {
        node.mark_informed().await;
    }
    // The learning must not be cancelled.
    answers.count().await;
}

async fn compare_in_turn(node: &Arc<Node>, level: &Level) {
    let mut views = node.mesh.views();
    let (mut greeted, mut turn) = (BTreeSet::new(), 0);
    loop {
        views.mark_unchanged();
        let peers: Vec<HostName> = node
            .peers()
            .into_iter()
            .filter(|host| node.is_up(host))
            .collect();
        for (place, host) in peers.iter().enumerate() {
            if (place + turn) % peers.len() < FANOUT || !greeted.contains(host) {
                node.spawn(compare(node.clone(), host.clone(), level.clone()).map(drop));
            }
        }
        turn += FANOUT;
        // A host that is alone keeps no timer.
        let changed = if peers.is_empty() {
            Ok(views.changed().await)
        } else {
            timeout(INTERVAL, views.changed()).await
        };
        if let Ok(Err(_)) = changed {
            return;
        }
        greeted = peers.into_iter().collect();
    }
}

/// Whether `host` answered.
async fn compare(node: Arc<Node>, host: HostName, level: Level) -> bool {
    let digests = node.digests.lock().clone();
    let Ok(compared) = node.ask(&host, Compare { digests }, 5 * INTERVAL).await else {
        return false;
    };
    let is_level = compared.layouts.is_empty();
    join_all(
        compared
            .layouts
            .into_iter()
            .map(|layout| News { layout }.answer(node.clone())),
    )
    .await;
    node.note_disk(&host, compared.disk);
    if is_level && !node.is_informed() && !node.engine.is_stalled() {
        level.lock().insert(host);
        let is_level_with_all = node.peers().is_subset(&level.lock());
        if compared.informed || is_level_with_all {
            node.mark_informed().await;
        }
    }
    true
}
