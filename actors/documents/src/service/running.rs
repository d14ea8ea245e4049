//! Starts and stops one server with its actors and tasks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, Abortable, BoxFuture, join_all};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{Mesh, Supervised};
use worldtree_topology::{self as topology, Site};

use super::announce::announce;
use super::plan::Plan;
use crate::cache::{Cache, Loader};
use crate::disk::saved;
use crate::heartbeat::HEARTBEAT;
use crate::io::Io;
use crate::lease::Lease;
use crate::log::LogFiles;
use crate::pool::{Pool, Volume};
use crate::presence::Presence;
use crate::primary::Primary;
use crate::purge::Purges;
use crate::rules::SiteRules;
use crate::secondary;
use crate::server::Server;
use crate::source::{Folder, Origin, PrimaryLink, Root, Source};
use crate::wire::ServerId;

/// The file that holds [`SavedPurges`].
const PURGES: &str = "purges";

/// What all the servers of a host share.
pub(super) struct Resources {
    pub mesh: Mesh,
    pub presence: Presence,
    pub volume: Arc<Volume>,
    pub io: Io,
    pub data: PathBuf,
    pub base: PathBuf,
    pub audit_period: Option<Duration>,
}

/// A primary's purges, with the source that its copies came from.
#[derive(Serialize, Deserialize)]
struct SavedPurges {
    source: String,
    purges: Purges,
}

fn source_name(site: &Site) -> String {
    match &site.source {
        topology::Source::Root(root) => format!("root {}", root.display()),
        topology::Source::Origin(url) => format!("origin {url}"),
    }
}

pub(super) async fn save_purges(cache: &Cache, purges: Purges) -> io::Result<()> {
    let (path, source) = (cache.pool.beside(PURGES), source_name(&cache.rules.site));
    let save = move || saved::save(&path, &SavedPurges { source, purges });
    cache.pool.disk.blocking(save).await
}

pub(super) struct Running {
    pub plan: Plan,
    pub server: Arc<Server>,
    pub primary: Option<Arc<Primary>>,
    tasks: AbortHandle,
    /// `None` once it has retired.
    loader: Option<Supervised<Loader>>,
}

impl Resources {
    fn source(&self, plan: &Plan, lease: &Arc<Lease>) -> Source {
        let (site, leaf, mesh) = (&plan.site, plan.leaf, &self.mesh);
        match (&site.source, plan.hosts.first()) {
            (_, Some((host, _))) if leaf != site.primary => {
                let site = site.name.clone();
                let me = ServerId { site, leaf };
                Source::Primary(PrimaryLink::new(
                    mesh.clone(),
                    host.clone(),
                    me,
                    Arc::clone(lease),
                ))
            }
            (topology::Source::Root(root), _) => Source::Folder(Arc::new(Folder::new(Root {
                path: self.base.join(root),
                disk: Arc::clone(&self.io.disk),
            }))),
            (topology::Source::Origin(url), _) => {
                let client = Arc::clone(&self.io.origins);
                Source::Origin(Origin::new(&site.name, url, client, mesh.clock().clone()))
            }
        }
    }

    fn cache(&self, plan: &Plan) -> Arc<Cache> {
        let pool = Pool::new(
            self.data
                .join(&plan.site.name)
                .join(&plan.names.leaf)
                .join("pool"),
            plan.quota.disk,
            Arc::clone(&self.volume),
            Arc::clone(&self.io.disk),
            self.mesh.clock().clone(),
        );
        let (rules, lease) = (SiteRules::new(plan.site.clone()), Arc::default());
        Cache::new(
            self.mesh.clone(),
            rules,
            pool,
            self.source(plan, &lease),
            lease,
        )
    }
}

impl Running {
    pub fn start(plan: Plan, resources: &Arc<Resources>) -> Self {
        let server = Server::new(resources.cache(&plan), plan.leaf, plan.names.clone());
        let primary = (server.is_primary())
            .then(|| Primary::new(Arc::clone(&server), resources.presence.clone()));
        let loader = Loader::start(&server.cache, plan.quota.loaded);
        let (tasks, registration) = AbortHandle::new_pair();
        let work = run(Arc::clone(&server), primary.clone(), Arc::clone(resources));
        let work = Abortable::new(work, registration);
        resources.mesh.spawn(async move { _ = work.await });
        Self {
            plan,
            server,
            primary,
            tasks,
            loader: Some(loader),
        }
    }

    /// Stops the server once it has answered the requests that are under way. New ones no longer reach it, and it
    /// stores nothing more. Unless another takes its place, its copies and its address go too.
    pub fn retire(mut self, resources: &Resources, replaced: bool) {
        let (server, presence) = (Arc::clone(&self.server), resources.presence.clone());
        let (loader, finishing) = (self.loader.take(), Arc::clone(&server.cache));
        server.cache.lease.retire(resources.mesh.clock().now());
        drop(self);
        resources.mesh.spawn(async move {
            let _loader = loader;
            // The first wait is for requests that have found the server, and have yet to ask for a replica.
            tokio::time::sleep(HEARTBEAT).await;
            while !finishing.is_idle() {
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
        let pool = Arc::clone(&server.cache.pool);
        // It blocks, briefly, so that the next pool finds no dropped copy.
        pool.sweep();
        if !replaced {
            pool.clear();
            resources.mesh.spawn(async move {
                drop(
                    (server.cache.pool.disk)
                        .blocking(move || pool.sweep_durably())
                        .await,
                );
                presence.withdraw(server.site(), server.leaf()).await;
            });
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let cache = &self.server.cache;
        self.tasks.abort();
        cache.pool.close();
        if self.loader.is_some() {
            cache.lease.lose();
        }
        cache.ready.send_replace(true);
    }
}

async fn run(server: Arc<Server>, primary: Option<Arc<Primary>>, resources: Arc<Resources>) {
    let work = async {
        let outcome = match (&primary, &server.cache.source) {
            (Some(primary), _) => lead(primary, &resources).await,
            (None, Source::Primary(link)) => follow(&server, link).await,
            (None, _) => Err(io::Error::other(
                "the topology names no host for its primary",
            )),
        };
        if let Err(error) = outcome {
            let folder = server.cache.pool.beside("");
            tracing::error!(site = server.site().name, folder = %folder.display(), %error, "a site's server cannot start");
        }
    };
    let announce = async {
        announce(&resources.presence, &server, primary.as_deref()).await;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = work => {}
        () = announce => {}
    }
    server.cache.fail();
}

/// Reads a server's saved state and opens its pool. State of a newer format stops it before anything is touched.
async fn open<T: serde::de::DeserializeOwned + Send + 'static>(
    cache: &Cache,
    state: &str,
    of_other_role: &str,
) -> io::Result<Option<T>> {
    let (pool, path) = (Arc::clone(&cache.pool), cache.pool.beside(state));
    let other_role = pool.beside(of_other_role);
    let open = move || {
        // Without its list of purges a server trusts none of its copies, so a damaged one is as good as none.
        let saved = match saved::load(&path) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Err(error),
            Err(error) => {
                (pool.damage).note(format_args!("{} ({error})", path.display()));
                None
            }
            Ok(saved) => saved,
        };
        if let Err(error) = pool.open() {
            tracing::warn!(path = %path.display(), %error, "cannot open a pool; documents are served without being kept");
        }
        if let Err(error) = forget_role(&pool, &other_role) {
            tracing::warn!(path = %other_role.display(), %error, "cannot drop what a server kept in its former role");
        }
        Ok(saved)
    };
    cache.pool.disk.blocking(open).await
}

/// Drops the copies and the state of a role that an edit has ended. They miss the purges from now on, so they must
/// not count again if the role comes back. Blocks.
fn forget_role(pool: &Pool, state: &Path) -> io::Result<()> {
    if !state.try_exists()? {
        return Ok(());
    }
    pool.clear();
    let swept = pool.sweep_durably();
    std::fs::remove_file(state).and(swept)
}

async fn follow(server: &Arc<Server>, primary: &PrimaryLink) -> io::Result<()> {
    let saved = open(&server.cache, secondary::STATE, PURGES).await?;
    secondary::run(server, primary, saved.unwrap_or_default()).await;
    Ok(())
}

async fn lead(primary: &Arc<Primary>, resources: &Resources) -> io::Result<()> {
    let (cache, site) = (&primary.server.cache, primary.server.site());
    let saved: Option<SavedPurges> = open(cache, PURGES, secondary::STATE).await?;
    let purges = match saved.filter(|saved| saved.source == source_name(site)) {
        Some(saved) => saved.purges,
        None => {
            let purges = Purges::new(resources.mesh.random());
            // If this is lost, the next start begins another list, and that drops every copy: slow, but right.
            drop(save_purges(cache, purges.clone()).await);
            purges
        }
    };
    cache.purges.store(Arc::new(purges));
    let (log, write_log) = LogFiles::beside(&cache.pool);
    let _actor = primary.start(log);
    let monitor = monitor(cache, resources)?;
    cache.ready.send_replace(true);
    let _audits = resources.audit_period.map(|period| {
        let (primary, client) = (Arc::clone(primary), Arc::clone(&resources.io.origins));
        let (running, stopped) = tokio::sync::oneshot::channel::<()>();
        resources.mesh.spawn_bulk(async move {
            let audit = |secondary| primary.audit_now_and_then(&*client, secondary, period);
            let audits = join_all((0..primary.server.site().secondaries.len()).map(audit));
            futures::future::select(stopped, Box::pin(audits)).await;
        });
        running
    });
    futures::join!(monitor, write_log);
    Ok(())
}

/// Reports the changes of a site's files for as long as the result is awaited.
fn monitor(cache: &Arc<Cache>, resources: &Resources) -> io::Result<BoxFuture<'static, ()>> {
    let Source::Folder(folder) = &cache.source else {
        return Ok(Box::pin(std::future::pending()));
    };
    if !folder.root.path.is_dir() {
        tracing::warn!(site = cache.rules.site.name, root = %folder.root.path.display(), "a site's root is not a folder; it serves nothing until it is");
    }
    let observer = Arc::clone(cache);
    let report = Box::new(move |change| observer.observe(change));
    (resources.io.monitor).watch(folder.root.clone(), Arc::clone(&folder.watchlist), report)
}
