//! The integration tests: one binary, a module per subject.

#[allow(dead_code)]
mod process;
mod replay;
mod usage;
