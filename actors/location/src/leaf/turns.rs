//! Shares a partition's connections among the probes that are due.
//!
//! A probe that hangs holds its connection until its timeout. In one queue, 2,000 of those would
//! keep every other check waiting for most of a minute, and a dead service would be handed out
//! meanwhile. So there are three classes, each first come, first served, and with places of its own.

use std::collections::BTreeMap;

use worldtree_mesh::Time;

use super::checks::CheckKey;

/// Probes under way in one class, each with a connection. The rest wait their turn.
const PLACES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ProbeClass {
    /// Never tried. Its insert is waiting for the verdict.
    First,
    Prompt,
    /// Its last try held a place for long.
    Slow,
}

#[derive(Debug, Default)]
struct Queue {
    /// By the number of the turn, each with the time at which it joined.
    waiting: BTreeMap<u64, (CheckKey, Time)>,
    running: usize,
}

impl Queue {
    fn can_start(&self) -> bool {
        self.running < PLACES && !self.waiting.is_empty()
    }
}

#[derive(Debug, Default)]
pub(super) struct Turns {
    classes: [Queue; 3],
    /// The turn of each check that waits or runs.
    held: BTreeMap<CheckKey, (ProbeClass, u64)>,
    issued: u64,
}

impl Turns {
    pub fn join(&mut self, key: CheckKey, class: ProbeClass, now: Time) {
        self.leave(&key);
        self.issued += 1;
        self.held.insert(key.clone(), (class, self.issued));
        let waiting = &mut self.classes[class as usize].waiting;
        waiting.insert(self.issued, (key, now));
    }

    /// The number of the check's turn, while it waits or runs.
    pub fn of(&self, key: &CheckKey) -> Option<u64> {
        self.held.get(key).map(|(_, turn)| *turn)
    }

    pub fn can_start(&self) -> bool {
        self.classes.iter().any(Queue::can_start)
    }

    /// Gives a free place to the check that has waited longest for it.
    pub fn start(&mut self) -> Option<(u64, CheckKey)> {
        let queue = self.classes.iter_mut().find(|queue| queue.can_start())?;
        queue.running += 1;
        let (turn, (key, _)) = queue.waiting.pop_first()?;
        Some((turn, key))
    }

    /// Frees the check's place, or takes it out of its queue.
    pub fn leave(&mut self, key: &CheckKey) {
        if let Some((class, turn)) = self.held.remove(key) {
            let queue = &mut self.classes[class as usize];
            if queue.waiting.remove(&turn).is_none() {
                queue.running -= 1;
            }
        }
    }

    /// When the probe that has waited longest for a place fell due.
    pub fn waiting_since(&self) -> Option<Time> {
        let firsts = self
            .classes
            .iter()
            .filter_map(|queue| queue.waiting.values().next());
        firsts.map(|(_, joined)| *joined).min()
    }
}
