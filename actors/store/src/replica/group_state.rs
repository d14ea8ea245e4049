//! What a group agrees on besides its rows, and the commands that change either. Pure.

use serde::{Deserialize, Serialize};

use crate::layout::Layout;
use crate::rows::Change;

/// A group only ever moves forward through these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    /// Copying from the groups it will replace.
    #[default]
    Filling,
    Serving,
    /// Replaced. Its rows are final.
    Sealed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupState {
    pub phase: Phase,
    pub tenures: u64,
    /// In a head: the layout whose groups are copying. It can still be given up.
    pub proposal: Option<Layout>,
    /// In a head: the last layout it decided on.
    pub decided: Option<Layout>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Command {
    /// Does nothing. Once it is applied, so is everything before it.
    Barrier,
    Fill(Vec<Change>),
    /// Counts a tenure. The first one ends the filling.
    Begin,
    Write(Vec<Change>),
    Seal,
    Propose(Layout),
    Decide(Layout),
}

impl Command {
    /// About how many bytes of rows it carries.
    pub fn weight(&self) -> usize {
        match self {
            Self::Fill(changes) | Self::Write(changes) => changes.iter().map(Change::weight).sum(),
            _ => 0,
        }
    }
}

impl GroupState {
    /// Returns the changes to the rows, or `None` if the command is refused.
    pub fn apply(&mut self, command: Command) -> Option<Vec<Change>> {
        match (self.phase, command) {
            (Phase::Filling, Command::Fill(changes))
            | (Phase::Serving, Command::Write(changes)) => {
                return Some(changes);
            }
            (_, Command::Barrier) => {}
            (Phase::Filling | Phase::Serving, Command::Begin) => {
                self.phase = Phase::Serving;
                self.tenures += 1;
            }
            (Phase::Serving, Command::Seal) => self.phase = Phase::Sealed,
            (Phase::Serving, Command::Propose(next))
                if self.is_open(&next) && self.proposal.is_none() =>
            {
                self.proposal = Some(next);
            }
            (Phase::Serving, Command::Decide(next)) if self.is_open(&next) => {
                self.proposal = None;
                self.decided = Some(next);
            }
            _ => return None,
        }
        Some(Vec::new())
    }

    fn is_open(&self, next: &Layout) -> bool {
        self.decided
            .as_ref()
            .is_none_or(|decided| decided.epoch < next.epoch)
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::{DomainId, Role};

    use super::*;
    use crate::layout::LeafKey;

    #[test]
    fn rows_change_only_in_the_right_phase() {
        let mut group_state = GroupState::default();
        let accepts = |group_state: &mut GroupState| {
            [Command::Fill(vec![]), Command::Write(vec![])]
                .map(|command| group_state.apply(command).is_some())
        };
        assert_eq!(accepts(&mut group_state), [true, false]);
        group_state.apply(Command::Begin).unwrap();
        assert_eq!(accepts(&mut group_state), [false, true]);
        group_state.apply(Command::Seal).unwrap();
        assert_eq!(accepts(&mut group_state), [false, false]);
        assert_eq!(group_state.apply(Command::Begin), None);
    }

    #[test]
    fn an_epoch_is_decided_once() {
        let next = Layout::unfounded(
            LeafKey {
                role: Role::Registry,
                leaf: DomainId(1),
            },
            0,
        )
        .repeat();
        let mut group_state = GroupState {
            phase: Phase::Serving,
            ..GroupState::default()
        };
        assert!(group_state.apply(Command::Propose(next.clone())).is_some());
        assert!(group_state.apply(Command::Propose(next.clone())).is_none());
        assert!(group_state.apply(Command::Decide(next.clone())).is_some());
        assert!(group_state.apply(Command::Decide(next.clone())).is_none());
        assert!(group_state.apply(Command::Propose(next.repeat())).is_some());
    }
}
