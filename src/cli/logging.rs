//! Sends the log to standard error, filtered by `WORLDTREE_LOG`.

use anstream::{AutoStream, ColorChoice};
use tracing_subscriber::EnvFilter;

/// The Raft and gossip engines log every retry; the mesh and the store report what matters of it.
const DEFAULT_FILTER: &str = "warn,worldtree=info,openraft=off,chitchat=error,tarpc=off";

pub(super) fn init() {
    let filter = std::env::var("WORLDTREE_LOG").unwrap_or_else(|_| DEFAULT_FILTER.to_owned());
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_writer(std::io::stderr)
        .with_ansi(AutoStream::choice(&std::io::stderr()) != ColorChoice::Never)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}
