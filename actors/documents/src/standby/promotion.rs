//! What becomes of a standby's files when an edit gives its server another role.
//!
//! The topology's `root` on this host is the user's own. It is filled from the standby's copy only if that
//! overwrites nothing and hides nothing. Otherwise the copy is served, since it has the puts, and the user decides.

use std::io::Write;
use std::sync::Arc;
use std::{fs, io};

use worldtree_mesh::Replacement;

use super::inventory::digest_of;
use super::mirror::Saved;
use super::original::LINEAGE;
use super::{Layout, folders};
use crate::body::CHUNK;
use crate::cache::Cache;
use crate::disk::saved;
use crate::heartbeat::heartbeats;
use crate::server::Server;
use crate::source::Root;

/// At a primary that starts.
pub(crate) async fn take_over_files(server: &Server, layout: &Layout) -> io::Result<()> {
    let (cache, layout) = (Arc::clone(&server.cache), layout.clone());
    let problems = (server.cache.pool.disk).blocking(move || take_over(&cache, &layout));
    server.set_problem("standby", problems.await?.into_iter().next());
    Ok(())
}

/// Blocks.
fn take_over(cache: &Cache, layout: &Layout) -> io::Result<Vec<String>> {
    if !layout.files().is_dir() {
        return Ok(Vec::new());
    }
    let (saved, mut problems) = (
        saved::load::<Saved>(&layout.position()).ok().flatten(),
        Vec::new(),
    );
    for (mount, folder) in folders(cache) {
        let (root, path) = (folder.root(), layout.folder(&cache.rules.mounts[mount]));
        let copy = Root {
            path,
            disk: Arc::clone(&root.disk),
        };
        // Where the last primary ran on this host, `root` is the very original.
        let is_original =
            (saved.as_ref()).is_some_and(|saved| saved.host.as_ref() == Some(cache.mesh.host()));
        let cause = match copy.path.is_dir().then(|| {
            if is_original {
                Ok(true)
            } else {
                fill(&root, &copy)
            }
        }) {
            None => continue,
            Some(Ok(true)) => {
                // In one step, so that a crash leaves no half of it to be taken for the whole.
                let done = layout.0.join("done");
                drop(fs::remove_dir_all(&done));
                fs::rename(&copy.path, &done).and_then(|()| fs::remove_dir_all(done))?;
                continue;
            }
            // It never had all files.
            Some(Ok(false)) if saved.is_none() => continue,
            Some(Ok(false)) => "has other files".to_owned(),
            Some(Err(error)) => format!("cannot be filled ({error})"),
        };
        problems.push(format!(
            "serves the files that it kept as a standby, from {}, because its `root` {} {cause}; make `root` the same, or remove the first folder to serve `root` as it is, and restart this host",
            copy.path.display(),
            root.path.display()
        ));
        folder.move_to(copy);
    }
    if problems.is_empty() {
        set_aside(cache, layout)?;
    }
    Ok(problems)
}

/// Adds the files of `copy` to `root`. False, with nothing written, if `root` has a file that `copy` has not. Blocks.
fn fill(root: &Root, copy: &Root) -> io::Result<bool> {
    fs::create_dir_all(&root.path)?;
    for own in root.scan()? {
        if digest_of(root, &own.name)? != digest_of(copy, &own.name)? {
            return Ok(false);
        }
    }
    for file in copy.scan()? {
        let path = root.path.join(&file.name[1..]);
        let Some((body, modified)) = copy
            .read(&file.name)?
            .filter(|_| path.symlink_metadata().is_err())
        else {
            continue;
        };
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut draft = Replacement::begin(&path, 0o666)?;
        for start in (0..body.length).step_by(CHUNK) {
            draft
                .file()
                .write_all(&body.read(start..body.length.min(start + CHUNK as u64))?)?;
        }
        draft.file().set_modified(modified)?;
        draft.commit()?;
    }
    Ok(true)
}

/// Moves what is left of a standby's files out of the way, so that it is never taken for up to date. Blocks.
fn set_aside(cache: &Cache, layout: &Layout) -> io::Result<()> {
    drop(fs::remove_file(layout.position()));
    if !layout.files().is_dir() || fs::remove_dir(layout.files()).is_ok() {
        return Ok(());
    }
    fs::create_dir_all(layout.set_aside())?;
    fs::rename(
        layout.files(),
        layout.set_aside().join(cache.now().0.to_string()),
    )
}

/// At a server that starts as no primary, or ends for good. With `is_standby` it keeps its files.
pub(crate) async fn set_files_aside(
    cache: &Arc<Cache>,
    layout: &Layout,
    is_standby: bool,
) -> io::Result<()> {
    let (own, layout) = (Arc::clone(cache), layout.clone());
    let work = move || {
        // Should it be the primary again, others may have had puts meanwhile.
        drop(fs::remove_file(own.pool.beside(LINEAGE)));
        if is_standby {
            Ok(())
        } else {
            set_aside(&own, &layout)
        }
    };
    cache.pool.disk.blocking(work).await
}

/// Lists files that were set aside as a problem, until somebody has removed them.
pub(crate) async fn report_set_aside(server: &Server, layout: &Layout, is_standby: bool) {
    let (path, mut beats) = (layout.set_aside(), heartbeats());
    loop {
        beats.tick().await;
        let looked_at = path.clone();
        let is_there = server
            .cache
            .pool
            .disk
            .blocking(move || looked_at.try_exists());
        let problem = is_there.await.unwrap_or(false).then(|| {
            format!(
                "has files from its time as a standby that the primary lacks or has in another version, in {}; put those that you want, and remove that folder",
                path.display()
            )
        });
        let is_over = problem.is_none() && !is_standby;
        server.set_problem("set aside", problem);
        if is_over {
            return;
        }
    }
}
