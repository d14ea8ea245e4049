//! The copies of a document at one server: what is known of each, where its body is, and where requests find them.
//!
//! Nothing here decides anything. The `replica` does, and the `pool` keeps them on disk.

mod checksums;
mod content;
mod fetched;
mod file;
mod flow;
mod memory;
mod published;
mod record;
mod slices;
mod stored;

pub(crate) use checksums::{Checksums, Damage};
pub(crate) use content::{Content, Readable, Unopened};
pub(crate) use fetched::{Fetched, Incoming, Obtained};
pub(crate) use file::{Check, FileBody, OpenBody};
pub(crate) use flow::{Flow, Spool};
pub(crate) use memory::{MAX_RESIDENT, MAX_RESIDENT_BODY, Memory, PEAK_RESIDENT};
pub(crate) use published::{Copies, Hold, Published};
pub(crate) use record::{Digest, DocumentKey, FileId, Grant, MAX_WHOLE, Record};
pub(crate) use slices::{Arrival, OpenRange, Parked, SLICE, Slices};
pub(crate) use stored::StoredCopy;
