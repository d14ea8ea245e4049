//! Standbys: secondaries that keep all of a site's files, so that they can lead it while the primary is gone.
//!
//! A standby runs a second, hidden server, which is a primary over its own copy of the folders. The other servers
//! follow that when the primary does not answer. It takes purges, and no puts, so the files have one history.
//!
//! The standby compares its [`Manifest`] with the primary's each second, and fetches what differs. A put does not
//! wait for that: the primary names the file and its [`Position`](crate::wire::Position), and answers its client once
//! a standby has every put up to there. A standby always fetches a file as it is at that moment, one update at a
//! time, so a late message cannot bring an old version back.

mod inventory;
mod mirror;
mod original;
mod promotion;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use inventory::Inventory;
pub(crate) use mirror::Mirror;
pub(crate) use original::Original;
pub(crate) use promotion::{report_set_aside, set_files_aside, take_over_files};

use crate::cache::Cache;
use crate::copy::Digest;
use crate::rules::Mount;
use crate::source::{Folder, Source};

/// The digest and the length of each file. Its name is its mount's tag, and then its path in the folder.
pub(crate) type Manifest = BTreeMap<String, (Digest, u64)>;

/// The places in a server's folder that belong to its being a standby.
#[derive(Clone)]
pub(crate) struct Layout(pub PathBuf);

impl Layout {
    fn files(&self) -> PathBuf {
        self.0.join("files")
    }

    /// The copy of one mount's folder.
    pub fn folder(&self, mount: &Mount) -> PathBuf {
        self.files()
            .join(mount.tag.strip_prefix('#').unwrap_or("root"))
    }

    /// It is among the files, and so is lost or set aside with them.
    fn position(&self) -> PathBuf {
        self.files().join("position")
    }

    /// What may be the last copy of a file is moved here, and never deleted.
    fn set_aside(&self) -> PathBuf {
        self.0.join("set-aside")
    }
}

/// A cache's folders, each with the index of its mount.
pub(crate) fn folders(cache: &Cache) -> impl Iterator<Item = (usize, &Arc<Folder>)> {
    let sources = cache.sources.iter().enumerate();
    sources.filter_map(|(mount, source)| match source {
        Source::Folder(folder) => Some((mount, folder)),
        _ => None,
    })
}

/// The mount, the folder and the file that a manifest's name stands for.
pub(crate) fn find<'a>(
    cache: &'a Cache,
    name: &'a str,
) -> Option<(usize, &'a Arc<Folder>, &'a str)> {
    let (tag, file) = name.split_at(name.find('/')?);
    let (mount, folder) =
        folders(cache).find(|(mount, _)| cache.rules.mounts[*mount].tag == tag)?;
    crate::source::Root::is_name(file).then_some((mount, folder, file))
}
