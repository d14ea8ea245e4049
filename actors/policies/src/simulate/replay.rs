//! Plays a whole access log against a site's servers, once for each policy.

use std::time::Duration;

use worldtree_topology::WallTime;
use worldtree_topology::{Distances, DomainId, Site, stable_hash};

use super::adaptive::{Chooser, Crowding, History};
use super::model::{Disks, Document, Tally, Terms};
use super::workload::{Step, Workload};
use crate::access_log::AccessLog;
use crate::eviction::Queues;
use crate::lru::footprint;
use crate::policy::PolicyId;

/// What a secondary sends the primary about one request. Only `adaptive` is charged for it.
const LOG_RECORD_BYTES: u64 = 64;
/// The fields and state that are stored with a body.
const RECORD_BYTES: u64 = 400;

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplayOptions {
    /// Updates to add, per document and day.
    pub update_rate: f64,
    pub seed: u64,
    /// In place of every secondary's `disk`.
    pub disk: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("an update rate of {rate} is negative, or adds more than {most} updates to this log")]
    UpdateRate { rate: f64, most: f64 },
}

/// What each policy would have cost.
#[derive(Clone, Debug)]
pub struct Replay {
    pub inferred_updates: u64,
    pub added_updates: u64,
    /// Each policy applied to every document.
    pub single: Vec<(PolicyId, Tally)>,
    pub adaptive: Tally,
    pub switches: u64,
}

impl Replay {
    pub fn run(
        log: &AccessLog,
        distances: &Distances,
        site: &Site,
        options: ReplayOptions,
    ) -> Result<Self, ReplayError> {
        let workload = Workload::of(log, options.update_rate, options.seed)?;
        let setting = Setting {
            routes: routes(log, distances, site),
            quotas: site
                .secondaries
                .iter()
                .map(|secondary| options.disk.unwrap_or(secondary.disk))
                .collect(),
            terms: Terms::of(distances, site),
            workload,
        };
        let with_site_ttl = |candidate| match (candidate, site.policy) {
            (PolicyId::Ttl(_), worldtree_topology::Policy::Ttl(lifetime)) => {
                PolicyId::Ttl(lifetime)
            }
            _ => candidate,
        };
        let single = PolicyId::CANDIDATES
            .map(with_site_ttl)
            .map(|policy| (policy, setting.play(Some(policy)).0));
        let (adaptive, switches) = setting.play(None);
        let Workload {
            inferred_updates,
            added_updates,
            ..
        } = setting.workload;
        Ok(Self {
            inferred_updates,
            added_updates,
            single: single.into(),
            adaptive,
            switches,
        })
    }
}

/// How a client reaches the site.
#[derive(Clone, Copy)]
struct Route {
    /// `None` is the primary.
    secondary: Option<usize>,
    /// To that server; zero within a leaf.
    round_trip: Duration,
}

/// Sends each client to the server nearest its leaf: the one that `networks` gives, or else a hash of its name.
fn routes(log: &AccessLog, distances: &Distances, site: &Site) -> Vec<Route> {
    let topology = distances.topology();
    let leaves: Vec<DomainId> = topology.leaves().map(|leaf| leaf.id).collect();
    let route_from = |leaf: DomainId| {
        let secondaries = site
            .secondaries
            .iter()
            .enumerate()
            .map(|(index, secondary)| (Some(index), secondary.place()));
        let servers = std::iter::once((None, site.primary)).chain(secondaries);
        let nearest = servers.min_by_key(|(_, at)| distances.between(leaf, *at));
        let (secondary, at) = nearest.unwrap_or((None, site.primary));
        Route {
            secondary,
            round_trip: distances.round_trip(leaf, at),
        }
    };
    let mut known = foldhash::HashMap::default();
    let route = |client: &String| {
        let placed = client
            .parse()
            .ok()
            .and_then(|address| topology.leaf_of_client(address))
            .map(|leaf| leaf.id);
        let leaf = placed.unwrap_or_else(|| {
            leaves[(stable_hash(client.as_bytes()) % leaves.len() as u64) as usize]
        });
        *known.entry(leaf).or_insert_with(|| route_from(leaf))
    };
    log.clients.iter().map(route).collect()
}

struct Setting {
    workload: Workload,
    routes: Vec<Route>,
    quotas: Vec<u64>,
    terms: Terms,
}

impl Setting {
    /// The tally and the number of switches under one policy, or under `adaptive`.
    fn play(&self, fixed: Option<PolicyId>) -> (Tally, u64) {
        let Workload {
            sizes,
            start,
            steps,
            ..
        } = &self.workload;
        let mut run = Run {
            setting: self,
            fixed,
            documents: sizes.iter().map(|_| None).collect(),
            sizes: sizes.iter().map(|size| (*size, *start)).collect(),
            pools: self
                .quotas
                .iter()
                .map(|&quota| Pool {
                    quota,
                    files: Queues::default(),
                    crowding: None,
                })
                .collect(),
            chooser: Chooser::new(self.terms.clone()),
            tally: Tally::default(),
            switches: 0,
        };
        for &(now, step) in steps {
            match step {
                Step::Update { path, size } => run.update(path, size, now),
                Step::Request { path, client, sent } => {
                    if let Some(secondary) = run.reach_server(client, sent) {
                        run.request(path, secondary, now);
                    }
                }
                Step::Forward { client, sent } => {
                    if let Some(secondary) = run.reach_server(client, sent) {
                        run.tally += Tally::exchange(self.terms.round_trips[secondary], sent);
                    }
                }
            }
        }
        (run.tally, run.switches)
    }
}

struct Run<'a> {
    setting: &'a Setting,
    fixed: Option<PolicyId>,
    /// By path, from the first request that a secondary gets, as at a real primary.
    documents: Vec<Option<(Document, History)>>,
    /// By path: the size, and when it last changed.
    sizes: Vec<(u64, WallTime)>,
    pools: Vec<Pool>,
    chooser: Chooser,
    tally: Tally,
    switches: u64,
}

impl Run<'_> {
    /// Counts the way from the client to its server, and says which secondary that is.
    fn reach_server(&mut self, client: u32, sent: u64) -> Option<usize> {
        let route = self.setting.routes[client as usize];
        if !route.round_trip.is_zero() {
            self.tally += Tally::exchange(route.round_trip, sent);
        }
        route.secondary
    }

    fn request(&mut self, path: u32, secondary: usize, now: WallTime) {
        let is_first = self.documents[path as usize].is_none();
        let (document, history) = self.documents[path as usize].get_or_insert_with(|| {
            let (size, modified) = self.sizes[path as usize];
            let history = History::new(size, modified);
            (
                Document::new(
                    self.pools.len(),
                    self.fixed.unwrap_or(history.policy()),
                    size,
                    modified,
                ),
                history,
            )
        });
        let mut disks = PathOnDisks {
            path,
            pools: &mut self.pools,
        };
        self.tally += document.request(
            secondary,
            self.setting.terms.round_trips[secondary],
            now,
            &mut disks,
        );
        match self.fixed {
            Some(policy) if is_first => self.tally += document.adopt(policy, now, &mut disks),
            Some(_) => {}
            // The request was served before the primary heard of it, so a choice never sees its own future.
            None => {
                self.tally += Tally::bytes(LOG_RECORD_BYTES);
                if self.chooser.note_request(history, secondary, now) {
                    self.reconsider(path, now);
                }
            }
        }
    }

    fn update(&mut self, path: u32, size: Option<u64>, now: WallTime) {
        let size = size.unwrap_or(self.sizes[path as usize].0);
        self.sizes[path as usize] = (size, now);
        let Some((document, history)) = &mut self.documents[path as usize] else {
            return;
        };
        self.tally += document.update(
            size,
            now,
            &mut PathOnDisks {
                path,
                pools: &mut self.pools,
            },
        );
        if self.fixed.is_none() {
            history.resize(size);
            self.chooser.note_update(history, now);
            self.reconsider(path, now);
        }
    }

    fn reconsider(&mut self, path: u32, now: WallTime) {
        let Some((document, history)) = &mut self.documents[path as usize] else {
            return;
        };
        for (known, pool) in self.chooser.crowding.iter_mut().zip(&self.pools) {
            *known = pool.crowding;
        }
        if let Some(policy) = self.chooser.reconsider(history, now) {
            self.switches += 1;
            self.tally += document.adopt(
                policy,
                now,
                &mut PathOnDisks {
                    path,
                    pools: &mut self.pools,
                },
            );
        }
    }
}

struct Pool {
    quota: u64,
    files: Queues<u32, ()>,
    crowding: Option<Crowding>,
}

struct PathOnDisks<'a> {
    path: u32,
    pools: &'a mut [Pool],
}

fn room_for(size: u64) -> u64 {
    footprint(size.saturating_add(RECORD_BYTES))
}

impl Disks for PathOnDisks<'_> {
    fn holds(&mut self, secondary: usize, now: WallTime) -> bool {
        self.pools[secondary].files.touch(&self.path, now)
    }

    fn store(&mut self, secondary: usize, size: u64, now: WallTime) -> bool {
        self.discard(secondary);
        let (pool, room) = (&mut self.pools[secondary], room_for(size));
        if room > pool.quota {
            return false;
        }
        while pool.files.bytes() > pool.quota - room {
            let mean_size = pool.files.bytes() / pool.files.len() as u64;
            let Some((_, evicted)) = pool.files.pop(|_, ()| None) else {
                break;
            };
            pool.crowding = Some(Crowding {
                retention: now.since(evicted.used()),
                mean_size,
            });
        }
        pool.files.insert(self.path, (), room, now);
        true
    }

    fn discard(&mut self, secondary: usize) {
        self.pools[secondary].files.remove(&self.path);
    }

    fn has_room(&self, secondary: usize, size: u64) -> bool {
        let pool = &self.pools[secondary];
        room_for(size) <= pool.quota - pool.files.bytes()
    }
}
