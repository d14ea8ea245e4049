//! What is saved with a copy's body, and the names under which it is.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_caching::{Fields, Selector};
use worldtree_mesh::WallTime;
use worldtree_policies::PolicyId;
use worldtree_topology::Caching;

use crate::purge::Mark;

/// The largest body that is ever handled in one piece: compressed, checked ahead, or borrowed from another secondary.
/// Larger ones are kept in slices where their source allows it.
pub(crate) const MAX_WHOLE: u64 = 16 * 1024 * 1024;

/// Stands for a document's name. Clients choose names, so the hash is one in which they cannot find collisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DocumentKey(pub u64, pub u64);

impl DocumentKey {
    pub fn of(document: &str) -> Self {
        let hash = blake3::hash(document.as_bytes());
        let (words, _) = hash.as_bytes().as_chunks();
        Self(u64::from_be_bytes(words[0]), u64::from_be_bytes(words[1]))
    }
}

/// Tells the files of one document apart. No number is used twice in a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileId(pub u64);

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

/// Version 0.1 names no rules. It knew only these.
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
    /// When the source last gave or confirmed it, and its age then.
    pub checked: WallTime,
    pub age: Duration,
    /// Unknown while the body arrives, and for a primary's large files.
    pub digest: Option<Digest>,
    /// Those of a large body, while the record is on disk. In memory its content has them.
    #[serde(default)]
    pub checksums: Bytes,
    /// The length of a body that is kept in slices, and so is not in this file.
    #[serde(default)]
    pub sliced: Option<u64>,
}
