//! Names, distances and clients.

use worldtree_topology::{DomainId, ResolveError, Topology};

use crate::topology;

fn world() -> Topology {
    topology(
        "{world: {children: {
           europe: {children: {
             west: {children: {london: {at: [51.51, -0.13], networks: [10.0.0.0/8]},
                               paris: {at: [48.86, 2.35], networks: [10.1.0.0/16, '2001:db8::/32']}}},
             georgia: {children: {tbilisi}}}},
           america: {hosts: [b], children: {west: {children: {georgia, seattle}}}},
           pacific: {children: {suva: {at: [0, 179]}, apia: {at: [0, -179]}}},
           dateline: {at: [0, 180]}}}}",
    )
}

#[test]
fn words_that_yaml_takes_for_booleans_and_numbers_are_names() {
    let tree = topology(
        "\n  world:\n    children:\n      NO:\n      on:\n      010:\n      1e3:\n      null:\n      true:",
    );
    let names: Vec<_> = tree.leaves().map(|leaf| leaf.name.as_str()).collect();
    assert_eq!(names, ["no", "on", "010", "1e3", "null", "true"]);
    assert_eq!(tree.resolve("No").unwrap().path, "world/no");
}

#[test]
fn a_bare_name_means_the_leaf_and_other_domains_take_a_tail() {
    let world = world();
    for (name, path) in [
        ("georgia", "world/america/west/georgia"),
        ("europe/georgia", "world/europe/georgia"),
        ("Europe/WEST/", "world/europe/west"),
        ("west/paris", "world/europe/west/paris"),
        ("/world", "world"),
    ] {
        assert_eq!(world.resolve(name).unwrap().path, path);
    }
    for name in ["", "/", "rope", "america/paris", "/paris"] {
        assert!(
            matches!(world.resolve(name), Err(ResolveError::Unknown { .. })),
            "{name}"
        );
    }
}

#[test]
fn a_name_that_picks_no_one_domain_says_what_would() {
    let world = world();
    let refusal = |name| world.resolve_leaf(name).unwrap_err().to_string();
    assert_eq!(
        refusal("west"),
        "`west` could be `world/europe/west` or `world/america/west`; give more of the path"
    );
    assert_eq!(
        refusal("lodnon"),
        "there is no domain `lodnon`; did you mean `world/europe/west/london`?"
    );
    assert_eq!(
        refusal("europe"),
        "`world/europe` is not a leaf; name a leaf under it, such as `london`"
    );
    assert_eq!(refusal("\u{1b}[2J"), "there is no domain `\\u{1b}[2J`");
}

#[test]
fn a_root_can_be_the_only_leaf_or_share_a_name_with_one() {
    assert!(topology("{home}").root().is_leaf());
    let tree = topology("{home: {children: {home}}}");
    assert_eq!(tree.resolve("home").unwrap().path, "home/home");
    assert_eq!(tree.resolve("/home").unwrap().path, "home");
}

#[test]
fn hops_and_containment_follow_the_tree() {
    let world = world();
    let id = |name| world.resolve(name).unwrap().id;
    let hops =
        ["london", "paris", "europe", "seattle"].map(|name| world.hops(id("london"), id(name)));
    assert_eq!(hops, [0, 2, 2, 6]);
    assert!(
        world.contains(id("europe"), id("tbilisi")) && world.contains(id("paris"), id("paris"))
    );
    assert!(
        !world.contains(id("europe"), id("america")) && !world.contains(id("paris"), id("europe"))
    );
    assert!(!world.contains(id("world"), DomainId::of_leaf("atlantis")));
    assert_eq!(world.leaves_under(id("europe")).count(), 3);
}

#[test]
fn distances_are_great_circles_between_centres() {
    let world = world();
    let km = |a, b| {
        world
            .distance_km(world.resolve(a).unwrap().id, world.resolve(b).unwrap().id)
            .map(f64::round)
    };
    assert_eq!(km("london", "paris"), Some(343.0));
    assert_eq!(km("europe", "paris"), Some(172.0));
    assert_eq!(km("pacific", "dateline"), Some(0.0));
    assert_eq!(km("london", "seattle"), None);
}

#[test]
fn a_client_belongs_to_the_longest_matching_network() {
    let world = world();
    let leaf = |ip: &str| {
        world
            .leaf_of_client(ip.parse().unwrap())
            .map(|leaf| leaf.name.as_str())
    };
    assert_eq!(leaf("10.2.0.1"), Some("london"));
    assert_eq!(
        ["10.1.0.1", "::ffff:10.1.0.1", "2001:db8::1"].map(leaf),
        [Some("paris"); 3]
    );
    assert_eq!(leaf("192.0.2.1"), None);
    assert_eq!(world.first_leaf_of(&"b".into()).name, "georgia");
    assert_eq!(world.first_leaf_of(&"c".into()).name, "london");
}

#[test]
fn anchors_and_merges_share_settings() {
    let tree = topology(
        "{w: {children: {x: &big {hosts: [a, b, c], copies: 3}, y: *big, z: {<<: *big, copies: 1}}}}",
    );
    assert_eq!(
        tree.leaves().map(|leaf| leaf.copies).collect::<Vec<_>>(),
        [3, 3, 1]
    );
}

#[test]
fn ten_thousand_leaves_are_read() {
    let region = |r| {
        (0..100).fold(format!("      r{r}:\n        children:\n"), |text, l| {
            text + &format!("          l{r}-{l}: {{at: [{}, {l}]}}\n", r - 50)
        })
    };
    let tree = topology(&format!(
        "\n  world:\n    children:\n{}",
        (0..100).map(region).collect::<String>()
    ));
    assert_eq!(tree.leaves().count(), 10_000);
    assert_eq!(tree.resolve("l99-99").unwrap().path, "world/r99/l99-99");
}
