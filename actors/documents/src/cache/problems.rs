//! What keeps a server from doing what its operator expects, in words for `status`.

use std::time::Duration;

use parking_lot::Mutex;
use worldtree_caching::Unstored;

use super::Cache;
use crate::source::Source;

/// So many refusals make a pattern. The first may be a page whose images are about to be cached.
const MIN_REFUSALS: u32 = 3;
/// Damage mends itself, so it is listed only for long enough to be noticed.
const DAMAGE_LISTED: Duration = Duration::from_secs(24 * 3600);

/// The good responses since the last one that was stored, which only the origin's silence kept from being shared.
#[derive(Default)]
pub(super) struct Refusals(Mutex<Option<(u32, Unstored)>>);

impl Refusals {
    pub fn note(&self, reason: Unstored) {
        if let Unstored::NoLifetime | Unstored::Cookie | Unstored::SetCookie = reason {
            let mut seen = self.0.lock();
            *seen = Some((seen.map_or(1, |(count, _)| count.saturating_add(1)), reason));
        }
    }

    pub fn clear(&self) {
        *self.0.lock() = None;
    }

    fn advice(&self) -> Option<String> {
        let (_, reason) = self.0.lock().filter(|(count, _)| *count >= MIN_REFUSALS)?;
        let cause = match reason {
            Unstored::NoLifetime => {
                "its origin states no lifetime. Have it send `Cache-Control: max-age`, or set `cache: {for: 10m}` for the paths that are the same for everyone"
            }
            Unstored::Cookie => {
                "requests have cookies and its origin does not say `Cache-Control: public`. Have it say so, or set `cache: {for: 10m}` for the paths that are the same for everyone"
            }
            _ => {
                "its origin sets cookies and does not say `Cache-Control: public`. Have it say so for the responses that are the same for everyone"
            }
        };
        Some(format!(
            "caches nothing, because {cause}; `cache: off` says that this is meant"
        ))
    }
}

impl Cache {
    /// Whether the folder that is the site's own source is missing.
    pub fn lacks_root(&self) -> bool {
        matches!(&self.sources[0], Source::Folder(folder) if folder.watchlist.lacks_root())
    }

    /// Each continues "The primary in london". It does not touch the disk.
    pub fn problems(&self) -> Vec<String> {
        let lacks_root = |source: &Source| match source {
            Source::Folder(folder) if folder.watchlist.lacks_root() => Some(format!(
                "serves nothing, because its `root` {} is not a folder on this host",
                folder.root().path.display()
            )),
            _ => None,
        };
        let asks_origins = (self.sources.iter()).all(|source| matches!(source, Source::Origin(_)));
        let advice = (asks_origins && self.pool.usage().0 == 0).then(|| self.refusals.advice());
        let now = self.mesh.clock().now();
        let damage = (self.pool.damage.found())
            .filter(|(_, last)| now.since(*last) < DAMAGE_LISTED)
            .map(|(count, _)| {
                format!("has dropped damaged files, {count} so far, and fetches the documents again; check this host's disk")
            });
        let disk = self.pool.volume.is_short().then(|| {
            "keeps no copies and no log, because this host's disk is nearly full and the store comes first".to_owned()
        });
        let others = [advice.flatten(), damage, disk].into_iter().flatten();
        self.sources
            .iter()
            .filter_map(lacks_root)
            .chain(others)
            .collect()
    }
}
