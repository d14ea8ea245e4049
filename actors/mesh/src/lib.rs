//! Carries mail between actors, wherever they run, and knows no service.
//!
//! Internal to worldtree: this crate has no stable interface.

mod address;
pub mod certs;
mod clock;
mod cluster;
mod link;
mod mail;
mod mailboxes;
pub mod memory;
mod mesh;
mod routing;
pub mod sealed;
mod supervisor;
mod tap;
mod tasks;
mod view;
mod wire;

pub use address::Address;
pub use clock::{Clock, Time, WallTime};
pub use cluster::{
    EditError, EditSource, HistoryEntry, HostStatus, JoinError, NoRoom, OwnFile, SavedRevision,
};
pub use link::{Join, keeps_revision};
pub use mail::{ActorKey, Envelope, Mail, Responder, Undelivered};
pub use mailboxes::Binding;
pub use mesh::{Mesh, fresh_seed};
pub use supervisor::{Census, Supervised};
pub use tap::{Fate, Seen, Tap};
pub use tasks::spawn_inherited;
pub use view::{Revision, View};
pub use wire::MAX_MAIL_BYTES;
