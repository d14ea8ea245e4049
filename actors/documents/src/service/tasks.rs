//! Does the tasks that our own hosts hand to one of this host's servers.

use std::io;
use std::sync::Arc;

use worldtree_topology::DomainId;

use super::Documents;
use crate::admin::{AdminError, Reached};
use crate::body::Body;
use crate::copy::Readable;
use crate::naming::NameError;
use crate::primary::{Event, Files, Primary};
use crate::purge::Purge;
use crate::source::Source;
use crate::standby::find;
use crate::wire::{Administer, Done, Notice, Position, Task};

type Outcome = Result<(Done, Body), AdminError>;

fn storage(error: io::Error) -> AdminError {
    match error.kind() {
        io::ErrorKind::NotFound => AdminError::NoSuchFile,
        _ => AdminError::Storage(error.to_string()),
    }
}

fn only(done: Done) -> Outcome {
    Ok((done, Body::EMPTY))
}

impl Documents {
    pub(super) async fn carry_out(
        &self,
        Administer { site, leaf, task }: Administer,
        body: Body,
    ) -> Outcome {
        let at = At {
            documents: self,
            site: &site,
            leaf,
        };
        match task {
            Task::Put(document) => at.change(&at.file_of(&document).await?, Some(body)).await,
            Task::Delete(document) => at.change(&at.file_of(&document).await?, None).await,
            Task::WriteFile(name) => at.change(&name, Some(body)).await,
            Task::Purge(purges) => at.purge(purges).await,
            Task::Describe(document) => at.describe(document).await,
            Task::ListPurges => only(Done::Purges(
                at.leader().await?.server.cache.purges.load().asked_for(),
            )),
            Task::ListFiles { known, is_exact } => {
                let leader = at.leader().await?;
                let listing = leader
                    .inventory
                    .list(position(&leader)?, is_exact)
                    .await
                    .map_err(storage)?;
                let body = if known == Some(listing.digest) {
                    Body::EMPTY
                } else {
                    Body::Full(listing.encoded)
                };
                Ok((Done::Files(listing.position, listing.digest), body))
            }
            Task::ReadFile(name) => at.read(&name).await,
            Task::Replicate(position, names) => match &at.leader().await?.files {
                Files::Mirror(mirror) => mirror
                    .replicate(position, &names)
                    .await
                    .and(only(Done::Finished)),
                Files::Original(_) => Err(AdminError::PrimaryUnreachable),
            },
            Task::ReadLog(answering) => Ok((Done::Finished, at.read_log(answering).await?)),
            Task::FollowLog => {
                let server = self
                    .servers()
                    .at(&site, leaf)
                    .ok_or(AdminError::PrimaryUnreachable)?;
                Ok((Done::Finished, server.log.follow()))
            }
        }
    }
}

/// A standby has none until it has had all files.
fn position(leader: &Primary) -> Result<Position, AdminError> {
    match &leader.files {
        Files::Original(original) => Ok(original.position()),
        Files::Mirror(mirror) => mirror.position().ok_or(AdminError::PrimaryUnreachable),
    }
}

/// The server that a task is for.
struct At<'a> {
    documents: &'a Documents,
    site: &'a str,
    leaf: DomainId,
}

impl At<'_> {
    /// It is asked for again after each long step, since an edit may have replaced it.
    async fn leader(&self) -> Result<Arc<Primary>, AdminError> {
        let leader = self.documents.servers().leader(self.site, self.leaf);
        let leader = leader.ok_or(AdminError::PrimaryUnreachable)?;
        leader.server.cache.until_ready().await;
        Ok(leader)
    }

    /// Sends every secondary a notice, and waits until they have it and all before it.
    async fn confirm(&self, notice: Notice) -> Result<Reached, AdminError> {
        let leader = self.leader().await?;
        let unreachable = leader.ask(|reply| Event::Confirm(notice, reply)).await;
        let mut unreachable = unreachable.ok_or(AdminError::PrimaryUnreachable)?;
        if !leader.server.is_primary() {
            unreachable.insert(0, leader.server.site().primary);
        }
        Ok(Reached { unreachable })
    }

    /// The name that a document's file has in a manifest.
    async fn file_of(&self, document: &str) -> Result<String, AdminError> {
        let cache = Arc::clone(&self.leader().await?.server.cache);
        match cache.source(document) {
            _ if !cache.rules.accepts(document) => Err(NameError::NotServed.into()),
            Source::Folder(folder) => Ok(format!(
                "{}{}",
                cache.rules.mount(document).tag,
                folder.file_of(document)
            )),
            _ => Err(AdminError::NotAFolder),
        }
    }

    /// Writes a file, or without a body deletes it.
    async fn change(&self, name: &str, body: Option<Body>) -> Outcome {
        let leader = self.leader().await?;
        let (_, folder, file) = find(&leader.server.cache, name).ok_or(AdminError::NotAFolder)?;
        let Files::Original(original) = &leader.files else {
            return Err(AdminError::PrimaryUnreachable);
        };
        original.check_standbys()?;
        match body {
            Some(body) => folder.root().put(file, body, None).await?,
            None => folder.root().delete(file).await?,
        }
        let leader = self.leader().await?;
        let (cache, Files::Original(original)) = (&leader.server.cache, &leader.files) else {
            return Err(AdminError::PrimaryUnreachable);
        };
        // A successor may serve another folder.
        let found = find(cache, name).filter(|(_, now, _)| now.root().path == folder.root().path);
        let (mount, ..) = found.ok_or(AdminError::PrimaryUnreachable)?;
        cache.look_at(mount, file).await.map_err(storage)?;
        original.replicate(name.to_owned()).await?;
        only(Done::Reached(self.confirm(Notice::Confirm).await?))
    }

    async fn purge(&self, purges: Vec<Purge>) -> Outcome {
        let leader = self.leader().await?;
        let cache = &leader.server.cache;
        let before = cache.purges.load().mark();
        for purge in purges {
            cache
                .purges
                .add(purge, cache.mesh.random())
                .await
                .map_err(storage)?;
        }
        // A standby's two servers share their purges, and the one that clients see has the copies.
        let server = self.documents.servers().at(self.site, self.leaf);
        server.inspect(|server| server.cache.drop_purged(before));
        // A successor may have read the purges before these were saved.
        if !Arc::ptr_eq(&leader, &self.leader().await?) {
            return Err(AdminError::PrimaryUnreachable);
        }
        only(Done::Reached(self.confirm(Notice::Confirm).await?))
    }

    async fn describe(&self, document: Arc<str>) -> Outcome {
        self.confirm(Notice::Report).await?;
        let leader = self.leader().await?;
        let cache = &leader.server.cache;
        if let Source::Folder(folder) = cache.source(&document) {
            let (root, file) = (folder.root(), folder.file_of(&document).to_owned());
            let stamp = cache.pool.disk.blocking(move || Ok(root.stamp(&file)));
            stamp
                .await
                .map_err(storage)?
                .ok_or(AdminError::NoSuchFile)?;
        }
        let description = leader.ask(|reply| Event::Describe(document, reply)).await;
        only(Done::Described(
            description.ok_or(AdminError::PrimaryUnreachable)?,
        ))
    }

    async fn read(&self, name: &str) -> Outcome {
        let leader = self.leader().await?;
        let (lineage, cache) = (position(&leader)?.lineage, &leader.server.cache);
        let (_, folder, file) = find(cache, name).ok_or(AdminError::NotAFolder)?;
        let (root, file) = (folder.root(), file.to_owned());
        let found = cache.pool.disk.blocking(move || root.read(&file)).await;
        let (body, modified) = found.map_err(storage)?.unzip();
        let body = body.map_or(Body::EMPTY, |file| Readable::from(file).into_body());
        Ok((Done::File { lineage, modified }, body))
    }

    /// A secondary gives its own requests, and the primary those of every server that is not `answering` itself.
    async fn read_log(&self, answering: Vec<DomainId>) -> Result<Body, AdminError> {
        let server = self.documents.servers().at(self.site, self.leaf);
        let (server, own) = (server.ok_or(AdminError::PrimaryUnreachable)?, self.leaf);
        server.cache.until_ready().await;
        let is_primary = server.is_primary();
        if is_primary && answering.len() < server.site().secondaries.len() {
            self.confirm(Notice::Report).await?;
        }
        let is_wanted = move |leaf: Option<DomainId>| match is_primary {
            true => leaf.is_none_or(|leaf| !answering.contains(&leaf)),
            false => leaf == Some(own),
        };
        server.log.read(is_wanted).await.map_err(storage)
    }
}
