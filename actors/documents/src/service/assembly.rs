//! Puts a server together from its plan.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use worldtree_mesh::Mesh;
use worldtree_topology as topology;

use super::plan::Plan;
use crate::cache::Cache;
use crate::io::Io;
use crate::lease::Lease;
use crate::pool::{Pool, Volume};
use crate::presence::Presence;
use crate::primary::{Files, Primary};
use crate::purge::SavedPurges;
use crate::rules::SiteRules;
use crate::server::Server;
use crate::source::{Folder, Origin, PrimaryLink, Root, Source};
use crate::standby::{Inventory, Layout, Mirror, Original};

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

#[derive(Clone)]
pub(super) struct Parts {
    pub server: Arc<Server>,
    /// At a primary, over that server. At a standby, over a hidden one.
    pub leader: Option<Arc<Primary>>,
    pub layout: Layout,
}

impl Parts {
    /// The server's own first.
    pub fn caches(&self) -> impl Iterator<Item = &Arc<Cache>> {
        let hidden = self.leader.iter().filter(|_| !self.server.is_primary());
        std::iter::once(&self.server.cache).chain(hidden.map(|leader| &leader.server.cache))
    }
}

impl Resources {
    pub fn assemble(&self, plan: &Plan) -> Parts {
        let (mesh, leaf, disk) = (&self.mesh, plan.leaf, &self.io.disk);
        let folder = self.data.join(&plan.site.name).join(&plan.names.leaf);
        let (rules, layout) = (
            Arc::new(SiteRules::new(plan.site.clone())),
            Layout(folder.join("standby")),
        );
        let (lease, purges) = (
            Arc::<Lease>::default(),
            SavedPurges::new(folder.join("purges"), Arc::clone(disk)),
        );
        let (is_primary, is_standby) = (leaf == plan.site.primary, plan.is_standby());
        let link = (!is_primary).then(|| {
            Arc::new(PrimaryLink::new(
                mesh.clone(),
                Arc::clone(&rules),
                (leaf, plan.owner.clone()),
                Arc::clone(&lease),
                Arc::clone(&purges),
            ))
        });
        // What this server would ask if it led the site, and what it asks as it is.
        let (mut direct, mut sources, mut origins) = (Vec::new(), Vec::new(), Vec::new());
        for (index, mount) in rules.mounts.iter().enumerate() {
            let is_own_service =
                plan.is_ours && matches!(mount.source, topology::Source::Service(_));
            let source = match &mount.source {
                topology::Source::Root(root) => {
                    let path = if is_primary {
                        self.base.join(root)
                    } else {
                        layout.folder(mount)
                    };
                    let disk = Arc::clone(disk);
                    Source::Folder(Arc::new(Folder::new(Root { path, disk }, &mount.strip)))
                }
                _ => {
                    let client = Arc::clone(&self.io.origins);
                    let origin = Arc::new(Origin::new(
                        Arc::clone(&rules),
                        index,
                        leaf,
                        mesh.clone(),
                        client,
                    ));
                    origins.extend(
                        (is_primary || is_standby || is_own_service).then(|| Arc::clone(&origin)),
                    );
                    Source::Origin(origin)
                }
            };
            let through = link.clone().filter(|_| !is_own_service);
            sources.push(through.map_or_else(|| source.clone(), Source::Primary));
            direct.push(source);
        }
        let cache = |folder: &std::path::Path, quota, sources, lease| {
            let (volume, clock) = (Arc::clone(&self.volume), mesh.clock().clone());
            let pool = Pool::new(folder.join("pool"), quota, volume, Arc::clone(disk), clock);
            Cache::new(
                mesh.clone(),
                Arc::clone(&rules),
                pool,
                sources,
                lease,
                Arc::clone(&purges),
            )
        };
        let server = Server::new(
            cache(&folder, plan.quota.disk, sources, lease),
            leaf,
            plan.names.clone(),
            link,
            origins,
        );
        let leader = (is_primary || is_standby).then(|| {
            // The hidden server keeps no copies: its followers do, and so it has none that could miss a purge.
            let server = match is_primary {
                true => Arc::clone(&server),
                false => Server::new(
                    cache(&layout.0, 0, direct, Arc::default()),
                    leaf,
                    plan.names.clone(),
                    None,
                    Vec::new(),
                ),
            };
            let (cache, inventory) = (
                Arc::clone(&server.cache),
                Arc::new(Inventory::new(Arc::clone(&server.cache))),
            );
            let files = match is_primary {
                true => Files::Original(Original::new(cache)),
                false => Files::Mirror(Mirror::new(
                    cache,
                    Arc::clone(&inventory),
                    layout.clone(),
                    leaf,
                )),
            };
            Primary::new(server, files, inventory, self.presence.clone())
        });
        Parts {
            server,
            leader,
            layout,
        }
    }
}
