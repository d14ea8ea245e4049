//! The durable state of every leaf: its copies, and their handover between hosts.
//!
//! This crate is internal to worldtree and has no stable interface. It knows no service.
//!
//! A *shard* is one partition of one leaf for one role. A *group* of hosts keeps it, each in a
//! *replica*; a group of several runs Raft. A group's members never change. Instead a leaf moves
//! from one *layout* of groups to the next: new groups copy from the old ones, the old ones are
//! sealed, and the new ones take over. That one step covers every edit and every lost disk.
//! A service sees none of this, only a [`Tenure`] that begins and ends.

mod backup;
mod commits;
mod disk;
mod error;
mod host;
mod layout;
mod raft;
mod record;
mod replica;
mod rows;
mod store;

pub use backup::{Attached, Attachments, SnapshotError, SnapshotSummary, verify_snapshot};
pub use commits::Commits;
pub use disk::Disk;
pub use error::StoreError;
pub use host::recover::{Loss, RecoveryError};
pub use host::status::{Handover, ShardState, ShardStatus, Stage};
pub use replica::tenure::{MAX_KEY_BYTES, MAX_QUEUED_BYTES, MAX_WRITE_BYTES, ShardId, Tenure};
pub use rows::{Rows, Write};
pub use store::{Flatten, Options, Store};
