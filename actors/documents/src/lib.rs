//! Replicated web documents, after the Globule paper. Internal to worldtree: no stable interface.
//!
//! A site has one primary and any number of secondaries; each is a [`Server`] with a pool of its own. The modules
//! stand in layers, and each imports only from those above it in this list:
//!
//! 1. Values: `body`, `outcome`, `message`, `naming`, `purge`, `lease`, `heartbeat`, `disk`, `admin`, `copy`, `rules`.
//! 2. `replica`, the pure state machine of one document, and `pool`, which keeps its copies on disk.
//! 3. `wire`, the messages between hosts, then `source`: a folder, an origin or the primary.
//! 4. `cache`, which runs the replicas over a pool and a source, and `log`.
//! 5. `server`, which answers clients; `standby`, `presence`, `primary` and `secondary`, which keep a site's servers in step.
//! 6. `service`, which starts the servers that the topology puts on this host, with the `io` that it is given.

mod admin;
mod body;
mod cache;
mod copy;
mod disk;
mod heartbeat;
mod io;
mod lease;
mod log;
mod message;
mod naming;
mod outcome;
mod pool;
mod presence;
mod primary;
mod purge;
mod replica;
mod rules;
mod secondary;
mod server;
mod service;
mod simulated;
mod source;
mod standby;
#[cfg(test)]
mod tests;
mod wire;

pub use admin::{
    AdminError, Audits, Description, Histogram, Listed, Minute, OriginStats, Overview, PeerState,
    Placement, Reached, ServerStats, SiteFile, Traffic, require_puttable,
};
pub use body::{Body, Chunks};
pub use io::Io;
pub use log::LogFormat;
pub use message::Client;
pub use naming::{MAX_TARGET, NameError, Naming};
pub use outcome::{Forward, Outcome, Staleness};
pub use purge::{MAX_PURGE_BYTES, Purge};
pub use rules::{Decision, explain};
pub use server::{Server, text_response};
pub use service::{AUDIT_PERIOD, Documents, Log, LogQuery, Options, Servers};
pub use worldtree_redirect::{host_of, site_handle};
