//! Each limit of the file, at its value and one past it.

use worldtree_topology::{Topology, TopologyError, yaml};

use crate::file;

/// The limit, a text of a given size, and a part of the refusal.
type Case = (usize, fn(usize) -> String, &'static str);

fn check<T>(read: fn(&str) -> Result<T, TopologyError>, cases: &[Case]) {
    for &(limit, text, words) in cases {
        let refusal = |size| {
            read(&text(size))
                .err()
                .map(|error| error.message().to_owned())
        };
        assert_eq!(refusal(limit), None, "{words}");
        let refusal = refusal(limit + 1).unwrap_or_default();
        assert!(refusal.contains(words), "{words}: {refusal}");
    }
}

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(item)).join(",")
}

fn with_sites(sites: &str) -> String {
    format!("{}sites: {{{sites}}}", file("{x}"))
}

#[test]
fn of_yaml() {
    // A copy counts 64 KiB, and the list around them 16 bytes.
    let copies = |n: usize| format!("[&a {}{}]", "x".repeat(65_520), ", *a".repeat(n - 1));
    check(
        yaml::parse,
        &[
            (8 << 20, |n| "#".repeat(n), "larger than the limit"),
            (100, |n| "[".repeat(n) + &"]".repeat(n), "nest deeper"),
            (2047, copies, "aliases expand"),
        ],
    );
}

#[test]
fn of_the_tree() {
    let levels = |n: usize| {
        file(&format!(
            "{}{{x}}{}",
            "{d: {children: ".repeat(n - 1),
            "}}".repeat(n - 1)
        ))
    };
    let domains = |n: usize| {
        file(&format!(
            "{{w: {{children: {{{}}}}}}}",
            list(n - 1, |i| format!("d{i}"))
        ))
    };
    let partitions = |n: usize| {
        let leaves = list(n / 256, |i| format!("d{i}: {{partitions: 256}}"));
        file(&format!(
            "{{w: {{partitions: {}, children: {{{leaves}}}}}}}",
            n % 256
        ))
    };
    check(
        Topology::parse,
        &[
            (32, levels, "more levels"),
            (100_000, domains, "more domains"),
            (256, |n| file(&format!("{{x: {{partitions: {n}}}}}")), "256"),
            (1_000_000, partitions, "more partitions"),
            (63, |n| file(&format!("{{{}}}", "x".repeat(n))), "up to 63"),
        ],
    );
}

#[test]
fn of_the_other_sections() {
    let hosts = |n: usize| file("{x}").replace("b, c, d, e", &list(n - 1, |i| format!("h{i}")));
    let sites = |n| with_sites(&list(n, |i| format!("s{i}.test: {{primary: x, root: r}}")));
    let rules = |n| {
        let rules = list(n, |i| format!("{{path: /{i}, policy: push}}"));
        with_sites(&format!(
            "s.test: {{primary: x, root: r, rules: [{rules}]}}"
        ))
    };
    let name = |n: usize| {
        let name = "x".repeat(n - 240) + &".xxx".repeat(60);
        format!("{}security: {{allowed_hosts: [{name}]}}", file("{x}"))
    };
    fn cache(setting: String) -> String {
        format!("{}location: {{cache: {{{setting}}}}}", file("{x}"))
    }
    check(
        Topology::parse,
        &[
            (4096, hosts, "more hosts"),
            (10_000, sites, "more sites"),
            (1000, rules, "more rules"),
            (253, name, "name"),
            (
                1_000_000_000,
                |n| cache(format!("entries: {n}")),
                "1000000000",
            ),
            (
                36_600 * 86_400,
                |n| cache(format!("max_age: {n}s")),
                "100 years",
            ),
        ],
    );
}

#[test]
fn of_public_handles_records_and_an_origins_timeout() {
    let public = |n| {
        format!(
            "{}dns: {{public: [{}]}}",
            file("{x}"),
            list(n, |i| format!("h{i}"))
        )
    };
    let records = |n: usize| {
        let texts = |count| list(count, |i| format!("'r{i} TXT a'"));
        with_sites(&format!(
            "a.test: {{primary: x, root: r, aliases: [{}], records: [{}]}}, b.test: {{primary: x, root: r, records: [{}]}}",
            list(99, |i| format!("n{i}.test")),
            texts(999),
            texts(n - 99_900)
        ))
    };
    let timeout = |n| {
        with_sites(&format!(
            "s.test: {{primary: x, origin: 'http://o', timeout: {n}s}}"
        ))
    };
    let ttl = |n| {
        with_sites(&format!(
            "s.test: {{primary: x, root: r, records: ['r {n} TXT a']}}"
        ))
    };
    check(
        Topology::parse,
        &[
            (2_147_483_647, ttl, "a TTL is at most"),
            (1000, public, "at most 1000 handles"),
            (100_000, records, "limit of 100000"),
            (24 * 3600, timeout, "24"),
        ],
    );
}

#[test]
fn of_peers() {
    fn with_peers(peers: String) -> String {
        let tree = format!(
            "{{w: {{children: {{{}}}}}}}",
            list(257, |i| format!("d{i}"))
        );
        format!(
            "{}security: {{mesh: certs}}\npeers: {{{peers}}}",
            file(&tree)
        )
    }
    let peers = |n| with_peers(list(n, |i| format!("p{i}: {{ca: c}}")));
    let addresses = |n| {
        let mesh = list(n, |i| format!("'h{i}.test:1'"));
        with_peers(format!("p: {{ca: c, mesh: [{mesh}]}}"))
    };
    let leaves = |n| {
        let grant = list(n, |i| format!("d{i}: 1GB"));
        with_peers(format!(
            "p: {{ca: c, mesh: 'h.test:1', sites: s.test, grant: {{{grant}}}}}"
        ))
    };
    check(
        Topology::parse,
        &[
            (256, peers, "more peers"),
            (64, addresses, "more addresses"),
            (256, leaves, "more leaves"),
        ],
    );
}
