//! What the clients have been promised about each address, and whether an answer keeps those promises.

use std::fmt;

use tokio::time::Instant;
use worldtree::testing::Answer;

use super::plan::SPARE_LEAF;

/// Where an address stands, by the acknowledgements so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Never inserted, or deleted.
    Absent,
    Live,
    /// Live until then, and free to expire afterwards.
    Leased(Instant),
    Disabled,
    /// An update is under way.
    Changing,
    /// Its insert failed, and so may take effect at any later time.
    Abandoned,
    /// Its delete or disabling failed. A delete that succeeds settles it.
    Doomed,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub handle: &'static str,
    pub leaf: &'static str,
    pub address: String,
    pub state: State,
    /// An update that failed may still arrive, so no later one could be relied on.
    pub haunted: bool,
    /// Counts the changes of state.
    version: u32,
}

impl Entry {
    /// An edit may drop the spare leaf with its addresses.
    pub fn is_durable(&self) -> bool {
        self.leaf != SPARE_LEAF
    }

    fn must_exist(&self, now: Instant) -> bool {
        self.is_durable()
            && (self.state == State::Live
                || matches!(self.state, State::Leased(until) if now < until))
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}@{}", self.handle, self.address, self.leaf)
    }
}

#[derive(Debug, Default)]
pub struct Model {
    entries: Vec<Entry>,
}

/// The model as a lookup began. Only what stays unchanged until the lookup ends is promised.
pub struct Mark(Vec<u32>);

impl Model {
    pub fn add(&mut self, handle: &'static str, leaf: &'static str) -> usize {
        let index = self.entries.len();
        self.entries.push(Entry {
            handle,
            leaf,
            address: format!("x{index}"),
            state: State::Absent,
            haunted: false,
            version: 0,
        });
        index
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn set(&mut self, index: usize, state: State) {
        let entry = &mut self.entries[index];
        entry.version += 1;
        entry.haunted |= matches!(state, State::Abandoned | State::Doomed);
        entry.state = state;
    }

    pub fn mark(&self) -> Mark {
        Mark(self.entries.iter().map(|entry| entry.version).collect())
    }

    /// Judges the answer to a lookup of `handle` that began at `mark` and ends now.
    pub fn judge(
        &self,
        mark: &Mark,
        handle: &str,
        limit: usize,
        answer: &Answer,
    ) -> Result<(), String> {
        let is_found = |entry: &Entry| {
            answer
                .addresses
                .iter()
                .any(|found| found.address == entry.address && found.domain.ends_with(entry.leaf))
        };
        let own = |entry: &&Entry| entry.handle == handle;
        if self
            .entries
            .iter()
            .filter(own)
            .filter(|entry| is_found(entry))
            .count()
            != answer.addresses.len()
        {
            return Err(format!(
                "an address of {handle} is returned twice, or was never inserted"
            ));
        }
        let claims_to_be_all = answer.addresses.len() < limit && answer.unreachable.is_empty();
        let steady = self
            .entries
            .iter()
            .zip(&mark.0)
            .filter(|(entry, version)| entry.version == **version);
        for entry in steady.map(|(entry, _)| entry).filter(own) {
            if is_found(entry) && matches!(entry.state, State::Absent | State::Disabled) {
                return Err(format!(
                    "returned after it was acknowledged as {:?}: {entry}",
                    entry.state
                ));
            }
            if !is_found(entry) && claims_to_be_all && entry.must_exist(Instant::now()) {
                return Err(format!("a live address is missing: {entry}"));
            }
        }
        Ok(())
    }
}
