use worldtree_topology::*;
#[test]
fn parses() {
    let t = Topology::parse("version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree:\n  world:\n    children:\n      no:\n      eu: {children: {paris, 010: {at: [1, 2]}}}\n").unwrap();
    assert_eq!(t.resolve_leaf("NO").unwrap().path, "world/no");
    assert_eq!(t.hops(DomainId::of_leaf("no"), DomainId::of_leaf("010")), 3);
}
