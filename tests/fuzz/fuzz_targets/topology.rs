//! Reads any bytes as a topology. An error must be printable, and a tree must be sound.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use worldtree_topology::{Difference, Topology, yaml};

static OTHER: LazyLock<Topology> =
    LazyLock::new(|| Topology::parse(include_str!("../../../docs/every-key.yaml")).unwrap());

fuzz_target!(|bytes: &[u8]| {
    let topology = match Topology::parse(&yaml::decode(bytes)) {
        Ok(topology) => topology,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    // Other hosts get the source, and must make the same of it.
    let again = Topology::parse(topology.source()).unwrap();
    assert_eq!(again.fingerprint(), topology.fingerprint());
    assert!(Difference::between(&topology, &again).changes.is_empty());
    Difference::between(&OTHER, &topology);
    Difference::between(&topology, &OTHER);
    for leaf in topology.leaves() {
        assert_eq!(topology.resolve(&leaf.path).unwrap().id, leaf.id);
        let distance = topology.distance_km(topology.root().id, leaf.id);
        assert!(distance.is_none_or(f64::is_finite));
    }
});
