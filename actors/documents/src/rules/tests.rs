use worldtree_topology::{Caching, Topology};

use super::*;

fn rules() -> SiteRules {
    let text = "{version: 1, hosts: {a: {api: '127.0.0.1:1'}}, tree: {w: {children: {p: {}}}},
      sites: {x.test: {primary: p, root: www, aliases: [old.test, docs.test], headers: {A: site, B: site}, rules: [
        {host: old.test, moved_to: 'https://x.test'},
        {host: docs.test, root: docs},
        {path: '/api/slow', timeout: 5m, headers: {a: null}},
        {path: '/api/*', origin: {service: api}, strip: /api, rate: 5/s, headers: {A: api, C: api}},
        {path: '*.php', origin: 'http://10.0.0.1'},
        {path: '*.css', cache: {for: 1m}}]}}}";
    SiteRules::new(
        Topology::parse(text)
            .unwrap()
            .site("x.test")
            .unwrap()
            .clone(),
    )
}

#[test]
fn for_each_key_the_first_rule_that_fits_and_has_it_decides() {
    let told = |host, target| {
        let decisions = explain(&rules().site, host, target).unwrap();
        let line = |it: &Decision| format!("{} {} {:?}", it.key, it.value, it.rule);
        Vec::from_iter(decisions.iter().map(line))
    };
    assert_eq!(
        told("x.test", "/api/slow?a"),
        [
            "rate 5 in 1s Some(3)",
            "service api Some(3)",
            "strip /api, so the source is asked for /slow?a Some(3)",
            "policy adaptive None",
            "cache safe None",
            "timeout 300s Some(2)",
            "headers.a removed Some(2)",
            "headers.c api Some(3)",
            "headers.b site None",
        ]
    );
    assert_eq!(
        told("OLD.test", "/a?b")[0],
        "moved_to https://x.test/a?b Some(0)"
    );
    assert_eq!(told("docs.test", "/api/")[1], "root docs Some(1)");
    assert_eq!(told("127.0.0.1", "/")[0], "root www None");
}

#[test]
fn no_spelling_slips_past_a_rule_or_into_one() {
    let rules = rules();
    for target in [
        "/api/a?b",
        "/%61pi/a?b",
        "//api/a?b",
        "/api%2Fa?b",
        "/%2f%61%70%69%2fa?b",
    ] {
        let document = rules.document("x.test", target).unwrap();
        assert!(
            rules.is_of_service(&document) && rules.accepts(&document),
            "{target}"
        );
        assert_eq!(
            rules.mount(&document).inner(path_of(&document)),
            "/a?b",
            "{target}"
        );
    }
    assert_eq!(
        rules.naming(&rules.document("x.test", "/a.ph%70").unwrap()),
        Naming::Targets
    );
    let caching = |target| rules.caching(&rules.document("x.test", target).unwrap());
    assert_ne!(caching("/api/a.css?v=1"), Caching::Safe);
    assert_eq!(caching("/api/account?.css"), Caching::Safe);
}

#[test]
fn another_host_may_name_only_what_a_request_could() {
    let rules = rules();
    let name = |host, target| rules.document(host, target).unwrap().into_owned();
    assert_eq!(name("old.test", "/a/"), "/a/index.html");
    assert!(rules.accepts("/a/index.html") && rules.accepts(&name("docs.test", "/a.php")));
    assert_ne!(name("docs.test", "/a"), name("x.test", "/a"));
    for forged in [
        "/secret.php",
        "/api/a",
        "/../a",
        "#0/a",
        "other.test/a",
        "docs.test/a",
        "a",
    ] {
        assert!(!rules.accepts(forged), "{forged}");
    }
}
