//! Tells one version of a file from another without reading it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use worldtree_mesh::WallTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub inode: u64,
    pub length: u64,
    /// In nanoseconds. Tools can set the first back, but not the second.
    pub modified: i128,
    pub changed: i128,
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        let nanos =
            |seconds: i64, nanos: i64| i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
        let (modified, changed) = (
            nanos(file.mtime(), file.mtime_nsec()),
            nanos(file.ctime(), file.ctime_nsec()),
        );
        Self {
            inode: file.ino(),
            length: file.len(),
            modified,
            changed,
        }
    }

    pub fn hash(self) -> u64 {
        let parts = [
            self.inode.into(),
            self.length.into(),
            self.modified,
            self.changed,
        ];
        worldtree_topology::stable_hash(parts.map(i128::to_le_bytes).as_flattened())
    }

    /// The `Last-Modified` of this version, if it has a date that tells it from the version served `before`.
    ///
    /// A client that has one version must not be told that another is not modified. Without a date it asks by `ETag`.
    pub fn date_after(self, before: Option<Self>) -> Option<WallTime> {
        /// Reproducible builds give every version one time from before the web: Nix 1970, zip 1980, npm 1985.
        const YEAR_1990: i128 = 631_152_000;
        let seconds =
            |stamp: Self| [stamp.modified, stamp.changed].map(|time| time / 1_000_000_000);
        let taken = before.map(seconds).unwrap_or_default();
        let date = seconds(self).into_iter().find(|time| !taken.contains(time));
        let date = date.filter(|_| seconds(self)[0] >= YEAR_1990)?;
        u64::try_from(date * 1000).ok().map(WallTime)
    }

    /// For an open file. Renaming another over it touches `changed`, but leaves these bytes whole.
    pub fn has_same_bytes(self, later: Self) -> bool {
        (self.length, self.modified) == (later.length, later.modified)
    }
}
