//! What each key is read as, and the schema that describes them.

use std::time::Duration;

use worldtree_topology::*;

use crate::{EVERY_KEY, topology};

fn example() -> Topology {
    Topology::parse(EVERY_KEY).unwrap()
}

#[test]
fn listeners_in_both_forms() {
    let tree = example();
    let host = |name: &str| tree.host(&name.into()).unwrap().clone();
    let api = host("three").api.unwrap();
    assert_eq!(
        (api.listen.len(), api.advertised_host(), api.is_loopback()),
        (2, "three.example.org", false)
    );
    assert_eq!(api.tls.unwrap().key.to_str(), Some("./three.key"));
    let mesh = host("guest").mesh.unwrap();
    assert_eq!(
        (mesh.listen[0].to_string(), &*mesh.advertise),
        ("0.0.0.0:7447".into(), "guest.example.net:7447")
    );
    assert_eq!(
        ["one", "two", "three"].map(|name| format!("{:?}", host(name).public)),
        ["[192.0.2.10]", "[127.0.0.1]", "[]"]
    );
    for local in ["localhost:1", "[::1]:1", "127.0.0.2:1"] {
        assert!(local.parse::<Listener>().unwrap().is_loopback());
    }
}

#[test]
fn mobility_is_inherited_key_by_key_and_partitions_are_not() {
    let tree = example();
    let bergen = tree.resolve("bergen").unwrap();
    assert_eq!(
        bergen.mobility,
        Mobility {
            alpha: 1.0,
            ..tree.root().mobility
        }
    );
    assert_eq!(
        (
            bergen.mobility.threshold.as_secs(),
            bergen.partitions,
            tree.root().partitions
        ),
        (300, 1, 4)
    );
    assert!(
        tree.without_stable_locations()
            .domains()
            .all(|domain| domain.mobility.threshold.is_zero())
    );
    assert_eq!(
        (tree.cache().entries, tree.without_caches().cache().entries),
        (5000, 0)
    );
}

#[test]
fn sites() {
    let tree = example();
    let site = tree.site("Example.ORG.").unwrap();
    assert_eq!(
        (&*site.name, site.primary),
        ("www.example.org", DomainId::of_leaf("lisbon"))
    );
    assert_eq!(
        (site.policy, site.redirect, site.cost.traffic),
        (Policy::Invalidate, Redirect::Both, 0.5)
    );
    assert_eq!(
        site.rules[0].policy,
        Some(Policy::Ttl(Duration::from_secs(2)))
    );
    let quotas: Vec<_> = site
        .secondaries
        .iter()
        .map(|secondary| (secondary.disk, secondary.loaded))
        .collect();
    let usual = (1 << 30, 10_000);
    assert_eq!(quotas, [(2 << 30, 500), usual, usual]);
    let shop = tree.site("shop.example.org").unwrap();
    use worldtree_topology::Caching::{For, Off, Safe, Standard};
    assert_eq!(
        (site.cache, site.disk, site.cost.staleness),
        (Safe, 10 << 30, Some(10.0))
    );
    assert_eq!(
        (shop.cache, shop.disk, shop.cost.staleness),
        (Standard, 5 << 30, None)
    );
    assert_eq!(
        Vec::from_iter(shop.rules.iter().map(|rule| rule.cache)),
        [Some(For(Duration::from_secs(600))), Some(Off)]
    );
    assert_eq!(
        (&shop.source, shop.policy),
        (
            &Source::Origins(vec!["http://127.0.0.1:8000".into()]),
            Policy::Adaptive
        )
    );
}

#[test]
fn registry_dns_and_security() {
    let tree = example();
    let registry = RegistrySettings {
        mode: RegistryMode::Pull,
        pull: PullWhen::OnQuery,
        refresh_budget: 2_000_000,
        access: vec![worldtree_topology::AccessRule {
            identities: vec!["guest".into()],
            types: vec!["service".into()],
            contexts: vec!["child".into()],
            links: vec!["http://10.".into()],
            read: Some(worldtree_topology::Sight::Links),
            push: Some(worldtree_topology::Pushes::Refuse),
        }],
    };
    assert_eq!(*tree.registry(), registry);
    assert_eq!(
        (
            &*tree.dns().zone,
            tree.dns().ttl.as_secs(),
            tree.dns().nameservers.len()
        ),
        ("tree.example.org", 10, 2)
    );
    assert_eq!(tree.security().mesh, Protection::Path("./certs".into()));
    let open = topology("{w}\nsecurity: {tokens: none}");
    assert_eq!(
        (&open.security().tokens, &open.security().mesh),
        (&Protection::Waived, &Protection::Unset)
    );
}

#[test]
fn outbound_allows_only_what_it_lists() {
    let tree = example();
    let address = |text: &str| tree.outbound().allows_address(text.parse().unwrap());
    assert!(address("127.0.0.1:9000") && address("10.1.2.3:1") && address("[::ffff:10.1.2.3]:1"));
    assert!(!address("127.0.0.1:9001") && !address("10.2.0.1:1"));
    let name = |text| tree.outbound().allows_name(text, 80);
    assert!(name("a.b.Example.org."));
    assert!(!name("example.org") && !name("badexample.org") && !name("other.test/.example.org"));
    assert!(
        !topology("{w}")
            .outbound()
            .allows_address("127.0.0.1:9000".parse().unwrap())
    );
}

#[test]
fn the_committed_schema_is_current() {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../docs/topology.schema.json"
    );
    if std::env::var_os("WORLDTREE_REWRITE").is_some() {
        std::fs::write(path, json_schema()).unwrap();
    }
    let committed = yaml::normalize(&std::fs::read_to_string(path).unwrap());
    assert!(
        committed == json_schema(),
        "run the tests with WORLDTREE_REWRITE=1"
    );
}

#[test]
fn the_example_shows_every_key_of_the_schema() {
    fn check(schema: &serde_json::Value) -> usize {
        let keys = schema["properties"]
            .as_object()
            .into_iter()
            .flat_map(|properties| properties.keys());
        let shown = keys
            .inspect(|key| assert!(EVERY_KEY.contains(&format!("{key}:")), "{key}"))
            .count();
        let inner = schema.as_object().into_iter().flat_map(|map| map.values());
        shown
            + inner
                .chain(schema.as_array().into_iter().flatten())
                .map(check)
                .sum::<usize>()
    }
    assert!(check(&serde_json::from_str(&json_schema()).unwrap()) > 70);
}
