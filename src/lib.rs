//! worldtree: location, registry and documents on one tree of domains.

mod api;
mod cli;
mod consul;
mod dashboard;
mod demo;
mod dns;
#[cfg(test)]
mod garbled;
mod host;
mod redirect;
mod replay;
mod security;
#[warn(missing_docs)]
pub mod testing;
mod web;

#[doc(hidden)]
pub use cli::main;

/// Runs the example of the manual as a test.
#[cfg(doctest)]
#[doc = include_str!("../docs/testing.md")]
struct TestingPage;
