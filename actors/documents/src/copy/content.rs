//! Where a copy's body is, and the forms in which one request reads it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::flow::Reader;
use super::{Check, Checksums, FileBody, Flow, Parked, Slices};
use crate::body::{Body, Chunks};

#[derive(Clone)]
pub(crate) enum Content {
    /// With the file that it is read from once memory is short.
    Memory(Bytes, FileBody),
    File(FileBody),
    Arriving(Arc<Flow>),
    Sliced(Arc<Slices>),
}

/// A body for one reader, which may still turn out to be gone.
pub(crate) enum Unopened {
    Ready(Readable),
    File(FileBody),
    /// With the part that the source is sending already, if this reader's request began the copy.
    Sliced(Arc<Slices>, Option<Parked>),
}

/// A body for one reader, of which a client may be promised the head.
pub(crate) enum Readable {
    Memory(Bytes),
    /// Any range of it can be read.
    Ranged {
        length: u64,
        read: Box<dyn FnMut(Range<u64>) -> Chunks + Send>,
    },
    Arriving(Reader),
    /// Straight from the source.
    Passing(Body),
}

impl Content {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Memory(_, file) | Self::File(file) => Some(file.length),
            Self::Arriving(flow) => flow.length,
            Self::Sliced(slices) => Some(slices.length),
        }
    }

    pub fn checksums(&self) -> Option<&Checksums> {
        match self {
            Self::File(FileBody {
                check: Check::Checksums(checksums),
                ..
            }) => Some(checksums),
            _ => None,
        }
    }

    /// Whether both are the one body that is still being stored.
    pub fn is_same_arrival(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Arriving(one), Self::Arriving(other)) => Arc::ptr_eq(one, other),
            (Self::Sliced(one), Self::Sliced(other)) => Arc::ptr_eq(one, other),
            _ => false,
        }
    }

    /// False if the body is damaged, failed to arrive, or is passing through and its start is gone.
    pub fn is_readable(&self) -> bool {
        match self {
            Self::Arriving(flow) => flow.has_start(),
            _ => !self.checksums().is_some_and(Checksums::is_damaged),
        }
    }

    /// `None` if the start of an arriving body is gone.
    pub fn for_reader(&self) -> Option<Unopened> {
        Some(match self {
            Self::Memory(bytes, _) => Unopened::Ready(Readable::Memory(bytes.clone())),
            Self::File(file) => Unopened::File(file.clone()),
            Self::Arriving(flow) => Unopened::Ready(Readable::Arriving(flow.reader()?)),
            Self::Sliced(slices) => Unopened::Sliced(Arc::clone(slices), None),
        })
    }
}

impl Readable {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Memory(bytes) => Some(bytes.len() as u64),
            Self::Ranged { length, .. } => Some(*length),
            Self::Arriving(reader) => reader.length(),
            Self::Passing(body) => body.length(),
        }
    }

    pub fn into_body(self) -> Body {
        match self {
            Self::Memory(bytes) => Body::Full(bytes),
            Self::Ranged { length, mut read } => Body::chunks(Some(length), read(0..length)),
            Self::Arriving(reader) => Body::chunks(reader.length(), reader.chunks()),
            Self::Passing(body) => body,
        }
    }
}
