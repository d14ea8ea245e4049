//! A site's access log: as each server reports it, and as the primary keeps and writes it.

mod access;
mod files;
mod reports;

pub(crate) use access::Access;
pub(crate) use files::LogFiles;
pub(crate) use reports::Reports;
