//! One stored response, and what follows from its record.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::header;
use worldtree_caching::Rules;
use worldtree_mesh::WallTime;
use worldtree_policies::{Action, CopyAge};

use super::{Content, FileId, Grant, Record};
use crate::purge::{Mark, Purges};

/// Immutable, so that any thread can answer from it.
pub(crate) struct StoredCopy {
    pub record: Record,
    pub rules: Rules,
    pub content: Content,
    /// The pool's file that holds it.
    pub file: Option<FileId>,
    /// Its record is newer than the one in that file.
    pub unsaved: bool,
    modified: WallTime,
    /// The number of purges that it is known to have survived.
    survived: AtomicU64,
}

impl StoredCopy {
    pub fn new(record: Record, rules: Rules, content: Content, file: Option<FileId>) -> Self {
        let modified = record
            .fields
            .date(header::LAST_MODIFIED)
            .unwrap_or(record.checked);
        let survived = AtomicU64::new(record.grant.purges.count);
        Self {
            record,
            rules,
            content,
            file,
            unsaved: false,
            modified,
            survived,
        }
    }

    /// The same copy with its body in another place.
    pub fn moved_to(&self, content: Content, file: Option<FileId>) -> Self {
        Self {
            unsaved: self.unsaved,
            survived: self.mark().count.into(),
            ..Self::new(self.record.clone(), self.rules, content, file)
        }
    }

    pub fn age(&self, now: WallTime) -> Duration {
        self.record
            .age
            .saturating_add(now.since(self.record.checked))
    }

    /// When it can no longer be served without asking. Never, for a file of a folder.
    pub fn expires(&self) -> Option<WallTime> {
        let usable = (self.rules.lifetime).saturating_add(self.rules.stale_while_revalidate);
        let left = u64::try_from(usable.saturating_sub(self.record.age).as_millis()).ok()?;
        self.record.checked.0.checked_add(left).map(WallTime)
    }

    pub fn modified(&self) -> WallTime {
        self.modified
    }

    /// What its policy says about using it now.
    pub fn action(&self, now: WallTime) -> Action {
        /// A check that seems to lie further ahead than this shows that the clock was set back.
        const CLOCK_SLACK: Duration = Duration::from_secs(1);
        let checked = self.record.checked;
        if checked.since(now) > CLOCK_SLACK {
            return Action::Validate;
        }
        let age = CopyAge {
            since_check: now.since(checked),
            unchanged_at_check: checked.since(self.modified),
        };
        self.record.grant.policy.on_request(age)
    }

    /// The last purge that it is known to have survived.
    pub fn mark(&self) -> Mark {
        Mark {
            count: self.survived.load(Ordering::Relaxed),
            ..self.record.grant.purges
        }
    }

    pub fn survives(&self, purges: &Purges) -> bool {
        let mark = self.mark();
        if mark == purges.mark() {
            return true;
        }
        let spared = purges.spare(mark, &self.record.document, &self.record.fields);
        if spared {
            self.survived
                .fetch_max(purges.mark().count, Ordering::Relaxed);
        }
        spared
    }

    /// The record to save when the replica is unloaded, if the saved one is out of date.
    pub fn record_to_save(&self) -> Option<Record> {
        let grant = Grant {
            purges: self.mark(),
            ..self.record.grant
        };
        (self.unsaved || grant != self.record.grant).then(|| Record {
            grant,
            ..self.record.clone()
        })
    }

    /// About how much memory it takes.
    pub fn resident(&self) -> u64 {
        let fields: usize = self
            .record
            .fields
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        let body = if let Content::Memory(bytes, _) = &self.content {
            bytes.len()
        } else {
            0
        };
        (self.record.document.len() + fields + body) as u64
    }
}
