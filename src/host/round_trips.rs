//! Keeps the mesh's distances up to date with the file that `location.round_trips` names.

use std::rc::Rc;

use tokio_util::sync::CancellationToken;
use worldtree_mesh::{Mesh, Revision};

use super::files::{Saves, off_thread};
use super::reviews::Reviews;
use super::{Problems, Settings};
use crate::table::round_trips::load;

pub(super) struct RoundTripsFile {
    settings: Rc<Settings>,
    mesh: Mesh,
    problems: Problems,
    saves: Saves,
    /// The names in the file are those of this revision's leaves.
    revision: Option<Revision>,
}

impl RoundTripsFile {
    /// Reads it once, so that the first answers go by it, and then follows it for as long as the host runs.
    pub(super) async fn start(settings: Rc<Settings>, mesh: Mesh, problems: Problems) {
        let mut reviews = Reviews::until(CancellationToken::new(), &settings, &mesh);
        let mut file = Self {
            settings,
            mesh: mesh.clone(),
            problems,
            saves: Saves::default(),
            revision: None,
        };
        file.refresh(true).await;
        mesh.spawn(async move {
            while let Some(review) = reviews.next().await {
                file.refresh(review.force).await;
            }
        });
    }

    /// A file that cannot be read leaves the distances as they were.
    async fn refresh(&mut self, force: bool) {
        let (view, folder) = (self.mesh.view(), self.settings.folder().to_owned());
        let paths = Vec::from_iter(
            view.topology
                .round_trips_file()
                .map(|path| folder.join(path)),
        );
        let is_edited = self.revision.replace(view.revision) != Some(view.revision);
        if !(force || is_edited || self.saves.settled(paths.clone()).await) {
            return;
        }
        self.saves.mark_read(paths).await;
        let loaded = off_thread(move || load(&view.topology, &folder)).await;
        let outcome = loaded.and_then(|read| {
            self.mesh.set_listed_round_trips(read.listed);
            read.warning
                .map_or(Ok(()), |warning| Err(anyhow::anyhow!(warning)))
        });
        self.problems.report("round_trips", outcome);
    }
}
