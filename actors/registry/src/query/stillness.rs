//! Keeps a test's clock from jumping ahead while work goes on outside its runtime.

use std::sync::mpsc;
use std::time::Duration;

use worldtree_mesh::Clock;

/// In real time. Work that takes longer has hung, and the test's timeouts should say so.
const LONGEST: Duration = Duration::from_secs(60);

/// Time stands still for as long as this lives. With a real clock it does nothing.
pub(super) struct Stillness {
    _end: Option<mpsc::Sender<()>>,
}

impl Stillness {
    pub fn of(clock: &Clock) -> Self {
        let _end = clock.is_simulated().then(|| {
            let (end, ended) = mpsc::channel();
            // tokio does not advance a paused clock while a blocking task runs.
            tokio::task::spawn_blocking(move || ended.recv_timeout(LONGEST));
            end
        });
        Self { _end }
    }
}
