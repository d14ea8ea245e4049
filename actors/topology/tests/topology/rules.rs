//! A site's rules and origins.

use std::time::Duration;

use worldtree_topology::{Rate, Site, Source, Topology};

use crate::mistakes::refused;
use crate::{EVERY_KEY, file};

fn with_site(keys: &str) -> String {
    file("{w: {children: {x, y}}}") + &format!("sites: {{s.org: {{primary: x, {keys}}}}}")
}

fn site(keys: &str) -> Site {
    let topology = Topology::parse(&with_site(keys)).unwrap_or_else(|error| panic!("{error}"));
    topology.site("s.org").unwrap().clone()
}

#[test]
fn every_key_of_a_rule() {
    let topology = Topology::parse(EVERY_KEY).unwrap();
    let site = topology.site("example.org").unwrap();
    let [_, moved, api, blog] = &site.rules[..] else {
        panic!("there are four");
    };
    assert_eq!(site.serving.headers[1], ("server".into(), None));
    assert_eq!(site.leaders().count(), 2);
    assert_eq!(moved.moved_to.as_deref(), Some("https://www.example.org"));
    assert_eq!(api.source, Some(Source::Service("api".into())));
    assert_eq!(api.serving.timeout, Some(Duration::from_secs(300)));
    let origins = blog.source.as_ref().unwrap().to_string();
    assert_eq!(origins, "origin http://10.0.0.5:8000, unix:/run/blog.sock");
    assert_eq!(blog.strip, "/blog");
}

#[test]
fn rates_and_sockets_as_people_write_them() {
    let per = |count, seconds| Rate::Limited(count, Duration::from_secs(seconds));
    for (text, rate) in [
        ("50/s", per(50, 1)),
        ("50r/s", per(50, 1)),
        ("600 / min", per(600, 60)),
        ("5/10s", per(5, 10)),
        ("Off", Rate::Unlimited),
    ] {
        assert_eq!(
            site(&format!("root: ., rate: {text}")).serving.rate,
            Some(rate)
        );
    }
    let socket = Source::Origins(vec!["unix:/run/a.sock".into()]);
    assert_eq!(site("origin: 'UNIX:///run/a.sock'").source, socket);
}

#[test]
fn mistakes_are_refused_at_their_place() {
    for (keys, expected) in [
        ("root: ., rules: [»{policy: push}]", "a `path` or a `host`"),
        ("root: ., rules: [{host: »t.org, rate: 1/s}]", "`aliases`"),
        (
            "root: ., rules: [{path: /a/*, strip: »/a}]",
            "in the same rule",
        ),
        (
            "root: ., rules: [{path: /ab/*, root: b, strip: »/a}]",
            "the start of",
        ),
        (
            "root: ., rules: [{path: /a, root: b, cache: »off}]",
            "is for an `origin`",
        ),
        (
            "origin: 'http://o', fallback: »/index.html",
            "is for a `root`",
        ),
        ("root: ., not_found: »404.html", "a path of the site"),
        ("root: ., rate: »50", "such as 50/s"),
        ("root: ., rate: »0/s", "such as 50/s"),
        ("origin: 'http://o', timeout: »25h", "at most 24h"),
        ("origin: »'unix:app.sock'", "whole path"),
        ("origin: »[]", "is missing"),
        (
            "root: ., headers: {Cache-Control: public, »immutable}",
            "put quotes",
        ),
        (
            "root: ., headers: {Cache-Control: public, »max-age=9}",
            "needs quotes",
        ),
        (
            "root: ., headers: {»Content-Length: 1}",
            "the server itself",
        ),
        ("root: ., headers: {A: 1, »a: 2}", "is repeated"),
        ("root: ., headers: {A: »\"1\\r\\nB: 2\"}", "one line"),
    ] {
        refused(&with_site(keys), expected);
    }
    let partner = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}, b: {partner: true}}
tree: {w: {children: {x: {hosts: [a]}, y: {hosts: [b]}}}}
sites: {s.org: {primary: x, root: ., secondaries: {»y: {standby: true}}}}";
    refused(partner, "partner's host");
}

#[test]
fn limits_of_origins_and_headers() {
    let list = |count, item: fn(usize) -> String| Vec::from_iter((0..count).map(item)).join(", ");
    for (count, fits) in [(64, true), (65, false)] {
        let origins = list(count, |n| format!("'http://o{n}'"));
        let headers = list(count, |n| format!("h{n}: v"));
        let long = "v".repeat(count + 8128);
        for keys in [
            format!("origin: [{origins}]"),
            format!("root: ., headers: {{{headers}}}"),
            format!("root: ., headers: {{h: {long}}}"),
        ] {
            assert_eq!(Topology::parse(&with_site(&keys)).is_ok(), fits);
        }
    }
}
