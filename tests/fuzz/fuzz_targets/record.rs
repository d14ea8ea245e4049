//! Reads any text as a line among a site's `records`. It is refused, or every host makes the same of it.

#![no_main]

use libfuzzer_sys::fuzz_target;
use worldtree_topology::{Difference, Topology};

fuzz_target!(|line: &str| {
    let text = serde_json::json!({
        "version": 1,
        "hosts": {"a": {"api": "127.0.0.1:1", "web": "127.0.0.1:2", "dns": "127.0.0.1:3"}},
        "tree": {"leaf": {}},
        "sites": {"example.org": {"primary": "leaf", "root": "site", "records": [line]}},
    });
    match Topology::parse(&text.to_string()) {
        Ok(topology) => {
            let again = Topology::parse(topology.source()).unwrap();
            assert!(Difference::between(&topology, &again).changes.is_empty());
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
