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

use super::LocalStore;
use super::rpc::Rpc;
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
pub(super) struct LayoutNotice {
    pub layout: Arc<Layout>,
}

impl Mail for LayoutNotice {
    const KIND: &'static str = "store.news";
    type Reply = ();
}

impl Rpc for LayoutNotice {
    async fn answer(self, local: Arc<LocalStore>) -> Option<()> {
        local
            .leaf(self.layout.key)
            .learn(&local, &self.layout)
            .await
            .ok()
    }
}

pub(super) fn announce(local: &LocalStore, layout: Layout) {
    let layout = Arc::new(layout);
    for host in local.peers().iter().filter(|host| local.is_up(host)) {
        local.mesh.address(host, ActorKey::HOST).tell(LayoutNotice {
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

impl Rpc for Compare {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Compared> {
        let own = local.digests.lock().clone();
        let mut layouts = Vec::new();
        if own.0 != self.digests.0 {
            let differs = |key| own.0[bucket(key)] != self.digests.0[bucket(key)];
            layouts.extend(
                local
                    .leaves()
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
            disk: local.disk,
            informed: local.is_informed(),
            layouts,
        })
    }
}

pub(super) async fn run(local: &Arc<LocalStore>) {
    let level = Level::default();
    join(introduce(local, &level), compare_in_turn(local, &level)).await;
}

/// The hosts that have had no layout to add to this one's.
type Level = Arc<Mutex<BTreeSet<HostName>>>;

/// Waits for the first answer of any host. A disk that has gone back in time may hold the sole copy
/// of a leaf that has since moved, and must not serve it before it could have heard of that.
async fn introduce(local: &Arc<LocalStore>, level: &Level) {
    let ask = |host| compare(local.clone(), host, level.clone());
    let mut answers: FuturesUnordered<_> = local.peers().into_iter().map(ask).collect();
    let is_alone = answers.is_empty();
    while answers.next().await == Some(false) {}
    local.introduced.send_replace(true);
    if is_alone {
        local.mark_informed().await;
    }
    // The learning must not be cancelled.
    answers.count().await;
}

async fn compare_in_turn(local: &Arc<LocalStore>, level: &Level) {
    let mut views = local.mesh.views();
    let (mut greeted, mut turn) = (BTreeSet::new(), 0);
    loop {
        views.mark_unchanged();
        let peers: Vec<HostName> = local
            .peers()
            .into_iter()
            .filter(|host| local.is_up(host))
            .collect();
        for (place, host) in peers.iter().enumerate() {
            if (place + turn) % peers.len() < FANOUT || !greeted.contains(host) {
                local.spawn(compare(local.clone(), host.clone(), level.clone()).map(drop));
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
async fn compare(local: Arc<LocalStore>, host: HostName, level: Level) -> bool {
    let digests = local.digests.lock().clone();
    let Ok(compared) = local.ask(&host, Compare { digests }, 5 * INTERVAL).await else {
        return false;
    };
    let is_level = compared.layouts.is_empty();
    join_all(
        compared
            .layouts
            .into_iter()
            .map(|layout| LayoutNotice { layout }.answer(local.clone())),
    )
    .await;
    local.note_disk(&host, compared.disk);
    if is_level && !local.is_informed() && !local.engine.is_stalled() {
        level.lock().insert(host);
        let is_level_with_all = local.peers().is_subset(&level.lock());
        if compared.informed || is_level_with_all {
            local.mark_informed().await;
        }
    }
    true
}
