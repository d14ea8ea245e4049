//! Slots, partitions and which host gets them.

use worldtree_topology::{DomainId, HostName, Role, Slice, Slot, Topology, stable_hash};

use crate::{EVERY_KEY, topology};

#[test]
fn the_hash_is_xxh3() {
    // The reference implementation's value for no input.
    assert_eq!(stable_hash(b""), 0x2D06_8005_38D3_94C2);
    assert_eq!(Slot::of(stable_hash(b"")), Slot(0x2D));
    assert_eq!(DomainId::of_leaf("paris").0, stable_hash(b"paris"));
}

#[test]
fn any_number_of_partitions_covers_each_slot_once() {
    for count in 1..=Slot::COUNT {
        assert!(
            Slice::all(count).flat_map(Slice::slots).eq(0..=255),
            "{count}"
        );
        for slot in (0..=255).map(Slot) {
            assert!(Slice::holding(slot, count).contains(slot));
        }
    }
    let slice = |index, count| Slice { index, count };
    assert!(slice(0, 2).overlaps(slice(1, 3)) && !slice(0, 2).overlaps(slice(2, 4)));
    for nonsense in [slice(0, 0), slice(4, 4), slice(9, u16::MAX)] {
        assert!(nonsense.slots().is_empty() && !nonsense.overlaps(Slice::WHOLE));
    }
}

fn first_hosts(hosts: &str) -> Vec<HostName> {
    let tree = topology(&format!("{{w: {{hosts: {hosts}, partitions: 256}}}}"));
    let root = tree.root();
    let first = |slice| {
        let first = tree.ranked_hosts(Role::Directory, root.id, slice).remove(0);
        assert_eq!(
            root.best_host(Role::Directory, slice, |_| true),
            Some(&first)
        );
        first
    };
    root.slices().map(first).collect()
}

#[test]
fn an_added_host_takes_only_its_share() {
    let (three, four) = (first_hosts("[a, b, c]"), first_hosts("[d, c, a, b]"));
    let moved: Vec<_> = three
        .iter()
        .zip(&four)
        .filter(|(old, new)| old != new)
        .collect();
    assert!(moved.iter().all(|(_, new)| new.as_str() == "d"));
    assert!((44..=84).contains(&moved.len()), "{}", moved.len());
}

#[test]
fn hosts_are_inherited_and_a_partner_gets_only_documents() {
    let tree = Topology::parse(EVERY_KEY).unwrap();
    let hosts = |name, role| {
        let hosts = tree.resolve(name).unwrap().hosts(role);
        hosts
            .iter()
            .map(HostName::as_str)
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        Role::ALL.map(|role| hosts("bergen", role)),
        ["one two", "one two", "guest"]
    );
    assert_eq!(
        Role::ALL.map(|role| hosts("madrid", role)),
        ["one two three", "three two one", "three"]
    );
    assert_eq!(Role::ALL.map(|role| hosts("lisbon", role)), ["two"; 3]);
    assert_eq!(topology("{w}").root().hosts(Role::Registry), ["a".into()]);
}

#[test]
fn documents_run_on_the_first_host_named() {
    for first in ["a", "b", "c"] {
        let tree = topology(&format!("{{w: {{hosts: [{first}, d, e]}}}}"));
        assert_eq!(
            tree.root().holders(Role::Documents, Slice::WHOLE),
            [first.into()]
        );
    }
}
