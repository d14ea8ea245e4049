//! A large body that is kept in slices, each fetched and evicted by itself.
//!
//! Only the copy's head is validated, invalidated and purged. Its slices are stored under the number of the head's
//! file, which no other fetch of the document gets, so those of two versions cannot meet.

use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::{FileId, Flow};
use crate::body::Chunks;

/// The bytes in each slice but the last. It is part of the pool's format.
pub(crate) const SLICE: u64 = 1024 * 1024;

pub(crate) struct Slices {
    pub length: u64,
    /// The head's file once that is stored, or `None` if it cannot be.
    pub head: SetOnce<Option<FileId>>,
    /// The slices that are on their way in or are being written, by number.
    pub arriving: Mutex<HashMap<u64, Arrival>>,
    /// By the position of their next byte.
    parked: Mutex<HashMap<u64, Weak<tokio::sync::Mutex<Option<OpenRange>>>>>,
}

#[derive(Clone)]
pub(crate) struct Arrival {
    pub flow: Arc<Flow>,
    /// Where the response that brings it waits afterwards.
    pub rest: Parked,
}

/// A response of the source that is under way.
pub(crate) struct OpenRange {
    /// What is still to come.
    pub range: Range<u64>,
    /// The first of that, if it has been taken from `chunks` already.
    pub unread: Bytes,
    pub chunks: Chunks,
}

impl OpenRange {
    pub fn new(range: Range<u64>, chunks: Chunks) -> Self {
        let unread = Bytes::new();
        Self {
            range,
            unread,
            chunks,
        }
    }
}

/// A response that waits at the start of a slice, for as long as a reader holds this. So one request to the source
/// serves a whole download at full speed, and ends when the last reader leaves. It is locked until it gets there.
pub(crate) type Parked = Arc<tokio::sync::Mutex<Option<OpenRange>>>;

impl Slices {
    pub fn new(length: u64) -> Arc<Self> {
        Arc::new(Self {
            length,
            head: SetOnce::new(),
            arriving: Mutex::default(),
            parked: Mutex::default(),
        })
    }

    /// The bytes of one slice.
    pub fn bounds(&self, number: u64) -> Range<u64> {
        let start = number.saturating_mul(SLICE).min(self.length);
        start..start.saturating_add(SLICE).min(self.length)
    }

    pub fn park(&self, position: u64, open: Option<OpenRange>) -> Parked {
        let (parked, mut all) = (Parked::new(open.into()), self.parked.lock());
        all.retain(|_, other| other.strong_count() > 0);
        all.insert(position, Arc::downgrade(&parked));
        parked
    }

    /// The response that waits at `position`, for one taker.
    pub fn unpark(&self, position: u64) -> Option<Parked> {
        self.parked.lock().remove(&position)?.upgrade()
    }
}
