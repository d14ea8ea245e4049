//! Says when a listener looks again at the topology and at its files.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::LocalBoxStream;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use worldtree_mesh::{Mesh, View};

use super::files::POLL_INTERVAL;
use super::{Settings, signals};

/// A listener that could not be opened is tried again after this many polls.
const POLLS_PER_RETRY: u64 = 25;

pub(super) struct Reviews {
    hangups: LocalBoxStream<'static, ()>,
    views: watch::Receiver<Arc<View>>,
    stop: CancellationToken,
    polls: u64,
}

pub(super) struct Review {
    /// SIGHUP came, so files are read even if they seem unchanged.
    pub force: bool,
    /// It is time to try again what has failed.
    pub retry: bool,
}

impl Reviews {
    /// SIGHUP is caught from now on.
    pub(super) fn until(stop: CancellationToken, settings: &Settings, mesh: &Mesh) -> Self {
        Self {
            hangups: signals::hangups(settings.file.is_some()),
            views: mesh.views(),
            stop,
            polls: 0,
        }
    }

    pub(super) async fn next(&mut self) -> Option<Review> {
        let force = tokio::select! {
            () = self.stop.cancelled() => return None,
            _ = self.hangups.next() => true,
            Ok(()) = self.views.changed() => false,
            () = tokio::time::sleep(POLL_INTERVAL) => false,
        };
        let retry = force || self.polls.is_multiple_of(POLLS_PER_RETRY);
        self.polls += 1;
        Some(Review { force, retry })
    }
}
