//! Works out what a snapshot would change, and makes those changes.
//!
//! Only the rows of leaves are replaced. Tokens, certificates, purges and files are added to what is
//! there, so that step can be repeated, and comes first.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::time::Duration;

use futures::SinkExt;
use futures::channel::mpsc;
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::{AsyncSeekExt, BufReader};
use utoipa::ToSchema;
use worldtree_documents::{AdminError, Body};
use worldtree_mesh::Backoff;
use worldtree_store::{Attachments, SnapshotError};
use worldtree_topology::Topology;

use super::contents::SiteContents;
use super::{Contents, Error, Item, Snapshot, Snapshots, of_site};
use crate::security::tokens::TokenSet;

/// A standby needs a moment to take up a folder that has just been made.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));
const ATTEMPTS: usize = 15;

/// What a restore changes.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Changes {
    /// The leaves whose addresses and tuples are replaced.
    pub leaves: BTreeSet<String>,
    pub sites: Vec<SiteChanges>,
    /// The sites that the topology lacks. What the snapshot has of them is left out.
    pub unknown_sites: Vec<String>,
    /// The sites that get the snapshot's certificate, unless they have a later one.
    pub certificates: Vec<String>,
    /// The identities that gain a token.
    pub tokens_added: BTreeSet<String>,
    /// Those that lose one, because the snapshot has its revocation.
    pub tokens_revoked: BTreeSet<String>,
    /// Whether the snapshot has another topology than the one in force, which stays.
    pub topology_differs: bool,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct SiteChanges {
    pub site: String,
    /// The files that are missing, and are written.
    pub added: BTreeSet<String>,
    /// Those that differ, and are overwritten.
    pub replaced: BTreeSet<String>,
    /// Those that differ, and stay as they are.
    pub kept: BTreeSet<String>,
    /// Those of a folder that the site no longer has.
    pub left_out: BTreeSet<String>,
    /// How many purges are made again.
    pub purges: usize,
}

async fn from_start(file: &mut File) -> io::Result<BufReader<&mut File>> {
    file.rewind().await?;
    Ok(BufReader::new(file))
}

impl Snapshots {
    /// It fails as the restore would, and changes nothing.
    pub(crate) async fn plan(
        &self,
        file: &mut File,
        contents: &Contents,
        replace_files: bool,
    ) -> Result<Changes, Error> {
        let leaves = self.store.plan_restore(from_start(file).await?).await?;
        let additions = self.plan_additions(contents, replace_files).await?;
        Ok(Changes {
            leaves,
            ..additions
        })
    }

    pub(crate) async fn restore(
        &self,
        file: &mut File,
        contents: &Contents,
        changes: &Changes,
    ) -> Result<(), Error> {
        let added = self.add(file, contents, changes).await;
        added.map_err(|cause| Error::BrokeOff(cause.into()))?;
        match self.store.restore(from_start(file).await?).await {
            Ok(_) => Ok(()),
            Err(error @ SnapshotError::BrokeOff(_)) => Err(error.into()),
            Err(error) => Err(Error::BrokeOff(Box::new(error.into()))),
        }
    }

    /// For a cluster that has never served; any other gives `None`, and `open` is not called.
    /// The rows come last, so after a crash the cluster is still new, and all is done again.
    pub(crate) async fn restore_if_new(
        &self,
        open: impl AsyncFnOnce() -> io::Result<File>,
    ) -> Result<Option<(Snapshot, Changes)>, Error> {
        let mut outcome = None;
        let add_the_rest = async || {
            let mut file = open().await?;
            let added = self.add_to_new_cluster(&mut file).await;
            if outcome.insert(added).is_err() {
                return Err(io::ErrorKind::Other.into());
            }
            file.rewind().await?;
            Ok(BufReader::new(file))
        };
        let rows = self.store.restore_if_new(add_the_rest).await;
        let outcome = outcome.transpose()?;
        rows?;
        Ok(outcome)
    }

    async fn add_to_new_cluster(&self, file: &mut File) -> Result<(Snapshot, Changes), Error> {
        let contents = Contents::read(from_start(file).await?).await?;
        let changes = patiently(async || self.plan_additions(&contents, false).await).await?;
        self.add(file, &contents, &changes).await?;
        Ok((contents.summary(), changes))
    }

    async fn plan_additions(
        &self,
        contents: &Contents,
        replace_files: bool,
    ) -> Result<Changes, Error> {
        let topology = self.documents.mesh().view().topology.clone();
        let site = |name: &str| topology.site(name).filter(|site| site.name == name);
        let is_in_force =
            |text| Topology::parse(text).is_ok_and(|it| it.fingerprint() == topology.fingerprint());
        let (before, after) = self.tokens_with(&contents.tokens);
        let certified = contents.certificates.iter().flat_map(|(_, sites)| sites);
        let mut changes = Changes {
            certificates: Vec::from_iter(
                certified
                    .filter(|name| site(name).is_some_and(|site| site.auto_tls))
                    .cloned(),
            ),
            tokens_added: after.identities_beyond(&before),
            tokens_revoked: before.identities_beyond(&after),
            topology_differs: contents
                .topology
                .as_deref()
                .is_some_and(|text| !is_in_force(text)),
            ..Changes::default()
        };
        for (name, saved) in &contents.sites {
            if site(name).is_none() {
                changes.unknown_sites.push(name.clone());
            } else if !saved.files.is_empty() || !saved.purges.is_empty() {
                let planned = self.plan_site(name, saved, replace_files).await;
                changes.sites.push(planned.map_err(of_site(name))?);
            }
        }
        Ok(changes)
    }

    async fn plan_site(
        &self,
        site: &str,
        saved: &SiteContents,
        replace_files: bool,
    ) -> Result<SiteChanges, AdminError> {
        let present = self.documents.files(site).await?;
        let present: HashMap<_, _> = present.iter().map(|file| (&file.name, file)).collect();
        let mut changes = SiteChanges {
            site: site.to_owned(),
            purges: saved.purges.len(),
            ..SiteChanges::default()
        };
        for (name, hash) in &saved.files {
            let list = match present.get(name) {
                Some(file) if file.has_hash(*hash) => continue,
                Some(_) if replace_files => &mut changes.replaced,
                Some(_) => &mut changes.kept,
                None if self.documents.has_folder_for(site, name) => &mut changes.added,
                None => &mut changes.left_out,
            };
            list.insert(name.clone());
        }
        Ok(changes)
    }

    /// The tokens in force, without `saved` and with them.
    fn tokens_with(&self, saved: &TokenSet) -> (TokenSet, TokenSet) {
        let before = TokenSet::clone(&self.tokens.known());
        let mut after = before.clone();
        after.merge(saved);
        (before, after)
    }

    async fn add(
        &self,
        file: &mut File,
        contents: &Contents,
        changes: &Changes,
    ) -> Result<(), Error> {
        self.tokens.hear(&contents.tokens);
        if let Some((export, _)) = &contents.certificates {
            self.acme.import(export).await?;
        }
        self.write_files(file, changes).await?;
        for SiteChanges { site, .. } in changes.sites.iter().filter(|site| site.purges > 0) {
            let purges = contents.sites[site].purges.clone();
            (self.documents.repeat_purges(site, purges).await).map_err(of_site(site))?;
        }
        // The host takes them in at its next look.
        let mut pauses = PAUSES;
        while matches!(self.tokens_with(&contents.tokens), (before, after) if before != after) {
            tokio::time::sleep(pauses.next_pause()).await;
        }
        Ok(())
    }

    async fn write_files(&self, file: &mut File, changes: &Changes) -> Result<(), Error> {
        let written = changes.sites.iter().flat_map(|it| {
            let names = it.added.iter().chain(&it.replaced);
            names.map(|name| {
                Item::File {
                    site: &it.site,
                    name,
                }
                .name()
            })
        });
        let missing = &mut BTreeSet::from_iter(written);
        patiently(async || {
            let mut attachments = Attachments::open(from_start(file).await?).await?;
            while !missing.is_empty()
                && let Some(item) = attachments.next_name().await?
            {
                if let Some(Item::File { site, name }) =
                    Item::named(&item).filter(|_| missing.contains(&item))
                {
                    self.write_file(site, name, &mut attachments).await?;
                    missing.remove(&item);
                }
            }
            Ok(())
        })
        .await
    }

    async fn write_file(
        &self,
        site: &str,
        name: &str,
        attachments: &mut Attachments<BufReader<&mut File>>,
    ) -> Result<(), Error> {
        let (mut sender, pieces) = mpsc::channel(1);
        let feed = async move {
            // An error goes into the body, so that no part of a file is stored as the whole.
            while let Some(piece) = attachments.next_bytes().await.transpose() {
                let is_last = piece.is_err();
                if sender.send(piece.map_err(io::Error::other)).await.is_err() || is_last {
                    break;
                }
            }
        };
        let write = self
            .documents
            .write_file(site, name, Body::chunks(None, pieces));
        let ((), written) = tokio::join!(feed, write);
        written.map(drop).map_err(of_site(site))
    }
}

/// Tries again while a site's servers are still finding each other.
async fn patiently<T>(mut work: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    use AdminError::{NoStandby, NotReplicated, PrimaryUnreachable};
    let mut pauses = PAUSES;
    for _ in 1..ATTEMPTS {
        match work().await {
            Err(Error::Site {
                cause: NoStandby | NotReplicated | PrimaryUnreachable,
                ..
            }) => {
                tokio::time::sleep(pauses.next_pause()).await;
            }
            outcome => return outcome,
        }
    }
    work().await
}
