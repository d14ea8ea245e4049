//! Each mistake is refused at its place, with the mend.

use worldtree_topology::Topology;

use crate::file;

/// `»` marks where the error must point.
#[track_caller]
pub fn refused(marked: &str, expected: &str) {
    let before = marked.split_once('»').expect("a mark").0;
    let place = (
        before.split('\n').count(),
        before.rsplit('\n').next().unwrap().chars().count() + 1,
    );
    let error = Topology::parse(&marked.replace('»', "")).expect_err(marked);
    assert!(error.message().contains(expected), "{error}");
    assert_eq!(
        error.position().map(|at| (at.line, at.column)),
        Some(place),
        "{error}"
    );
}

#[test]
fn an_error_shows_its_line() {
    let error = Topology::parse(&file("\n  world:\n    partitons: 2")).unwrap_err();
    let expected = "line 5, column 5: unknown key `partitons`; did you mean `partitions`?\n 5 |     partitons: 2\n   |     ^";
    assert_eq!(error.to_string(), expected);
}

#[test]
fn mistakes_in_the_tree() {
    for (tree, expected) in [
        (
            "\n  w:\n    at: [1, 2]\n    »at: [3, 4]",
            "`at` is repeated; it is first given on line 5",
        ),
        ("{w: {children: {no, »NO}}}", "is repeated"),
        ("{w: {»host: a}}", "did you mean `hosts`?"),
        ("{w: {»Children: {x}}}", "did you mean `children`?"),
        ("{w: {»london: {}}}", "expected `children`, `hosts`"),
        ("{w: {children: »[x, y]}}", "not a list"),
        ("{w, »v}", "one root"),
        ("{w: {children: {»new_york}}}", "not a DNS label"),
        ("{w: {children: {»zürich}}}", "not a DNS label"),
        (
            "{w: {children: {p: {children: {x}}, q: {children: {»x}}}}}",
            "taken by `w/p/x`",
        ),
        ("{w: {hosts: [a, »zed]}}", "unknown host `zed`"),
        ("{w: {hosts: [a, »A]}}", "listed twice"),
        ("{w: {hosts: »[]}}", "at least one host"),
        ("{w: {partitions: »257}}", "from 1 to 256"),
        (
            "\n  w:\n    »partitions:\n    copies: 1",
            "a value is missing",
        ),
        ("{w: {copies: »2}}", "1, 3 or 5"),
        ("{w: {copies: »3, hosts: [a, b]}}", "3 copies need 3 hosts"),
        ("{w: {»copies: 1, children: {x}}}", "is for leaves"),
        ("{w: {at: [»120, 30]}}", "latitude"),
        ("{w: {at: [1, »NaN]}}", "longitude"),
        ("{w: {at: »[48,86, 2,35]}}", "decimal points"),
        ("{w: {mobility: {alpha: »0}}}", "above 0"),
        ("{w: {mobility: {threshold: »soon}}}", "not a duration"),
        (
            "{w: {children: {x: {networks: 10.0.0.0/8}, y: {networks: »10.0.0.1/8}}}}",
            "belongs to `w/x`",
        ),
        ("{w: &w {children: {x: »*w}}}", "inside the value it names"),
    ] {
        refused(&file(tree), expected);
    }
}

#[test]
fn mistakes_in_hosts() {
    let api = "a: {api: 127.0.0.1:1}";
    for (hosts, expected) in [
        ("»{a}".into(), "needs an `api` address"),
        ("{a: {api: »7400}}".into(), "not an address with a port"),
        (
            "{a: {api: »127.0.0.256:80}}".into(),
            "not an address with a port",
        ),
        (
            "{a: {api: »'http://localhost:80'}}".into(),
            "not an address with a port",
        ),
        (
            "{a: {api: {listen: »example.org:80}}}".into(),
            "a name belongs in `advertise`",
        ),
        (
            "{a: {api: {listen: 127.0.0.1:1, tls: »{cert: c}}}}".into(),
            "`key` is missing",
        ),
        (format!("{{{api}, »b: {{mesh: 0.0.0.0:2}}}}"), "advertise"),
        (
            format!("{{{api}, b: {{mesh: x:2}}, »c: {{mesh: x:2}}}}"),
            "same mesh address as `b`",
        ),
    ] {
        refused(
            &format!("version: 1\ntree: {{w}}\nhosts: {hosts}"),
            expected,
        );
    }
    let partner = format!("version: 1\nhosts: {{{api}, p: {{partner: true}}}}\ntree: ");
    refused(
        &format!("{partner}{{w: {{place: {{registry: »p}}}}}}"),
        "is a partner",
    );
    refused(
        &format!("{partner}{{w: {{hosts: »p, children: {{x}}}}}}"),
        "is a partner",
    );
}

#[test]
fn mistakes_in_the_other_sections() {
    for (section, expected) in [
        ("»secuirty: {}", "did you mean `security`?"),
        ("---\n»version: 1", "second document"),
        ("drop: [a]\ndrop_hosts: [x, »a]", "`a` is a host"),
        ("drop: »x", "is a leaf of the tree"),
        ("registry: {mode: »hybird}", "did you mean `hybrid`?"),
        ("registry: {refresh_budget: »0}", "budget of 0"),
        (
            "outbound: {allow: [»'http://x/']}",
            "not an address, network or name",
        ),
        ("dns: {contact: »nobody}", "e-mail address"),
        (
            "security: {trusted_proxies: [»10.0.0.0/33]}",
            "not a network",
        ),
        ("sites: {»s.org: {primary: x}}", "needs `root`"),
        ("sites: {s.org: {primary: »w, root: .}}", "not a leaf"),
        (
            "sites: {s.org: {primary: x, root: ., origin: »'http://o'}}",
            "not both",
        ),
        (
            "sites: {s.org: {primary: x, origin: »'ftp://o'}}",
            "not a URL",
        ),
        (
            "sites: {s.org: {primary: x, origin: »'http://u:p@o'}}",
            "not a URL",
        ),
        (
            "sites: {s.org: {primary: x, root: ., policy: »ttl}}",
            "{ttl: 30s}",
        ),
        (
            "sites: {s.org: {primary: x, origin: 'http://o', cache: »10m}}",
            "{for: 10m}",
        ),
        (
            "sites: {s.org: {primary: x, origin: 'http://o', cache: »of}}",
            "off",
        ),
        (
            "sites: {s.org: {primary: x, root: ., cache: »off}}",
            "is for an `origin`",
        ),
        (
            "sites: {s.org: {primary: x, root: ., rules: [»{path: /a}]}}",
            "`policy` or `cache`",
        ),
        (
            "sites: {s.org: {primary: x, root: ., secondaries: {»x}}}",
            "already has a server",
        ),
        (
            "sites: {s.org: {primary: x, root: .}, t.org: {primary: x, root: ., aliases: »S.org.}}",
            "the site `s.org`",
        ),
    ] {
        refused(&(file("{w: {children: {x}}}") + section), expected);
    }
    refused("future: yes\nversion: »2", "needs a newer worldtree");
    refused("»hosts: {}", "`version` is missing");
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let bomb = (1..30).fold("k0: &k0 [x, x]\n".to_owned(), |text, n| {
        text + &format!("k{n}: &k{n} [*k{0}, *k{0}]\n", n - 1)
    });
    let chain = (1..200).fold("k0: &k0 [x]\n".to_owned(), |text, n| {
        text + &format!("k{n}: &k{n} [*k{}]\n", n - 1)
    });
    for (text, expected) in [
        ("- ".repeat(100_000), "deeper than the limit"),
        (chain, "deeper than the limit"),
        (bomb, "aliases expand"),
        ("# nothing\n".into(), "the file is empty"),
        ("hosts:\n\ta: b".into(), "indent with spaces"),
        ("```yaml\nversion: 1\n```".into(), "Markdown"),
    ] {
        let error = Topology::parse(&text).unwrap_err();
        assert!(error.message().contains(expected), "{error}");
    }
    assert!(Topology::parse(&"[".repeat(100_000)).is_err());
}
