//! One stored response: what is known about it, and where its body is.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;
use worldtree_topology::Caching;

use super::flow::{Flow, Reader};
use crate::files::{Check, OpenBody, Stamp, blocking};
use crate::http::{Fields, Rules, Selector, header};
use crate::message::Body;
use crate::policy::{Action, CopyAge, PolicyId};
use crate::pool::{Checksums, FileId};
use crate::purge::{Mark, Purges};

/// A loaded replica keeps a body up to this size in memory. Larger ones are read for each request.
pub(crate) const MAX_RESIDENT_BODY: u64 = 1024 * 1024;

/// The BLAKE3 hash of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest([u8; 32]);

impl Digest {
    pub fn of(body: &[u8]) -> Self {
        blake3::hash(body).into()
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

/// The terms on which a server may keep a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub policy: PolicyId,
    /// The period in which the primary will tell of changes. In any other, the copy must be validated.
    pub session: u64,
    pub purges: Mark,
    /// The rules under which the primary took the response to be for everyone.
    #[serde(default = "before_the_cache_key")]
    pub cache: Caching,
}

/// Version 0.1 names no rules, on disk or in its mail. It knew only these.
fn before_the_cache_key() -> Caching {
    Caching::Standard
}

/// The part of a copy that is saved with its body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub document: Arc<str>,
    pub status: u16,
    pub fields: Fields,
    pub selector: Selector,
    pub grant: Grant,
    /// When the next server last gave or confirmed it, and its age then.
    pub checked: WallTime,
    pub age: Duration,
    /// Unknown while the body arrives, and for a primary's large files.
    pub digest: Option<Digest>,
    /// Those of a large body, while the record is on disk. In memory its [`Content`] has them.
    #[serde(default)]
    pub checksums: Bytes,
}

#[derive(Clone)]
pub(crate) enum Content {
    Memory(Bytes),
    /// A file of the pool, or of the site's folder.
    File {
        path: Arc<PathBuf>,
        length: u64,
        check: Check,
    },
    Arriving(Arc<Flow>),
}

/// A body, ready for one reader.
pub(crate) enum Source {
    Memory(Bytes),
    File(OpenBody),
    /// A file that is still to be opened.
    Closed(Content),
    Arriving(Reader),
    /// Straight from the next server.
    Passing(Body),
}

impl Content {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Memory(bytes) => Some(bytes.len() as u64),
            Self::File { length, .. } => Some(*length),
            Self::Arriving(flow) => flow.length,
        }
    }

    pub fn checksums(&self) -> Option<&Checksums> {
        match self {
            Self::File {
                check: Check::Checksums(checksums),
                ..
            } => Some(checksums),
            _ => None,
        }
    }

    /// False if the body is damaged, failed to arrive, or is passing through and its start is gone.
    pub fn is_readable(&self) -> bool {
        match self {
            Self::Arriving(flow) => flow.has_start(),
            _ => !self.checksums().is_some_and(Checksums::is_damaged),
        }
    }

    /// `None` unless it is readable.
    pub fn source(&self) -> Option<Source> {
        match self {
            Self::Memory(bytes) => Some(Source::Memory(bytes.clone())),
            Self::File { .. } => Some(Source::Closed(self.clone())),
            Self::Arriving(flow) => flow.reader().map(Source::Arriving),
        }
    }
}

impl Source {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Memory(bytes) => Some(bytes.len() as u64),
            Self::File(body) => Some(body.length),
            Self::Closed(content) => content.length(),
            Self::Arriving(reader) => reader.length(),
            Self::Passing(body) => body.length(),
        }
    }

    /// Opens a file before anything is promised to a client. Fails if it is gone or is another version.
    pub async fn opened(self) -> io::Result<Self> {
        let Self::Closed(Content::File {
            path,
            length,
            check,
        }) = self
        else {
            return Ok(self);
        };
        blocking(move || {
            let file = File::open(&*path)?;
            let found = file.metadata()?;
            if found.len() < length
                || matches!(check, Check::Stamp(stamp) if stamp != Stamp::of(&found))
            {
                return Err(io::ErrorKind::NotFound.into());
            }
            Ok(Self::File(OpenBody {
                file: Arc::new(file),
                length,
                check,
            }))
        })
        .await
    }

    pub fn into_body(self) -> Body {
        let length = self.length();
        match self {
            Self::Memory(bytes) => Body::Full(bytes),
            Self::File(body) => Body::Stream {
                length,
                chunks: body.clone().chunks(0..body.length),
            },
            Self::Closed(_) => {
                use futures::{FutureExt, StreamExt, TryFutureExt};
                let chunks = self
                    .opened()
                    .map_ok(|open| open.into_body().into_chunks())
                    .boxed()
                    .try_flatten_stream();
                Body::Stream {
                    length,
                    chunks: chunks.boxed(),
                }
            }
            Self::Arriving(reader) => Body::Stream {
                length,
                chunks: reader.chunks(),
            },
            Self::Passing(body) => body,
        }
    }
}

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
        self.record
            .grant
            .policy
            .ask(|policy| policy.on_request(age))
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
        let body = if let Content::Memory(bytes) = &self.content {
            bytes.len()
        } else {
            0
        };
        (self.record.document.len() + fields + body) as u64
    }
}
