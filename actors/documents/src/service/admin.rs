//! What an administrator does to a site, from any host: put, delete, purge, explain a policy, read the log.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use worldtree_topology::{DomainId, HostName};

use super::Documents;
use super::running::save_purges;
use crate::files::blocking;
use crate::folder::{Folder, MAX_PUT};
use crate::message::Body;
use crate::naming::{NameError, Naming};
use crate::policy::PolicyId;
use crate::primary::Event;
use crate::purge::{MAX_PURGE_BYTES, Purge};
use crate::server::Server;
use crate::upstream::Upstream;
use crate::wire::{Administer, Done, Notice, Task, at_host, host_of};

/// For everything but a put, which takes as long as its upload.
const TIMEOUT: Duration = Duration::from_secs(30);
const PUT_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum AdminError {
    #[error("the topology has no such site")]
    NoSuchSite,
    #[error("the site has no such file")]
    NoSuchFile,
    #[error("this site is served from an `origin`; change the file there, then purge it")]
    NotAFolder,
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(
        "a folder has that name, or a part of the path is a file or a link that leaves the site"
    )]
    Obstructed,
    #[error("a file of more than {MAX_PUT} bytes cannot be put; copy it into the site's folder")]
    FileTooLarge,
    #[error("the upload was cut short, and nothing was changed")]
    CutShort,
    #[error(
        "a purge names at most {MAX_PURGE_BYTES} bytes of paths or tags; split it, or purge by prefix"
    )]
    PurgeTooLarge,
    #[error("the site's primary could not write to its disk: {0}")]
    Storage(String),
    #[error("the site's primary did not answer")]
    PrimaryUnreachable,
    #[error(
        "the site's primary belongs to another administrator; ask one of that administrator's hosts"
    )]
    OtherAdministrator,
}

/// How far a change has spread.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reached {
    /// The secondaries that have not confirmed it. They apply it before they call any copy fresh again.
    pub unreachable: Vec<DomainId>,
}

/// A document's policy, and the reason for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub policy: PolicyId,
    /// Whether the policy was chosen by simulation, and not by the topology.
    pub adaptive: bool,
    /// The primary, and the secondaries that have a copy.
    pub replicas: Vec<DomainId>,
    /// What each policy would cost on the recent trace.
    pub evaluation: Vec<(PolicyId, f64)>,
    /// In that trace.
    pub requests: u64,
    pub updates: u64,
}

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

    async fn administer(&self, target: &Target, task: Task) -> Result<Done, AdminError> {
        let timeout = if matches!(task, Task::Put(..)) {
            PUT_TIMEOUT
        } else {
            TIMEOUT
        };
        let mail = Administer {
            site: target.site.clone(),
            task,
        };
        // A refusal too: partners never get this far, so it means that the others have forgotten this host.
        let reply = at_host(self.mesh(), &target.host).ask(mail, timeout).await;
        reply.unwrap_or(Err(AdminError::PrimaryUnreachable))
    }

    async fn change(&self, target: &Target, task: Task) -> Result<Reached, AdminError> {
        match self.administer(target, task).await? {
            Done::Reached(reached) => Ok(reached),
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
        let (body, has_failed) = watched(body);
        let body = self
            .around
            .transfers
            .offer(&target.host, body)
            .map_err(|_| AdminError::PrimaryUnreachable)?;
        let _offer = self.around.transfers.withdraw_on_drop(&target.host, &body);
        match self.change(&target, Task::Put(document, body)).await {
            // The primary cannot tell a client that broke off from a link between hosts that did.
            Err(AdminError::CutShort) if !has_failed.load(Ordering::Relaxed) => {
                Err(AdminError::PrimaryUnreachable)
            }
            outcome => outcome,
        }
    }

    pub async fn delete(&self, site: &str, path: &str) -> Result<Reached, AdminError> {
        let target = self.target(site)?;
        self.change(&target, Task::Delete(target.document(path)?))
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
        self.change(&target, Task::Purge(purge)).await
    }

    pub async fn describe(&self, site: &str, path: &str) -> Result<Description, AdminError> {
        let target = self.target(site)?;
        match self
            .administer(&target, Task::Describe(target.document(path)?))
            .await?
        {
            Done::Described(description) => Ok(description),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }

    /// The requests of all the site's servers, in Combined Log Format.
    pub async fn log(&self, site: &str) -> Result<Body, AdminError> {
        let target = self.target(site)?;
        match self.administer(&target, Task::Log).await? {
            Done::Log(carried) => Ok(self.around.transfers.receive(&target.host, carried)),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }
}

/// The same body, and whether reading it has failed.
fn watched(body: Body) -> (Body, Arc<AtomicBool>) {
    let (length, has_failed) = (body.length(), Arc::new(AtomicBool::new(false)));
    let flag = Arc::clone(&has_failed);
    let chunks = body
        .into_chunks()
        .inspect_err(move |_| flag.store(true, Ordering::Relaxed))
        .boxed();
    (Body::Stream { length, chunks }, has_failed)
}

/// Does a task at the primary.
pub(super) async fn carry_out(
    documents: &Documents,
    asker: &HostName,
    Administer { site, task }: Administer,
) -> Result<Done, AdminError> {
    // Asked for again after each long step, because an edit may have replaced it meanwhile.
    let primary = async || {
        let server = documents.directory().primary(&site);
        let server = server.ok_or(AdminError::PrimaryUnreachable)?;
        server.until_ready().await;
        Ok::<_, AdminError>(server)
    };
    let (server, transfers) = (&*primary().await?, &documents.around.transfers);
    let confirm = async |notice| {
        primary()
            .await?
            .ask_primary(|reply| Event::Confirm(notice, reply))
            .await
            .ok_or(AdminError::PrimaryUnreachable)
    };
    let storage = |error: io::Error| AdminError::Storage(error.to_string());
    match task {
        Task::Put(document, carried) => {
            let body = transfers.receive(asker, carried);
            folder(server, &document)?.root.put(&document, body).await?;
            announce(&primary().await?, document)
                .await
                .map_err(storage)?;
        }
        Task::Delete(document) => {
            folder(server, &document)?.root.delete(&document).await?;
            announce(&primary().await?, document)
                .await
                .map_err(storage)?;
        }
        Task::Purge(purge) => {
            let _turn = server.purging.lock().await;
            let purges = server.purges.load().with(purge);
            save_purges(server, purges.clone()).await.map_err(storage)?;
            server.adopt_purges(purges);
            // A successor may have read the purges before this one was saved.
            if !std::ptr::eq(server, &*primary().await?) {
                return Err(AdminError::PrimaryUnreachable);
            }
        }
        Task::Describe(document) => {
            confirm(Notice::Report).await?;
            if let Upstream::Folder(folder) = &server.upstream {
                let (root, name) = (folder.root.clone(), Arc::clone(&document));
                blocking(move || Ok(root.stamp(&name)))
                    .await
                    .map_err(storage)?
                    .ok_or(AdminError::NoSuchFile)?;
            }
            let description = server
                .ask_primary(|reply| Event::Describe(document, reply))
                .await;
            return description
                .map(Done::Described)
                .ok_or(AdminError::PrimaryUnreachable);
        }
        Task::Log => {
            confirm(Notice::Report).await?;
            let log = server
                .journal
                .get()
                .ok_or(AdminError::PrimaryUnreachable)?
                .combined()
                .await
                .map_err(storage)?;
            return transfers
                .offer(asker, log)
                .map(Done::Log)
                .map_err(|_| AdminError::PrimaryUnreachable);
        }
    }
    Ok(Done::Reached(Reached {
        unreachable: confirm(Notice::Confirm).await?,
    }))
}

fn folder<'a>(server: &'a Server, document: &str) -> Result<&'a Folder, AdminError> {
    match &server.upstream {
        Upstream::Folder(folder) if Naming::Files.accepts(document) => Ok(folder),
        Upstream::Folder(_) => Err(NameError::NotServed.into()),
        _ => Err(AdminError::NotAFolder),
    }
}

/// Tells of a change now, and not again when the monitor sees it.
async fn announce(server: &Arc<Server>, document: Arc<str>) -> io::Result<()> {
    let server = Arc::clone(server);
    blocking(move || {
        if let Upstream::Folder(folder) = &server.upstream {
            let names = folder.root.names(&document);
            (folder.watchlist).check(&folder.root, &names, |change| server.observe(change));
        }
        Ok(())
    })
    .await
}
