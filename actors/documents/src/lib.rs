//! Replicated web documents, after the Globule paper. Internal to worldtree: no stable interface.
//!
//! A site has one primary and any number of secondaries; each is a [`Server`] with a pool of its own.
//! A request is answered from the copies that a `replica` has published if it can be, and otherwise goes to the
//! replica's actor, which asks its `upstream`. A `policy` says when a copy may be used and who hears of a change;
//! `simulate` runs those same objects on a trace to choose among them.

mod eviction;
mod files;
mod folder;
pub mod http;
mod log;
mod lru;
mod message;
mod monitor;
mod naming;
mod policy;
mod pool;
mod presence;
mod primary;
mod purge;
mod replica;
mod secondary;
mod server;
mod service;
mod simulate;
mod simulated_disk;
#[cfg(test)]
mod tests;
mod upstream;
mod wire;

pub use folder::MAX_PUT;
pub use log::{Access, AccessLog, LogError};
pub use message::{Body, Chunks, Forward, Outcome, Request, Response, Staleness};
pub use naming::{MAX_TARGET, NameError, Naming};
pub use policy::PolicyId;
pub use presence::site_handle;
pub use purge::{MAX_PURGE_BYTES, Purge};
pub use server::{Hit, Server, ServerStats};
pub use service::{
    AUDIT_PERIOD, AdminError, Description, Directory, Documents, Listed, Options, Overview, Reached,
};
pub use simulate::{Replay, ReplayError, ReplayOptions, Tally};
pub use simulated_disk::simulate_disk;
pub use upstream::http_client;
pub use wire::host_of;
