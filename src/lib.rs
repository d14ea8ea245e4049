//! worldtree: location, registry and documents on one tree of domains.
//!
//! Imports point one way: `cli`, `testing`, `host` and `agent`, the front doors (`api`, `consul`, `dashboard`,
//! `dns`, `web`), `catalog`, `http` and `snapshot`, `ports`, `security` and `table`. No door imports another.

mod agent;
mod api;
mod catalog;
mod cli;
mod consul;
mod dashboard;
mod dns;
#[cfg(test)]
mod garbled;
mod host;
mod http;
mod ports;
mod security;
mod snapshot;
mod table;
#[warn(missing_docs)]
pub mod testing;
mod web;

#[doc(hidden)]
pub use cli::main;

/// Runs the example of the manual as a test.
#[cfg(doctest)]
#[doc = include_str!("../docs/testing.md")]
struct TestingPage;
