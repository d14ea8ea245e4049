//! Access logs: other servers' as they are read, and our own as it is reported, kept and written.

mod access;
mod journal;
mod reader;
mod reports;

pub use access::Access;
pub(crate) use journal::Journal;
pub(crate) use reader::Line;
pub use reader::{AccessLog, LogError};
pub(crate) use reports::Reports;
