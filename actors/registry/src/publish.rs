//! Takes a tuple set to the shards of its leaf.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use worldtree_location::Caller;
use worldtree_mesh::Undelivered;
use worldtree_topology::{DomainId, Slice, Slot, stable_hash};

use crate::api::RegistryError;
use crate::host_tuple::{HOST_LINKS, HOST_TYPE};
use crate::input::Publication;
use crate::local::LocalRegistry;
use crate::shard::TURN;
use crate::shard::mail::{Publish, Rejection};
use crate::stamps::Stamp;
use crate::tuple::RESERVED;

/// Long enough to wait out an election and the load that follows it.
const PUBLISH_WITHIN: Duration = Duration::from_secs(10);
/// One mail is closed at this size.
const BATCH_BYTES: usize = 1 << 20;
/// The batches of one set that are under way together, so that they share commits.
const LANES: usize = 16;
/// Once to learn how a leaf is served during a handover, and once more if that ends meanwhile.
const MAX_REROUTES: usize = 2;

/// Refuses a set with a bad tuple. Leaves out the built-in tuples, which every listing has.
pub(crate) fn vet(
    mut tuples: Vec<Publication>,
    now: Stamp,
) -> Result<Vec<Publication>, RegistryError> {
    let is_built_in = |tuple: &Publication| {
        tuple.key.link().starts_with(HOST_LINKS) && tuple.kind.as_deref() == Some(HOST_TYPE)
    };
    for (number, tuple) in (1..).zip(&tuples).filter(|(_, tuple)| !is_built_in(tuple)) {
        let reserved = [Some(tuple.key.link()), tuple.kind.as_deref()]
            .into_iter()
            .flatten()
            .any(|text| text.starts_with(RESERVED));
        let verdict = match reserved {
            true => Err(format!(
                "links and types that start with `{RESERVED}` are the product's own"
            )),
            false => tuple.check_order(now),
        };
        verdict.map_err(|why| {
            RegistryError::Invalid(format!("tuple {number}, {}: {why}", tuple.key))
        })?;
    }
    tuples.retain(|tuple| !is_built_in(tuple));
    Ok(tuples)
}

/// Batches that are sent one after another. All publications of one link share a lane.
type Lane = Vec<Arc<[Publication]>>;

fn lanes(tuples: Vec<Publication>, partitions: u16) -> Vec<Lane> {
    let spread = tuples
        .len()
        .div_ceil(TURN * usize::from(partitions))
        .clamp(1, LANES) as u64;
    let mut lanes: BTreeMap<(Slice, u64), (Lane, Vec<Publication>, usize)> = BTreeMap::new();
    for tuple in tuples {
        let hash = stable_hash(tuple.key.link().as_bytes());
        let (closed, open, bytes) = lanes
            .entry((Slice::holding(Slot::of(hash), partitions), hash % spread))
            .or_default();
        *bytes += tuple.weight();
        open.push(tuple);
        if open.len() >= 2 * TURN || *bytes >= BATCH_BYTES {
            closed.push(std::mem::take(open).into());
            *bytes = 0;
        }
    }
    let finish = |(closed, open, _): (Lane, Vec<_>, _)| {
        closed
            .into_iter()
            .chain((!open.is_empty()).then(|| open.into()))
            .collect()
    };
    lanes.into_values().map(finish).collect()
}

impl LocalRegistry {
    /// Returns once the tuples are stored. If any would be refused, none is taken.
    pub async fn publish(
        &self,
        caller: &Caller,
        leaf: DomainId,
        tuples: Vec<Publication>,
    ) -> Result<(), RegistryError> {
        let view = self.mesh.view();
        let domain = view
            .topology
            .domain(leaf)
            .filter(|domain| domain.is_leaf())
            .ok_or(RegistryError::NotALeaf)?;
        let mut lanes = lanes(tuples, domain.partitions);
        for _ in 0..=MAX_REROUTES {
            let send = |rehearsal| self.send_all(caller, leaf, &lanes, rehearsal);
            // One batch is judged as a whole by its shard, and no tuple is refused to an admin.
            let rehearsed = if lanes.iter().flatten().nth(1).is_some() && !caller.admin {
                send(true).await
            } else {
                Ok(())
            };
            let outcome = if rehearsed.is_ok() {
                send(false).await
            } else {
                rehearsed
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(Rejection::Refused(error)) => return Err(error),
                Err(Rejection::Partitions(count)) => {
                    let tuples = lanes
                        .iter()
                        .flatten()
                        .flat_map(|batch| batch.iter().cloned())
                        .collect();
                    lanes = self::lanes(tuples, count.clamp(1, Slot::COUNT));
                }
            }
        }
        Err(RegistryError::Unreachable(vec![leaf]))
    }

    async fn send_all(
        &self,
        caller: &Caller,
        leaf: DomainId,
        lanes: &[Lane],
        rehearsal: bool,
    ) -> Result<(), Rejection> {
        let send = |lane: usize| async move {
            for tuples in &lanes[lane] {
                let mail = Publish {
                    caller: caller.clone(),
                    tuples: tuples.clone(),
                    rehearsal,
                };
                self.ask(leaf, tuples[0].key.slot(), mail, PUBLISH_WITHIN)
                    .await
                    .map_err(|cause| {
                        Rejection::Refused(if cause == Undelivered::Busy {
                            RegistryError::Busy
                        } else {
                            RegistryError::Unreachable(vec![leaf])
                        })
                    })??;
            }
            Ok(())
        };
        match lanes.len() {
            1 => send(0).await,
            count => {
                stream::iter(0..count)
                    .map(Ok)
                    .try_for_each_concurrent(LANES, send)
                    .await
            }
        }
    }
}
