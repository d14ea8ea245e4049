//! The threads on which a host's tasks run.

use std::io;
use std::num::NonZero;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use crate::tasks::Tasks;

/// Each of these moves about a gigabyte a second, so more would outrun any network.
const MAX_BULK_THREADS: usize = 8;
/// The threads that the bulk threads start for calls that block, as reading a file does. More calls wait.
const MAX_BLOCKING_THREADS: usize = 16;

/// A host is given its threads, and its code runs alike on one or on many.
pub(crate) struct Threads {
    /// The thread on which the host was started.
    pub main: Tasks,
    /// For streams and bodies.
    pub bulk: Tasks,
    runtime: Mutex<Option<Runtime>>,
}

impl Threads {
    /// Everything on the calling thread, which is what a virtual clock and a repeatable run need.
    pub fn one() -> Self {
        let main = Tasks::on_this_runtime();
        Self {
            bulk: main.clone(),
            main,
            runtime: Mutex::new(None),
        }
    }

    /// The calling thread, and as many more as suit this machine's cores.
    pub fn start() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let runtime = Builder::new_multi_thread()
            .worker_threads(cores.min(MAX_BULK_THREADS))
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .thread_name("bulk")
            .enable_all()
            .build()?;
        let main = Tasks::on_this_runtime();
        Ok(Self {
            bulk: main.on(runtime.handle().clone()),
            main,
            runtime: Mutex::new(Some(runtime)),
        })
    }

    /// Ends every task, and the threads that were started for them.
    pub fn stop(&self) {
        self.main.stop();
        if let Some(runtime) = self.runtime.lock().take() {
            runtime.shutdown_background();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop();
    }
}
