//! What an administrator does to a site, from any host: put, delete, purge, explain a policy, read the log.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use worldtree_topology::HostName;

use super::Documents;
use super::running::save_purges;
use crate::admin::{AdminError, Description, MAX_PUT, Reached};
use crate::body::Body;
use crate::cache::Cache;
use crate::naming::{NameError, Naming};
use crate::primary::{Event, Primary};
use crate::purge::{MAX_PURGE_BYTES, Purge};
use crate::source::{Folder, Source};
use crate::wire::{Administer, Done, Notice, Task, call, host_of};

/// For everything but a put, which takes as long as its upload.
const TIMEOUT: Duration = Duration::from_secs(30);
const PUT_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// A site, and the host of its primary.
struct Target {
    site: String,
    naming: Naming,
    host: HostName,
}

impl Target {
    fn document(&self, path: &str) -> Result<Arc<str>, AdminError> {
        Ok(self.naming.document(path)?.into())
    }
}

impl Documents {
    fn target(&self, site: &str) -> Result<Target, AdminError> {
        let (view, here) = (self.mesh().view(), self.mesh().host());
        let site = view.topology.site(site).ok_or(AdminError::NoSuchSite)?;
        let host = host_of(&view, here, site.primary).ok_or(AdminError::NoSuchSite)?;
        let is_partner = |host| view.topology.host(host).is_some_and(|host| host.partner);
        if host != *here && (is_partner(&host) || is_partner(here)) {
            return Err(AdminError::OtherAdministrator);
        }
        Ok(Target {
            site: site.name.clone(),
            naming: Naming::of(site),
            host,
        })
    }

    async fn administer(
        &self,
        target: &Target,
        task: Task,
        body: Body,
    ) -> Result<(Done, Body), AdminError> {
        let timeout = match task {
            Task::Put(_) => PUT_TIMEOUT,
            _ => TIMEOUT,
        };
        let site = target.site.clone();
        let called = call(self.mesh(), &target.host, Administer { site, task }, body);
        // A refusal too: partners never get this far, so it means that the others have forgotten this host.
        let Ok(Ok((done, body))) = tokio::time::timeout(timeout, called).await else {
            return Err(AdminError::PrimaryUnreachable);
        };
        Ok((done?, body))
    }

    async fn change(&self, target: &Target, task: Task, body: Body) -> Result<Reached, AdminError> {
        match self.administer(target, task, body).await? {
            (Done::Reached(reached), _) => Ok(reached),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }

    /// Writes a file of a folder site. Paths here are written as in a URL.
    pub async fn put(&self, site: &str, path: &str, body: Body) -> Result<Reached, AdminError> {
        let target = self.target(site)?;
        let document = target.document(path)?;
        if body.length().is_some_and(|length| length > MAX_PUT) {
            return Err(AdminError::FileTooLarge);
        }
        self.change(&target, Task::Put(document), body).await
    }

    pub async fn delete(&self, site: &str, path: &str) -> Result<Reached, AdminError> {
        let target = self.target(site)?;
        self.change(&target, Task::Delete(target.document(path)?), Body::EMPTY)
            .await
    }

    pub async fn purge(&self, site: &str, purge: Purge) -> Result<Reached, AdminError> {
        let target = self.target(site)?;
        let purge = match purge {
            Purge::Paths(paths) => Purge::Paths(
                paths
                    .iter()
                    .map(|path| target.naming.document(path).map(String::from))
                    .collect::<Result<BTreeSet<_>, _>>()?,
            ),
            Purge::Prefix(prefix) if !prefix.starts_with('/') => {
                return Err(NameError::Malformed.into());
            }
            Purge::Prefix(prefix) if target.naming == Naming::Files => Purge::Prefix(
                percent_encoding::percent_decode_str(&prefix)
                    .decode_utf8_lossy()
                    .into_owned(),
            ),
            other => other,
        };
        if purge.bytes() > MAX_PURGE_BYTES {
            return Err(AdminError::PurgeTooLarge);
        }
        self.change(&target, Task::Purge(purge), Body::EMPTY).await
    }

    pub async fn describe(&self, site: &str, path: &str) -> Result<Description, AdminError> {
        let target = self.target(site)?;
        match self
            .administer(&target, Task::Describe(target.document(path)?), Body::EMPTY)
            .await?
        {
            (Done::Described(description), _) => Ok(description),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }

    /// The requests of all the site's servers, in Combined Log Format.
    pub async fn log(&self, site: &str) -> Result<Body, AdminError> {
        let target = self.target(site)?;
        Ok(self.administer(&target, Task::Log, Body::EMPTY).await?.1)
    }

    /// A site's primary on this host. It is asked for again after each long step, since an edit may replace it.
    async fn primary(&self, site: &str) -> Result<Arc<Primary>, AdminError> {
        let primary = self.servers().primary(site);
        let primary = primary.ok_or(AdminError::PrimaryUnreachable)?;
        primary.server.cache.until_ready().await;
        Ok(primary)
    }

    /// Sends every secondary a notice, and waits until they have it and all before it.
    async fn confirm(&self, site: &str, notice: Notice) -> Result<Reached, AdminError> {
        let primary = self.primary(site).await?;
        let unreachable = primary.ask(|reply| Event::Confirm(notice, reply)).await;
        let unreachable = unreachable.ok_or(AdminError::PrimaryUnreachable)?;
        Ok(Reached { unreachable })
    }

    /// Tells of a change now, and not again when the monitor sees it.
    async fn announce(&self, site: &str, document: Arc<str>) -> Result<(), AdminError> {
        let cache = Arc::clone(&self.primary(site).await?.server.cache);
        let disk = Arc::clone(&cache.pool.disk);
        let look = move || {
            if let Source::Folder(folder) = &cache.source {
                let names = folder.root.names(&document);
                (folder.watchlist).check(&folder.root, &names, |change| cache.observe(change));
            }
            Ok(())
        };
        disk.blocking(look).await.map_err(storage)
    }

    /// Does a task at the primary.
    pub(super) async fn carry_out(
        &self,
        Administer { site, task }: Administer,
        body: Body,
    ) -> Result<(Done, Body), AdminError> {
        let primary = self.primary(&site).await?;
        let cache = &primary.server.cache;
        match task {
            Task::Put(document) => {
                folder(cache, &document)?.root.put(&document, body).await?;
                self.announce(&site, document).await?;
            }
            Task::Delete(document) => {
                folder(cache, &document)?.root.delete(&document).await?;
                self.announce(&site, document).await?;
            }
            Task::Purge(purge) => {
                let _turn = primary.purging.lock().await;
                let purges = cache.purges.load().with(purge);
                save_purges(cache, purges.clone()).await.map_err(storage)?;
                cache.adopt_purges(purges);
                // A successor may have read the purges before this one was saved.
                if !Arc::ptr_eq(&primary, &self.primary(&site).await?) {
                    return Err(AdminError::PrimaryUnreachable);
                }
            }
            Task::Describe(document) => {
                self.confirm(&site, Notice::Report).await?;
                if let Source::Folder(folder) = &cache.source {
                    let (root, name) = (folder.root.clone(), Arc::clone(&document));
                    let stamp = cache.pool.disk.blocking(move || Ok(root.stamp(&name)));
                    stamp
                        .await
                        .map_err(storage)?
                        .ok_or(AdminError::NoSuchFile)?;
                }
                let description = primary.ask(|reply| Event::Describe(document, reply)).await;
                let description = description.ok_or(AdminError::PrimaryUnreachable)?;
                return Ok((Done::Described(description), Body::EMPTY));
            }
            Task::Log => {
                self.confirm(&site, Notice::Report).await?;
                let log = primary.log.get().ok_or(AdminError::PrimaryUnreachable)?;
                return Ok((Done::Log, log.combined().await.map_err(storage)?));
            }
        }
        let reached = self.confirm(&site, Notice::Confirm).await?;
        Ok((Done::Reached(reached), Body::EMPTY))
    }
}

fn storage(error: io::Error) -> AdminError {
    AdminError::Storage(error.to_string())
}

fn folder<'a>(cache: &'a Cache, document: &str) -> Result<&'a Folder, AdminError> {
    match &cache.source {
        Source::Folder(folder) if Naming::Files.accepts(document) => Ok(folder),
        Source::Folder(_) => Err(NameError::NotServed.into()),
        _ => Err(AdminError::NotAFolder),
    }
}
