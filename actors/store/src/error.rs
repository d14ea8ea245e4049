//! What can go wrong with the store.

use std::path::PathBuf;

/// Why the store could not open, read or write.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the data directory {} is in use by another process; stop that process, or choose another directory with --data", .0.display())]
    InUse(PathBuf),
    #[error(
        "{what} has format {found}, and this version reads formats up to {known}; run a newer worldtree"
    )]
    NewerFormat {
        what: String,
        found: u32,
        known: u32,
    },
    #[error(
        "the data directory belongs to host {owner}, which shares its leaves with other hosts; run it with --host {owner}, or choose another directory with --data"
    )]
    OtherHost { owner: String },
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    /// Found at the start, on a host that has nowhere to take a copy from.
    #[error(
        "the store in {} is damaged, and no other host has a copy: {cause}. Nothing was changed. Run with --restore SNAPSHOT, or put back a copy of the whole directory, or move the directory away to start empty",
        directory.display()
    )]
    DamagedStore { directory: PathBuf, cause: String },
    #[error("the disk is full")]
    Full,
    #[error("the disk failed: {0}")]
    Disk(String),
    #[error("the store is closed")]
    Closed,
    /// The write may or may not have been stored.
    #[error("this host no longer serves the partition")]
    Ended,
    #[error("an earlier write failed, and the partition has not been loaded since")]
    NeedsLoad,
    #[error("too many writes are waiting for the disk")]
    Busy,
    #[error("{what} of {bytes} bytes is over the limit of {limit}")]
    TooLarge {
        what: &'static str,
        bytes: usize,
        limit: usize,
    },
    #[error("a key does not start with one of the partition's slots")]
    ForeignKey,
    #[error("leaf {0} cannot be reached")]
    Unreachable(String),
}

impl StoreError {
    pub(crate) fn disk(cause: impl std::fmt::Display) -> Self {
        Self::Disk(cause.to_string())
    }
}
