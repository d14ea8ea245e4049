//! The difference between two topologies.

use worldtree_topology::{Difference, Topology};

use crate::{EVERY_KEY, topology};

fn changes(old: &str, new: &str) -> Vec<String> {
    let difference = Difference::between(&topology(old), &topology(new));
    difference.changes.iter().map(ToString::to_string).collect()
}

#[test]
fn the_same_file_changes_nothing() {
    let tree = Topology::parse(EVERY_KEY).unwrap();
    assert_eq!(
        Difference::between(&tree, &tree.clone()),
        Difference::default()
    );
    assert!(
        changes(
            "{w: {hosts: [a, b], children: {x: {hosts: c}}}}",
            "{w: {hosts: [b, a], children: {x: {hosts: c}}}}"
        )
        .is_empty()
    );
}

#[test]
fn a_leaf_keeps_its_data_when_it_moves_and_loses_it_when_it_gets_children() {
    let found = changes(
        "{w: {children: {x, y}}}",
        "{w: {children: {y: {children: {x}}}}}",
    );
    let dropped = "w/y is no longer a leaf, and its stored data is dropped";
    assert_eq!(
        found,
        [
            dropped,
            "w/y is added",
            "w/x becomes w/y/x, and keeps its data"
        ]
    );
}

#[test]
fn more_copies_are_copied_from_the_one_there_was() {
    let found = changes("{w}", "{w: {hosts: [a, b, c], copies: 3, partitions: 2}}");
    assert_eq!(
        found[..2],
        ["w: partitions go from 1 to 2", "w: copies go from 1 to 3"]
    );
    assert_eq!(found[2], "w: 100% of the directory is copied from a to b");
    assert_eq!(found.len(), 6);
}

#[test]
fn a_removed_leaf_needs_confirming() {
    let old = topology("{w: {children: {x, y, z}}}");
    let new = topology("{w: {children: {x}}}\ndrop: [Y]");
    assert_eq!(
        new.unconfirmed_drops(&old)
            .map(|leaf| &leaf.name)
            .collect::<Vec<_>>(),
        ["z"]
    );
}

#[test]
fn a_leaf_is_stranded_once_its_majority_is_lost() {
    let old = topology("{w: {children: {x: {hosts: b}, y: {hosts: [a, b, c], copies: 3}, z}}}");
    let stranded = |lost: &[&str]| {
        let lost: Vec<_> = lost.iter().map(|&name| name.into()).collect();
        old.stranded_leaves(&old, &lost)
            .map(|leaf| leaf.name.clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(stranded(&["b"]), ["x"]);
    assert_eq!(stranded(&["b", "c"]), ["x", "y"]);
}
