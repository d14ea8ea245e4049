//! The difference between two topologies.

use worldtree_topology::{Difference, Topology, key_changes, undone_changes};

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
    assert_eq!(
        changes(
            "{w: {hosts: [a, b], children: {x: {hosts: c}}}}",
            "{w: {hosts: [b, a], children: {x: {hosts: c}}}}"
        ),
        ["w.hosts is in another order"]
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
            "w/x is removed",
            "w/y/x is added",
            dropped,
            "w/x becomes w/y/x, and keeps its data"
        ]
    );
}

#[test]
fn more_copies_are_copied_from_the_one_there_was() {
    let found = changes("{w}", "{w: {hosts: [a, b, c], copies: 3, partitions: 2}}");
    assert_eq!(
        found[3..5],
        ["w.copies is added: 3", "w.partitions is added: 2"]
    );
    assert_eq!(found[5], "w: 100% of the directory is copied from a to b");
    assert_eq!(found.len(), 9);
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

fn texts(changes: Vec<worldtree_topology::KeyChange>) -> Vec<String> {
    changes.iter().map(ToString::to_string).collect()
}

#[test]
fn changes_are_described_key_by_key() {
    let old = "hosts: {a: {api: x}, b}\nsites: {s.test: {aliases: one, root: ./a, tls: {cert: c}}}";
    let new = "hosts: {b, a: {api: {listen: x}}}\ndns: {ttl: 10s}
sites: {S.test: {aliases: [two, one], root: ./b}, t.test: {root: ./t, rules: [{path: /a}]}}";
    assert_eq!(
        texts(key_changes(old, new)),
        [
            "hosts.a.api goes from x to {listen: x}",
            "hosts is in another order",
            "dns.ttl is added: 10s",
            "sites.s.test.tls is removed",
            "sites.s.test.aliases gains two",
            "sites.s.test.root goes from ./a to ./b",
            "sites.t.test is added: {root: ./t, rules: [{path: /a}]}",
        ]
    );
    let long = |size: usize| {
        texts(key_changes(
            "",
            &format!("dns: {{zone: {}}}", "x".repeat(size)),
        ))
    };
    assert!(long(120)[0].ends_with('x') && long(121)[0] == long(120)[0].clone() + "…");
    let restyled = "# hello\ndns:\n  zone: 'z'\n  ttl: 1s\ndrop: [x]\nsites:";
    assert_eq!(
        key_changes("drop: x\ndns: {ttl: 1s, zone: z}", restyled),
        []
    );
}

#[test]
fn a_stale_file_undoes_what_it_lacks_and_not_what_it_sets_itself() {
    let site = |keys: &str| format!("sites: {{s: {{{keys}}}}}");
    let rules = |paths: &str| {
        let rules: Vec<_> = paths
            .chars()
            .map(|path| format!("{{path: {path}}}"))
            .collect();
        site(&format!("rules: [{}]", rules.join(", ")))
    };
    let cases: [([&str; 3], &[&str]); 16] = [
        (
            ["", &site("root: a"), "dns: {ttl: 1s}"],
            &["sites.s is added: {root: a}"],
        ),
        (
            [
                "",
                &site("root: a"),
                &(site("root: a") + "\ndns: {ttl: 1s}"),
            ],
            &[],
        ),
        (["", &site("root: a"), &site("root: b")], &[]),
        (
            ["", &site("root: a, policy: push"), &site("root: b")],
            &["sites.s.policy is added: push"],
        ),
        (
            [&site("root: a"), "", &site("root: b")],
            &["sites.s is removed"],
        ),
        (
            [&site("root: a"), &site("root: a, policy: push"), ""],
            &["sites.s.policy is added: push"],
        ),
        (
            [
                &site("root: a"),
                &(site("root: a") + "\ndns: {ttl: 1s}"),
                "dns: {ttl: 1s}",
            ],
            &[],
        ),
        (
            [
                "dns: {ttl: 1s}",
                "dns: {ttl: 2s}",
                "dns: {ttl: 1s, zone: z}",
            ],
            &["dns.ttl goes from 1s to 2s"],
        ),
        (["dns: {ttl: 1s}", "dns: {ttl: 2s}", "dns: {ttl: 3s}"], &[]),
        (["dns: {ttl: 1s}", "", "dns: {zone: z}"], &[]),
        (
            ["dns: {ttl: 1s}", "", "dns: {ttl: 1s, zone: z}"],
            &["dns.ttl is removed"],
        ),
        (
            [&site(""), &site("aliases: x"), &site("aliases: y")],
            &["sites.s.aliases gains x"],
        ),
        (
            [
                "outbound: {allow: [x, y]}",
                "outbound: {allow: x}",
                "outbound: {allow: [x, y, z]}",
            ],
            &["outbound.allow loses y"],
        ),
        (
            [&rules("ab"), &rules("ba"), &rules("abc")],
            &["sites.s.rules is in another order"],
        ),
        ([&rules("ab"), &rules("ba"), &rules("bca")], &[]),
        (
            [
                "tree: {w: {children: {x}}}",
                "tree: {w: {children: {x, y}}}",
                "tree: {w: {children: {x, z}}}",
            ],
            &["w/y is added"],
        ),
    ];
    for ([base, present, file], undone) in cases {
        assert_eq!(
            texts(undone_changes(base, present, file)),
            undone,
            "{base} | {present} | {file}"
        );
    }
}
