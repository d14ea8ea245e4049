//! Starts and stops one server with its actors and tasks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, Abortable, join_all, select};
use worldtree_mesh::{Mesh, Supervised};

use super::announce::announce;
use super::assembly::{Parts, Resources};
use super::plan::Plan;
use crate::cache::{Cache, Loader};
use crate::disk::saved;
use crate::heartbeat::{HEARTBEAT, heartbeats};
use crate::primary::{Files, Primary};
use crate::purge::Purges;
use crate::secondary;
use crate::standby::{folders, report_set_aside, set_files_aside, take_over_files};
use crate::wire::{Between, CatchUp, at_host, host_of, is_partner};

/// How long a primary that starts waits for its standbys, which may have made purges without it.
const CATCH_UP: Duration = Duration::from_secs(2);

pub(super) struct Running {
    pub plan: Plan,
    pub parts: Parts,
    tasks: AbortHandle,
    /// Empty once it has retired.
    loaders: Vec<Supervised<Loader>>,
}

impl Running {
    pub fn start(plan: Plan, resources: &Arc<Resources>) -> Self {
        let parts = resources.assemble(&plan);
        let loaders = parts
            .caches()
            .map(|cache| Loader::start(cache, plan.quota.loaded));
        let (tasks, registration) = AbortHandle::new_pair();
        let work = Abortable::new(run(parts.clone(), Arc::clone(resources)), registration);
        resources.mesh.spawn(async move { _ = work.await });
        Self {
            loaders: loaders.collect(),
            plan,
            parts,
            tasks,
        }
    }

    /// Stops the server once it has answered the requests that are under way. New ones no longer reach it, and it
    /// stores nothing more. Unless another takes its place, its copies and its address go too.
    pub fn retire(mut self, resources: &Resources, replaced: bool) {
        let (parts, presence) = (self.parts.clone(), resources.presence.clone());
        let (loaders, finishing) = (std::mem::take(&mut self.loaders), parts.clone());
        (parts.caches()).for_each(|cache| cache.lease.retire(resources.mesh.clock().now()));
        drop(self);
        resources.mesh.spawn(async move {
            let _loaders = loaders;
            // The first wait is for requests that have found the server, and have yet to ask for a replica.
            tokio::time::sleep(HEARTBEAT).await;
            while !finishing.caches().all(|cache| cache.is_idle()) {
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
        let pool = Arc::clone(&parts.server.cache.pool);
        // It blocks, briefly, so that the next pool finds no dropped copy.
        pool.sweep();
        if !replaced {
            pool.clear();
            resources.mesh.spawn(async move {
                let Parts { server, layout, .. } = parts;
                drop(
                    (server.cache.pool.disk)
                        .blocking(move || pool.sweep_durably())
                        .await,
                );
                drop(set_files_aside(&server.cache, &layout, false).await);
                if !server.is_guest() {
                    presence.withdraw(server.site(), server.leaf()).await;
                }
            });
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.abort();
        for cache in self.parts.caches() {
            cache.pool.close();
            if !self.loaders.is_empty() {
                cache.lease.lose();
            }
            cache.ready.send_replace(true);
        }
    }
}

async fn run(parts: Parts, resources: Arc<Resources>) {
    let server = &parts.server;
    let primary = parts.leader.as_deref().filter(|_| server.is_primary());
    let instances = server
        .origins
        .iter()
        .map(|origin| origin.follow(&resources.presence.location));
    let beside = async {
        futures::join!(
            announce(&resources.presence, server, primary),
            join_all(instances)
        );
        std::future::pending().await
    };
    let outcome = tokio::select! {
        biased;
        outcome = work(&parts, &resources) => outcome,
        never = beside => never,
    };
    if let Err(error) = outcome {
        let folder = server.cache.pool.beside("");
        tracing::error!(site = server.site().name, folder = %folder.display(), %error, "a site's server cannot start");
        server.set_problem("start", Some(format!("cannot start: {error}")));
    }
    parts.caches().for_each(|cache| cache.fail());
}

async fn work(parts: &Parts, resources: &Resources) -> io::Result<()> {
    let Parts {
        server,
        leader,
        layout,
    } = parts;
    let (saved, is_standby) = (
        open(&server.cache, server.is_primary()).await?,
        parts.caches().count() > 1,
    );
    match server.is_primary() {
        true => take_over_files(server, layout).await?,
        false => set_files_aside(&server.cache, layout, is_standby).await?,
    }
    // A partner has granted its pool and no more, so the primary alone keeps its log.
    let keeps_log = server.is_primary() || !is_partner(&resources.mesh, server.leaf());
    let write_log = keeps_log.then(|| server.log.keep_beside(&server.cache.pool));
    let flush_log = async {
        let mut beats = heartbeats();
        loop {
            beats.tick().await;
            server.log.flush();
        }
    };
    let follow = (server.link.as_ref()).map(|link| secondary::run(server, link, saved));
    let serve = async {
        futures::join!(
            join_all(write_log),
            flush_log,
            join_all(follow),
            report_set_aside(server, layout, is_standby)
        );
        Ok(())
    };
    match leader {
        Some(leader) => futures::future::try_join(lead(leader, parts, resources), serve)
            .await
            .map(drop),
        None => serve.await,
    }
}

/// Reads a server's saved state and opens its pool. State of a newer format stops it before anything is touched.
async fn open(cache: &Cache, is_primary: bool) -> io::Result<secondary::Saved> {
    let (pool, source) = (Arc::clone(&cache.pool), cache.rules.site.source.to_string());
    // Without its state a server trusts none of its copies, so a damaged file is as good as none.
    fn intact<T>(cache: &Cache, file: &str, read: io::Result<Option<T>>) -> io::Result<Option<T>> {
        read.or_else(|error| {
            if error.kind() == io::ErrorKind::Unsupported {
                return Err(error);
            }
            (cache.pool.damage).note(format_args!(
                "{} ({error})",
                cache.pool.beside(file).display()
            ));
            Ok(None)
        })
    }
    let known = intact(cache, "purges", cache.purges.read().await)?;
    let path = pool.beside(secondary::STATE);
    let saved = pool
        .disk
        .blocking(move || saved::load::<secondary::Saved>(&path))
        .await;
    let mut saved = intact(cache, secondary::STATE, saved)?;
    let (of_version_0_1, was_secondary) = (
        saved.as_mut().and_then(|saved| saved.purges.take()),
        saved.is_some(),
    );
    // A secondary without its state may have acknowledged the end of a copy that a crash has brought back.
    let keeps_copies = is_primary || was_secondary;
    let fresh = || Some(Purges::new(cache.mesh.random()));
    let known = match of_version_0_1 {
        Some(purges) if !is_primary => {
            cache.purges.begin(Some(purges), source.clone()).await;
            None
        }
        None if known.is_some() => known,
        _ => {
            cache
                .purges
                .begin(
                    fresh(),
                    if is_primary {
                        String::new()
                    } else {
                        source.clone()
                    },
                )
                .await;
            None
        }
    };
    let state = saved.clone().filter(|_| !is_primary);
    let open = move || {
        if let Err(error) = pool.open() {
            let path = pool.beside("pool");
            tracing::warn!(path = %path.display(), %error, "cannot open a pool; documents are served without being kept");
        }
        if !keeps_copies {
            pool.clear();
        }
        let path = pool.beside(secondary::STATE);
        drop(match state {
            // Written anew, so that purges of version 0.1 are taken over only once.
            Some(state) => saved::save(&path, &state),
            None => std::fs::remove_file(path),
        });
        Ok(())
    };
    cache.pool.disk.blocking(open).await?;
    // The other servers may have copies from another source, or ones whose purges were lost with this disk.
    if is_primary && known.as_ref() != Some(&source) {
        let before = cache.purges.load().mark();
        cache.purges.add_everything(cache.mesh.random()).await;
        cache.purges.begin(None, source).await;
        cache.drop_purged(before);
    }
    Ok(saved.unwrap_or_default())
}

async fn lead(leader: &Arc<Primary>, parts: &Parts, resources: &Resources) -> io::Result<()> {
    let (cache, mesh) = (&leader.server.cache, &resources.mesh);
    match &leader.files {
        Files::Original(original) => _ = futures::join!(original.open(), catch_up(cache)),
        Files::Mirror(mirror) => mirror.open().await?,
    }
    leader.read_standings().await;
    let _actor = leader.start();
    let mut monitors = Vec::new();
    for (mount, folder) in folders(cache) {
        let (root, observer) = (folder.root(), Arc::clone(cache));
        // Before the monitor's first look, so that no secondary leaves a standby for a primary without files.
        folder.watchlist.note_root(root.path.is_dir());
        if folder.watchlist.lacks_root() {
            tracing::warn!(site = cache.rules.site.name, root = %root.path.display(), "a site's root is not a folder; it serves nothing until it is");
        }
        let report = Box::new(move |change| observer.observe(mount, change));
        monitors.push((resources.io.monitor).watch(
            (*root).clone(),
            Arc::clone(&folder.watchlist),
            report,
        )?);
    }
    cache.ready.send_replace(true);
    let (leader, server) = (Arc::clone(leader), Arc::clone(&parts.server));
    let (client, period) = (Arc::clone(&resources.io.origins), resources.audit_period);
    let _running = spawn_until_dropped(mesh, async move {
        match (&leader.files, period) {
            (Files::Mirror(mirror), _) => mirror.follow(&server).await,
            (Files::Original(_), Some(period)) => {
                let audit = |secondary| leader.audit_now_and_then(&*client, secondary, period);
                join_all((0..server.site().secondaries.len()).map(audit)).await;
            }
            (Files::Original(_), None) => {}
        }
    });
    join_all(monitors).await;
    std::future::pending().await
}

fn spawn_until_dropped(mesh: &Mesh, work: impl Future<Output = ()> + Send + 'static) -> impl Sized {
    let (running, stopped) = tokio::sync::oneshot::channel::<()>();
    mesh.spawn_bulk(async move { _ = select(stopped, Box::pin(work)).await });
    running
}

/// Gets the purges that the standbys have made, so that a returning primary does not serve what those ended.
async fn catch_up(cache: &Cache) {
    let (mesh, site) = (&cache.mesh, &cache.rules.site);
    let ask = async |to| {
        let host = host_of(&mesh.view(), mesh.host(), to)?;
        loop {
            let between = Between {
                site: site.name.clone(),
                from: site.primary,
                to,
            };
            let mail = CatchUp(between, cache.purges.load().seen().clone());
            if let Ok(Ok(missing)) = at_host(mesh, &host).ask(mail, CATCH_UP).await {
                return missing;
            }
            tokio::time::sleep(CATCH_UP / 40).await;
        }
    };
    let asked = site
        .leaders()
        .skip(1)
        .map(|to| tokio::time::timeout(CATCH_UP, ask(to)));
    for missing in join_all(asked).await.into_iter().flatten().flatten() {
        cache.purges.merge(missing).await;
    }
}
