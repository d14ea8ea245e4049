//! `acme` and `tls: auto`.

use worldtree_topology::Topology;

use crate::mistakes::refused;

const FILE: &str = "version: 1
hosts:
  a: {api: 127.0.0.1:1, web: {listen: 127.0.0.1:80, https: 127.0.0.1:443}}
  b: {web: 127.0.0.2:80, partner: true}
tree: {w: {children: {x: {hosts: a}, y: {hosts: b}}}}
sites: {example.org: {primary: x, root: ., tls: »auto, secondaries: {y}}}
acme: {agree: true}
";

#[test]
fn agreeing_is_all_that_it_takes() {
    let topology = Topology::parse(&FILE.replace('»', "")).unwrap();
    let (site, acme) = (topology.site("example.org").unwrap(), topology.acme());
    assert!(site.auto_tls && site.tls.is_none());
    assert!(acme.unwrap().directory.contains("letsencrypt.org"));
    let servers = topology.servers_of(site);
    let servers = servers.map(|(leaf, host)| format!("{} on {}", leaf.name, host.name));
    assert_eq!(Vec::from_iter(servers), ["x on a", "y on b"]);
}

#[test]
fn what_could_never_work_is_refused_with_its_cause() {
    let aliases = |count| {
        let names: Vec<_> = (0..count).map(|n| format!("a{n}.example.org")).collect();
        format!("aliases: {names:?}, root")
    };
    Topology::parse(&FILE.replace('»', "").replace("root", &aliases(99))).unwrap();
    for (old, new, expected) in [
        ("acme: {agree: true}", "", "needs `acme: {agree: true}`"),
        ("»auto", "»true", "`auto` or `{cert: FILE, key: FILE}`"),
        ("example.org", "shop.internal", "only public names"),
        ("root", "aliases: intranet, root", "`intranet` is none"),
        ("example.org", "a_b.example.org", "has an underscore"),
        ("root", &aliases(100), "at most 100 names"),
        ("{hosts: a}", "{hosts: b}", "a partner gets no key"),
        (", partner: true", "", "`b` serves the site but has no"),
    ] {
        refused(&FILE.replace(old, new), expected);
    }
    let no_plain = (FILE.replace("listen: 127.0.0.1:80, ", "")).replace(", secondaries: {y}", "");
    refused(&no_plain, "nothing could answer");
    for (acme, expected) in [
        ("agree: »false", "terms of service"),
        ("agree: true, directory: »'http://ca.test/'", "https URL"),
        ("agree: true, contact: »'mailto:a@b.org'", "e-mail address"),
    ] {
        refused(
            &FILE.replace('»', "").replace("agree: true", acme),
            expected,
        );
    }
}
