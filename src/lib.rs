//! worldtree: location, registry and documents on one tree of domains.

#[allow(dead_code)]
mod api;
#[allow(dead_code)]
mod cli;
#[allow(dead_code, unused_imports)]
mod host;
mod replay;
#[allow(dead_code, unused_imports)]
mod security;

#[doc(hidden)]
pub use cli::main;
