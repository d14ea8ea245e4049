//! Tests of the topology file through the crate's interface.

mod acme;
mod edits;
mod encodings;
mod limits;
mod mistakes;
mod placement;
mod records;
mod rules;
mod sections;
mod tree;
mod units;

use worldtree_topology::Topology;

const EVERY_KEY: &str = include_str!("../../../../docs/every-key.yaml");

/// A file with the hosts `a` to `e`, whose `tree` is on line 3.
fn file(tree: &str) -> String {
    format!("version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}, b, c, d, e}}\ntree: {tree}\n")
}

#[track_caller]
fn topology(tree: &str) -> Topology {
    Topology::parse(&file(tree)).unwrap_or_else(|error| panic!("{error}"))
}
