//! The hyper registry: soft-state tuples in each leaf, and XQuery over any subtree.
//!
//! Internal to worldtree: nothing here is a stable interface.
//!
//! A *shard* is one partition of one leaf. It runs an actor for each of its tuples, stores what
//! they report, and keeps a *table* of them, from which queries take snapshots without a message.

mod access;
mod api;
mod content;
mod environment;
mod host_tuple;
mod input;
mod key;
mod local;
mod parallel;
mod placement;
mod publish;
mod pull;
mod query;
mod service;
mod shard;
mod stamps;
mod table;
mod throttle;
mod tuple;
mod watch;

pub use api::{Answer, Form, Idle, Listing, QueryError, Read, RegistryError, Request, Stats};
pub use content::{Fragment, MAX_CONTENT_BYTES};
pub use environment::{Environment, Lockstep, OperatingSystem};
pub use input::{InputError, Publication, read_tuples, write_tupleset};
pub use key::Key;
pub use query::{DEFAULT_TIMEOUT, MAX_QUERY_BYTES, MAX_TIMEOUT};
pub use service::Registry;
pub use stamps::{Stamp, When};
pub use throttle::Client;
