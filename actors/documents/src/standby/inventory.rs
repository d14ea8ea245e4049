//! Makes the manifest of a server's folders. A file is hashed once for each version, also over a restart.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Mutex;
use worldtree_mesh::Time;

use super::{Manifest, folders};
use crate::body::CHUNK;
use crate::cache::Cache;
use crate::copy::Digest;
use crate::disk::saved;
use crate::source::{Found, Root};
use crate::wire::Position;

/// Making manifests that nobody waits for may take one part in this many of the time.
const SHARE: u32 = 20;
/// The file that holds [`Digests`].
const DIGESTS: &str = "digests";

/// By name, the hash of a file's stamp and the digest that it had then.
type Digests = BTreeMap<String, (u64, Digest)>;

#[derive(Clone)]
pub(crate) struct Listing {
    /// It has every put up to here.
    pub position: Position,
    pub manifest: Arc<Manifest>,
    pub encoded: Bytes,
    pub digest: Digest,
}

#[derive(Default)]
struct State {
    digests: Option<Digests>,
    /// With the monitor's count of looks before it was made.
    last: Option<(Listing, u64)>,
    due: Time,
}

pub(crate) struct Inventory {
    cache: Arc<Cache>,
    state: Mutex<State>,
}

impl Inventory {
    pub fn new(cache: Arc<Cache>) -> Self {
        let state = Mutex::default();
        Self { cache, state }
    }

    /// `position` is the present one. Without `is_exact`, a large folder that keeps changing may be listed as it was.
    pub async fn list(&self, position: Position, is_exact: bool) -> io::Result<Listing> {
        let (state, clock) = (&mut *self.state.lock().await, self.cache.mesh.clock());
        let (began, looks) = (
            clock.now(),
            folders(&self.cache)
                .map(|(_, folder)| folder.watchlist.looks())
                .sum(),
        );
        match &state.last {
            Some((last, before)) if *before == looks => {
                return Ok(Listing {
                    position,
                    ..last.clone()
                });
            }
            Some((last, _)) if !is_exact && began < state.due => return Ok(last.clone()),
            _ => {}
        }
        let (cache, known) = (Arc::clone(&self.cache), state.digests.take());
        let make = move || {
            let path = cache.pool.beside(DIGESTS);
            let known = known
                .or_else(|| saved::load(&path).ok()?)
                .unwrap_or_default();
            let (manifest, digests) = scan(&cache, &known)?;
            if digests != known {
                // Without the file, the next start only has to hash more.
                drop(saved::save(&path, &digests));
            }
            let encoded = Bytes::from(rmp_serde::to_vec(&manifest).map_err(io::Error::other)?);
            let listing = Listing {
                position,
                manifest: Arc::new(manifest),
                digest: Digest::of(&encoded),
                encoded,
            };
            Ok((listing, digests))
        };
        let (listing, digests) = self.cache.pool.disk.blocking(make).await?;
        *state = State {
            digests: Some(digests),
            last: Some((listing.clone(), looks)),
            due: began + clock.now().since(began) * SHARE,
        };
        Ok(listing)
    }
}

/// Blocks.
fn scan(cache: &Cache, known: &Digests) -> io::Result<(Manifest, Digests)> {
    let (mut manifest, mut digests) = (Manifest::new(), Digests::new());
    for (mount, folder) in folders(cache) {
        let root = folder.root();
        let in_root = |error: io::Error| {
            io::Error::new(error.kind(), format!("{}: {error}", root.path.display()))
        };
        for Found { name: file, stamp } in root.scan().map_err(in_root)? {
            let (name, version) = (
                format!("{}{file}", cache.rules.mounts[mount].tag),
                stamp.hash(),
            );
            let digest = match known.get(&name) {
                Some((same, digest)) if *same == version => Ok(Some(*digest)),
                _ => digest_of(&root, &file),
            };
            match digest {
                Ok(None) => {}
                Ok(Some(digest)) => {
                    manifest.insert(name.clone(), (digest, stamp.length));
                    digests.insert(name, (version, digest));
                }
                // It is being written. This matches no copy, so the standby asks for the file itself.
                Err(_) => {
                    manifest.insert(name, (Digest::of(&version.to_le_bytes()), stamp.length));
                }
            }
        }
    }
    Ok((manifest, digests))
}

/// `None` if there is no such file. Blocks.
pub(super) fn digest_of(root: &Root, file: &str) -> io::Result<Option<Digest>> {
    let Some((body, _)) = root.read(file)? else {
        return Ok(None);
    };
    let mut hasher = blake3::Hasher::new();
    for start in (0..body.length).step_by(CHUNK) {
        hasher.update(&body.read(start..body.length.min(start + CHUNK as u64))?);
    }
    Ok(Some(hasher.finalize().into()))
}
