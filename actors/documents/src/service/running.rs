//! Starts and stops one server with its actors and tasks.

use std::io;
use std::path::Path;
use std::sync::Arc;

use futures::future::{AbortHandle, Abortable, Either, join_all};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{Supervised, View};
use worldtree_topology::{DomainId, HostName, Site, Source, Topology};

use super::Surroundings;
use crate::files::{self, blocking};
use crate::folder::{Folder, Root};
use crate::log::Journal;
use crate::monitor::{HEARTBEAT, heartbeats};
use crate::pool::Pool;
use crate::primary::{Primary, audit_now_and_then};
use crate::purge::Purges;
use crate::replica::Keeper;
use crate::secondary;
use crate::server::{Quota, Server};
use crate::upstream::{Origin, PrimaryLink, Upstream};
use crate::wire::{ServerId, host_of};

/// The replicas that a primary keeps in memory.
const PRIMARY_LOADED: usize = 10_000;
/// The file that holds [`SavedPurges`].
const PURGES: &str = "purges";

/// Everything in the topology that a server is built from.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    site: Site,
    leaf: DomainId,
    /// The leaf's name and path.
    names: (String, String),
    quota: Quota,
    /// Of the primary, then of each secondary, with whether it is a partner.
    hosts: Vec<(HostName, bool)>,
}

impl Plan {
    pub fn all(view: &View, here: &HostName, own_file: Option<&Topology>) -> Vec<Self> {
        let is_partner =
            |host: &HostName| view.topology.host(host).is_some_and(|host| host.partner);
        let own_file = own_file.filter(|_| is_partner(here));
        let mut plans = Vec::new();
        for site in view.topology.sites() {
            let granted = |leaf| {
                own_file?
                    .site(&site.name)?
                    .secondaries
                    .iter()
                    .find(|secondary| secondary.leaf == leaf)
            };
            let secondaries = site.secondaries.iter().map(|asked| {
                let granted = granted(asked.leaf).unwrap_or(asked);
                (
                    asked.leaf,
                    Quota {
                        disk: asked.disk.min(granted.disk),
                        loaded: asked.loaded.min(granted.loaded),
                    },
                )
            });
            let own = Quota {
                disk: site.disk,
                loaded: PRIMARY_LOADED,
            };
            let servers: Vec<_> = std::iter::once((site.primary, own))
                .chain(secondaries)
                .collect();
            let host = |(leaf, _): &(DomainId, Quota)| {
                host_of(view, here, *leaf).map(|host| (host.clone(), is_partner(&host)))
            };
            let Some(hosts) = servers.iter().map(host).collect::<Option<Vec<_>>>() else {
                continue;
            };
            for (&(leaf, quota), _) in servers
                .iter()
                .zip(&hosts)
                .filter(|(_, (host, _))| host == here)
            {
                let names = view
                    .topology
                    .domain(leaf)
                    .map(|leaf| (leaf.name.clone(), leaf.path.clone()))
                    .unwrap_or_default();
                plans.push(Self {
                    site: site.clone(),
                    leaf,
                    names,
                    quota,
                    hosts: hosts.clone(),
                });
            }
        }
        plans
    }

    pub fn is_for(&self, server: &Server) -> bool {
        self.site.name == server.site.name && self.leaf == server.leaf
    }
}

/// A primary's purges, with the source that its copies came from.
#[derive(Serialize, Deserialize)]
struct SavedPurges {
    source: String,
    purges: Purges,
}

fn source_name(site: &Site) -> String {
    match &site.source {
        Source::Root(root) => format!("root {}", root.display()),
        Source::Origin(url) => format!("origin {url}"),
    }
}

pub(super) async fn save_purges(server: &Server, purges: Purges) -> io::Result<()> {
    let (path, saved) = (
        server.folder.join(PURGES),
        SavedPurges {
            source: source_name(&server.site),
            purges,
        },
    );
    blocking(move || files::save(&path, &saved)).await
}

pub(super) struct Running {
    pub plan: Plan,
    pub server: Arc<Server>,
    tasks: AbortHandle,
    /// `None` once it has retired.
    keeper: Option<Supervised<Keeper>>,
}

impl Running {
    pub fn start(plan: Plan, around: &Surroundings) -> Self {
        let (
            mesh,
            Plan {
                site,
                leaf,
                names,
                quota,
                hosts,
            },
        ) = (&around.mesh, plan.clone());
        let upstream = match (&site.source, hosts.first()) {
            (_, Some((host, _))) if leaf != site.primary => Upstream::Primary(PrimaryLink::new(
                host.clone(),
                ServerId {
                    site: site.name.clone(),
                    leaf,
                },
                around.transfers.clone(),
            )),
            (Source::Root(root), _) => {
                Upstream::Folder(Arc::new(Folder::new(Root(around.options.base.join(root)))))
            }
            (Source::Origin(url), _) => Upstream::Origin(Origin::new(url)),
        };
        let folder = around.options.data.join(&site.name).join(&names.0);
        let disk = (folder, Arc::clone(&around.volume));
        let server = Server::new(mesh.clone(), site, leaf, &names, disk, quota, upstream);
        let kept = Arc::clone(&server);
        let keeper = mesh.supervise("pool", move |context| {
            Keeper::new(Arc::clone(&kept), context)
        });
        let (tasks, registration) = AbortHandle::new_pair();
        let work = Abortable::new(run(Arc::clone(&server), around.clone()), registration);
        mesh.spawn(async move { _ = work.await });
        Self {
            plan,
            server,
            tasks,
            keeper: Some(keeper),
        }
    }

    /// Stops the server once it has answered the requests that are under way. New ones no longer reach it, and it
    /// stores nothing more. Unless another takes its place, its copies and its address go too.
    pub fn retire(mut self, around: &Surroundings, replaced: bool) {
        let (server, presence) = (Arc::clone(&self.server), around.presence.clone());
        let (keeper, finishing) = (self.keeper.take(), Arc::clone(&server));
        server.standing.retire(around.mesh.clock().now());
        drop(self);
        around.mesh.spawn(async move {
            let _keeper = keeper;
            // The first wait is for requests that have found the server, and have yet to ask for a replica.
            tokio::time::sleep(HEARTBEAT).await;
            while !finishing.is_idle() {
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
        // It blocks, briefly, so that the next pool finds no dropped copy.
        server.pool.sweep();
        if !replaced {
            server.pool.clear();
            around.mesh.spawn(async move {
                let pool = Arc::clone(&server.pool);
                drop(blocking(move || pool.sweep_durably()).await);
                presence.withdraw(&server.site, server.leaf).await;
            });
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.abort();
        self.server.pool.close();
        if self.keeper.is_some() {
            self.server.standing.lose();
        }
        self.server.ready.send_replace(true);
    }
}

async fn run(server: Arc<Server>, around: Surroundings) {
    let work = async {
        let outcome = match &server.upstream {
            Upstream::Primary(primary) => follow(&server, primary).await,
            _ => lead(&server, &around).await,
        };
        if let Err(error) = outcome {
            tracing::error!(site = server.site.name, folder = %server.folder.display(), %error, "a site's server cannot start");
        }
    };
    let expire_transfers = async {
        let mut beats = heartbeats();
        loop {
            beats.tick().await;
            around.transfers.expire();
        }
    };
    tokio::select! {
        biased;
        () = work => {}
        _ = futures::future::join(around.presence.clone().keep_for(Arc::clone(&server)), expire_transfers) => {}
    }
    server.fail();
}

/// Reads a server's saved state and opens its pool. State of a newer format stops it before anything is touched.
async fn open<T: serde::de::DeserializeOwned + Send + 'static>(
    server: &Server,
    state: &str,
) -> io::Result<Option<T>> {
    let (pool, path) = (Arc::clone(&server.pool), server.folder.join(state));
    let other_role = server.folder.join(match server.is_primary() {
        true => secondary::STATE,
        false => PURGES,
    });
    blocking(move || {
        // Without its list of purges a server trusts none of its copies, so a damaged one is as good as none.
        let saved = match files::load(&path) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Err(error),
            Err(error) => {
                pool.damage.note(format_args!("{} ({error})", path.display()));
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
    })
    .await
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
    let saved = open(server, secondary::STATE).await?;
    secondary::run(server, primary, saved.unwrap_or_default()).await;
    Ok(())
}

async fn lead(server: &Arc<Server>, around: &Surroundings) -> io::Result<()> {
    let saved: Option<SavedPurges> = open(server, PURGES).await?;
    let purges = match saved.filter(|saved| saved.source == source_name(&server.site)) {
        Some(saved) => saved.purges,
        None => {
            let purges = Purges::new(around.mesh.random());
            // If this is lost, the next start begins another list, and that drops every copy: slow, but right.
            drop(save_purges(server, purges.clone()).await);
            purges
        }
    };
    server.purges.store(Arc::new(purges));
    let (journal, write_journal) = Journal::new(&server.folder, Arc::clone(&around.volume));
    server.journal.get_or_init(|| journal.clone());
    let led = Arc::clone(server);
    let _primary = around.mesh.supervise("primary", move |context| {
        Primary::new(Arc::clone(&led), journal.clone(), context)
    });
    let monitor = monitor(server, around)?;
    server.ready.send_replace(true);
    let audits = around.options.audit_period.into_iter().flat_map(|period| {
        (0..server.site.secondaries.len()).map(move |secondary| {
            audit_now_and_then(Arc::clone(server), around.clone(), secondary, period)
        })
    });
    futures::join!(monitor, write_journal, join_all(audits));
    Ok(())
}

/// Reports the changes of a site's files for as long as the result is awaited.
fn monitor(server: &Arc<Server>, around: &Surroundings) -> io::Result<impl Future<Output = ()>> {
    let Upstream::Folder(folder) = &server.upstream else {
        return Ok(Either::Left(std::future::pending()));
    };
    if !folder.root.0.is_dir() {
        tracing::warn!(site = server.site.name, root = %folder.root.0.display(), "a site's root is not a folder; it serves nothing until it is");
    }
    let server = Arc::clone(server);
    let report = move |change| server.observe(change);
    around
        .monitor
        .watch(folder.root.clone(), Arc::clone(&folder.watchlist), report)
        .map(Either::Right)
}
