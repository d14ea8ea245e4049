//! Runs a trace of moves and lookups through the real actors, on a virtual clock.

mod spelling;
mod times;
mod trace;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use worldtree_location::{
    Address, Caller, Handle, Location, Place, PropertyMap, Query, Registration,
};
use worldtree_mesh::{Clock, Mesh, WallTime};
use worldtree_store::{Disk, Store};
use worldtree_topology::{DomainId, Topology};

pub(crate) use times::TimeFormat;
use trace::Op;
pub(crate) use trace::Trace;

/// What a trace cost.
#[derive(Serialize)]
pub(crate) struct Report {
    pub moves: u64,
    pub lookups: u64,
    /// Lookups that did not return the object's latest place.
    pub wrong: u64,
    pub nodes_per_lookup: f64,
    /// Mail between directory nodes, other than lookups and their replies.
    pub messages_per_move: f64,
}

/// Replays `trace`, and calls `progress` after each event.
pub(crate) fn moves(
    topology: Topology,
    trace: &Trace,
    progress: impl Fn(),
) -> anyhow::Result<Report> {
    worldtree_mesh::memory::on_virtual_clock(async {
        let began = trace.events.first().map_or(0, |event| event.time);
        let clock = Clock::simulated(WallTime(began.try_into().unwrap_or_default()));
        let mesh = Mesh::solo(Arc::new(topology), clock, 0);
        let store = Store::open(mesh.clone(), Disk::memory(), Default::default())?;
        let mut run = Run::new(Location::start(mesh, store), trace.handles.len());
        run.location.ready().await;
        let (start, messages_at_start) = (
            tokio::time::Instant::now(),
            run.location.stats().update_messages,
        );
        for event in &trace.events {
            let due = start + Duration::from_millis(event.time.abs_diff(began));
            if due > tokio::time::Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            let handle = &trace.handles[event.object];
            let done = match event.op {
                Op::Move => run.relocate(event.object, handle, event.domain).await,
                Op::Lookup => run.look_up(event.object, handle, event.domain).await,
            };
            done.with_context(|| format!("the replay stopped at an event of {}", handle.as_str()))?;
            progress();
        }
        // Lets the mail that the last move caused arrive, so that it is counted.
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(run.report(run.location.stats().update_messages - messages_at_start))
    })
}

struct Run {
    location: Location,
    /// Where each object truly is.
    places: Vec<Option<Place>>,
    moves: u64,
    lookups: u64,
    wrong: u64,
    visited: u64,
}

impl Run {
    fn new(location: Location, objects: usize) -> Self {
        Self {
            location,
            places: vec![None; objects],
            moves: 0,
            lookups: 0,
            wrong: 0,
            visited: 0,
        }
    }

    async fn relocate(
        &mut self,
        object: usize,
        handle: &Handle,
        leaf: DomainId,
    ) -> anyhow::Result<()> {
        self.moves += 1;
        // Each move has its own address, so one left over from an earlier stay counts as wrong.
        let place = Place {
            leaf,
            address: Address::parse(&self.moves.to_string())?,
        };
        let new = Registration {
            place: place.clone(),
            properties: PropertyMap::default(),
            ttl: None,
            check: None,
            labels: None,
        };
        let (caller, handle) = (&Caller::default(), handle.clone());
        match self.places[object].replace(place) {
            None => self.location.insert(caller, handle, new).await?,
            Some(old) => {
                self.location
                    .move_completed(caller, handle, old, new)
                    .await?
            }
        };
        Ok(())
    }

    async fn look_up(
        &mut self,
        object: usize,
        handle: &Handle,
        from: DomainId,
    ) -> anyhow::Result<()> {
        let query = Query {
            trace: true,
            ..Query::new(handle.clone(), from)
        };
        let answer = self.location.lookup(query).await?;
        let found = answer
            .addresses
            .first()
            .map(|found| (found.leaf, &found.address));
        let truth = self.places[object]
            .as_ref()
            .map(|place| (place.leaf, &place.address));
        self.lookups += 1;
        self.wrong += u64::from(found != truth);
        self.visited += answer.visited.len() as u64;
        Ok(())
    }

    fn report(&self, messages: u64) -> Report {
        let per = |total: u64, count: u64| {
            if count == 0 {
                0.0
            } else {
                total as f64 / count as f64
            }
        };
        Report {
            moves: self.moves,
            lookups: self.lookups,
            wrong: self.wrong,
            nodes_per_lookup: per(self.visited, self.lookups),
            messages_per_move: per(messages, self.moves),
        }
    }
}
