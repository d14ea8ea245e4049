//! Reads a trace of moves and lookups from CSV.

use indexmap::IndexSet;
use worldtree_location::Handle;
use worldtree_topology::{DomainId, Topology};

use super::spelling::Millis;
use super::times::{TimeFormat, Times};
use crate::table::{TableError, quoted, read_rows};

const COLUMNS: [&str; 4] = ["time", "op", "handle", "domain"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Op {
    Move,
    Lookup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Event {
    pub time: Millis,
    pub op: Op,
    /// An index into [`Trace::handles`].
    pub object: usize,
    pub domain: DomainId,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Trace {
    pub(super) handles: IndexSet<Handle>,
    /// In order of time. Events of one instant keep the order of their rows.
    pub(super) events: Vec<Event>,
}

impl Trace {
    /// Handles that are looked up and that no row moves. Most likely they are misspelt.
    pub(crate) fn strangers(&self) -> Vec<&Handle> {
        let mut moved = vec![false; self.handles.len()];
        for event in &self.events {
            moved[event.object] |= event.op == Op::Move;
        }
        let handles = self.handles.iter().zip(moved);
        handles
            .filter_map(|(handle, moved)| (!moved).then_some(handle))
            .collect()
    }

    pub(crate) fn parse(
        text: &str,
        topology: &Topology,
        format: Option<TimeFormat>,
    ) -> Result<Self, TableError> {
        let mut trace = Self {
            handles: IndexSet::new(),
            events: Vec::new(),
        };
        let mut times = Times::default();
        read_rows(
            text,
            COLUMNS,
            |[_, op, ..]| parse_op(op).is_some(),
            |[time, op, handle, domain], line| {
                times.push(time, line)?;
                trace
                    .push(op, handle, domain, topology)
                    .map_err(|problem| TableError::at(line, problem))
            },
        )?;
        for (event, time) in trace.events.iter_mut().zip(times.settle(format)?) {
            event.time = time;
        }
        trace.events.sort_by_key(|event| event.time);
        Ok(trace)
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    fn push(
        &mut self,
        op: &str,
        handle: &str,
        domain: &str,
        topology: &Topology,
    ) -> Result<(), String> {
        let op = parse_op(op)
            .ok_or_else(|| format!("the op {} is neither `move` nor `lookup`", quoted(op)))?;
        let handle = Handle::parse(handle).map_err(|error| error.to_string())?;
        let domain = match op {
            Op::Move => topology.resolve_leaf(domain),
            Op::Lookup => topology.resolve(domain),
        };
        self.events.push(Event {
            time: 0,
            op,
            domain: domain.map_err(|error| error.to_string())?.id,
            object: self.handles.insert_full(handle).0,
        });
        Ok(())
    }
}

fn parse_op(cell: &str) -> Option<Op> {
    let ops = [("move", Op::Move), ("lookup", Op::Lookup)];
    ops.into_iter()
        .find(|(name, _)| cell.eq_ignore_ascii_case(name))
        .map(|(_, op)| op)
}
