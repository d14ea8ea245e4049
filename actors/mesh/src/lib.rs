//! Carries mail and streams between actors, wherever they run, and knows no service.
//!
//! Internal to worldtree: this crate has no stable interface.

mod address;
mod backoff;
pub mod certs;
mod clock;
mod cluster;
mod link;
mod mail;
mod mailboxes;
pub mod memory;
mod mesh;
mod replace;
mod routing;
pub mod sealed;
mod stream;
mod supervisor;
mod tap;
mod tasks;
mod threads;
mod view;
mod wire;

pub use address::Address;
pub use backoff::Backoff;
pub use clock::{Clock, Time, WallTime};
pub use cluster::{
    EditError, EditSource, HistoryEntry, HostStatus, JoinError, NoRoom, OwnFile, SavedRevision,
    StoredRevision,
};
pub use link::Join;
pub use mail::{ActorKey, Envelope, Mail, Responder, Undelivered};
pub use mailboxes::Binding;
pub use mesh::{Mesh, fresh_seed};
pub use replace::{Replacement, replace_file};
pub use stream::{
    Frame, Incoming, MAX_MESSAGE_BYTES, MAX_STREAMS, Opening, StreamReceiver, StreamSender,
};
pub use supervisor::{Census, Supervised};
pub use tap::{Fate, Seen, Tap};
pub use tasks::spawn_inherited;
pub use view::{Revision, View};
pub use wire::MAX_MAIL_BYTES;
