//! The integration tests: one binary, a module per subject.

mod library;
#[allow(dead_code)]
mod process;
mod replay;
mod running;
mod security;
#[allow(dead_code)]
mod server;
mod topology;
mod usage;
