//! worldtree: location, registry and documents on one tree of domains.

#[allow(dead_code)]
mod api;
#[allow(dead_code)]
mod cli;

#[doc(hidden)]
pub use cli::main;
