//! Wires the services into a host, and runs one as a process.

mod files;
mod problems;
mod signals;

pub(crate) use files::{folder_of, replace_file};
pub(crate) use problems::Problems;
pub(crate) use signals::stop_signal;
