//! A primary's side of its link with one secondary: numbered notices, kept until they are acknowledged. Pure.

use std::collections::VecDeque;

use crate::wire::Notice;

/// The notices that wait for one secondary, by their text. With more, its session ends and it validates every copy.
const MAX_WAITING_BYTES: usize = 16 * 1024 * 1024;
/// The notices in one reply.
const MAX_REPLY_BYTES: usize = 256 * 1024;

fn bytes(notice: &Notice) -> usize {
    match notice {
        Notice::Invalidate(document) | Notice::Push(document, _) => document.len() + 32,
        Notice::Report | Notice::Confirm => 32,
    }
}

pub(super) struct Session {
    pub id: u64,
    /// The number of the last notice that was acknowledged. Numbers go on rising from one session to the next.
    pub acknowledged: u64,
    waiting: VecDeque<Notice>,
    bytes: usize,
}

impl Session {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            acknowledged: 0,
            waiting: VecDeque::new(),
            bytes: 0,
        }
    }

    /// The number of the latest notice.
    pub fn latest(&self) -> u64 {
        self.acknowledged + self.waiting.len() as u64
    }

    pub fn has_news(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// False if there was no room, so that the session must be replaced.
    #[must_use]
    pub fn push(&mut self, notice: Notice) -> bool {
        self.bytes += bytes(&notice);
        self.waiting.push_back(notice);
        self.bytes <= MAX_WAITING_BYTES
    }

    /// Begins a new session, which makes all earlier notices needless.
    pub fn replace(&mut self, id: u64) {
        *self = Self {
            acknowledged: self.latest(),
            waiting: [Notice::Confirm].into(),
            bytes: bytes(&Notice::Confirm),
            id,
        };
    }

    pub fn acknowledge(&mut self, session: u64, applied: u64) {
        while session == self.id
            && self.acknowledged < applied
            && let Some(notice) = self.waiting.pop_front()
        {
            self.bytes -= bytes(&notice);
            self.acknowledged += 1;
        }
    }

    /// The oldest notices that wait.
    pub fn news(&self) -> Vec<Notice> {
        let mut room = MAX_REPLY_BYTES;
        self.waiting
            .iter()
            .take_while(|notice| {
                room.checked_sub(bytes(notice))
                    .map(|left| room = left)
                    .is_some()
            })
            .cloned()
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notices_are_repeated_until_acknowledged_in_their_session() {
        let mut session = Session::new(1);
        assert!(session.push(Notice::Report) && session.push(Notice::Invalidate("/a".into())));
        session.acknowledge(9, 2);
        assert_eq!(session.news().len(), 2);
        session.acknowledge(1, 1);
        session.acknowledge(1, 0);
        assert_eq!(session.news(), [Notice::Invalidate("/a".into())]);
    }

    #[test]
    fn the_queue_of_an_absent_secondary_is_bounded() {
        let mut session = Session::new(1);
        let fitted = (0..).take_while(|_| session.push(Notice::Confirm)).count();
        assert_eq!(
            (fitted, session.news().len()),
            (MAX_WAITING_BYTES / 32, MAX_REPLY_BYTES / 32)
        );
        session.replace(2);
        assert_eq!(
            (session.news().len(), session.latest()),
            (1, fitted as u64 + 2)
        );
    }
}
