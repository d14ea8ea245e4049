//! Runs a whole tree inside a test, on a virtual clock.
//!
//! The actors are those of the server. Disks and links are in memory, and time jumps ahead whenever
//! every actor is idle, so a day of leases passes in milliseconds and no test waits for a result.
//!
//! ```
//! use std::time::Duration;
//! use worldtree::testing::{self, Tree};
//!
//! # fn main() -> Result<(), testing::Error> {
//! testing::run(async {
//!     let tree = Tree::spawn(
//!         "version: 1
//! hosts: {local: {api: 127.0.0.1:7400}}
//! tree: {europe: {children: {london, paris}}}",
//!     )
//!     .await?;
//!     let client = tree.client();
//!     let hour = Duration::from_secs(3600);
//!     client.insert("printer", "ipp://192.0.2.7", "london").ttl(hour).await?;
//!
//!     let answer = client.lookup("printer").from("paris").await?;
//!     assert_eq!(answer.addresses[0].domain, "europe/london");
//!
//!     tree.advance(2 * hour).await;
//!     assert!(client.lookup("printer").await?.addresses.is_empty());
//!     Ok(())
//! })
//! # }
//! ```
//!
//! [`Tree::spawn_hosts`] runs each host apart, so that links can be cut and hosts crashed. [`Cluster`] runs hosts
//! in real time on loopback ports, for clients that speak HTTP or DNS.

mod answer;
mod client;
mod cluster;
mod error;
mod faults;
mod page;
mod registry;
mod requests;
mod sites;
mod tree;

pub use answer::{Answer, Found, Watch};
pub use client::Client;
pub use cluster::{Addresses, Cluster};
pub use error::{Error, ErrorKind};
pub use page::{OriginRequest, Page};
pub use registry::{Items, Query, QueryWatch};
pub use requests::{Insert, Lookup};
pub use sites::Get;
pub use tree::Tree;

/// Runs a test to its end on this thread, on a clock of its own that stands still while anything runs.
///
/// Inside it, `tokio::time` follows that clock and `tokio::task::spawn_local` starts tasks.
///
/// # Panics
///
/// When called inside another runtime, so mark the test `#[test]` and not `#[tokio::test]`.
pub fn run<T>(test: impl Future<Output = T>) -> T {
    worldtree_mesh::memory::on_virtual_clock(test)
}
