//! Runs actors on tokio's paused clock, which jumps to the next timer whenever all are idle.

use tokio::runtime::Builder;

fn block_on<T>(builder: &mut Builder, work: impl Future<Output = T>) -> T {
    let runtime = builder.start_paused(true).build();
    let runtime = runtime.expect("the system has what a runtime needs");
    actix::System::with_tokio_rt(|| runtime).block_on(work)
}

/// Runs `work` on this thread, with timers and no sockets.
pub fn on_virtual_clock<T>(work: impl Future<Output = T>) -> T {
    block_on(Builder::new_current_thread().enable_time(), work)
}

/// The same with sockets. The clock does not wait for them, so they suit a server that never answers.
pub fn on_virtual_clock_with_sockets<T>(work: impl Future<Output = T>) -> T {
    block_on(Builder::new_current_thread().enable_all(), work)
}
