//! Reads any bytes as a file of round trips. Each that it gives must lie within the limit.

#![no_main]

#[path = "../../../src/table/mod.rs"]
mod table;

use std::sync::LazyLock;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tempfile::TempDir;
use worldtree_topology::Topology;

static FOLDER: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());
static TOPOLOGY: LazyLock<Topology> = LazyLock::new(|| {
    let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\nlocation: {round_trips: times.csv}\n\
        tree: {eu: {children: {rome, oslo}}}";
    Topology::parse(text).unwrap()
});

fuzz_target!(|bytes: &[u8]| {
    std::fs::write(FOLDER.path().join("times.csv"), bytes).unwrap();
    match table::round_trips::load(&TOPOLOGY, FOLDER.path()) {
        Ok(read) => {
            assert!((read.listed.values()).all(|time| *time <= Duration::from_secs(60)));
            assert!(!read.listed.is_empty() || read.warning.is_some());
        }
        Err(error) => assert!(format!("{error:#}").contains("times.csv")),
    }
});
