//! The axes, and the tuple set that is made of shared trees.

use std::sync::Arc;

use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{Axis, Cursor, Node, Origin, ReadOptions, Tree, parse_xml_str};

const AXES: &str = "child descendant descendant-or-self attribute self following-sibling following parent ancestor \
    ancestor-or-self preceding-sibling preceding";

fn tuple(text: &str) -> Tree {
    parse_xml_str(
        text,
        ReadOptions {
            element_root: true,
            ..ReadOptions::default()
        },
    )
    .unwrap()
}

/// Every node of a document, attributes too, in document order.
fn all(root: &Node) -> Vec<Cursor<'_>> {
    root.cursor()
        .axis(Axis::DescendantOrSelf)
        .flat_map(|node| std::iter::once(node).chain(node.attributes()))
        .collect()
}

#[test]
fn the_axes_of_one_node() {
    let root = tuple("<r><a><b/></a><c><d/><e x='1'><f/></e><g/></c><h/></r>")
        .into_node(Origin::default());
    let name = |node: Cursor<'_>| node.name().unwrap().local().to_owned();
    let e = root
        .cursor()
        .descendants()
        .find(|node| name(*node) == "e")
        .unwrap();
    let found: Vec<String> = AXES
        .split(' ')
        .map(|axis| e.axis(Axis::from_name(axis).unwrap()).map(name).collect())
        .collect();
    assert_eq!(
        found,
        [
            "f", "f", "ef", "x", "e", "g", "gh", "c", "cr", "ecr", "d", "dba"
        ]
    );
}

#[test]
fn a_tuple_set_behaves_as_the_same_document_parsed_whole() {
    let texts = [
        "<t a='1' b='2'><c>x<d e='3'/>y</c><!--z--></t>",
        "<t/>",
        "<t xmlns:p='urn:p' p:a='4'><p:c/></t>",
        "<t>w</t>",
    ];
    let chunk = |texts: &[&str]| {
        texts
            .iter()
            .map(|text| tuple(text))
            .collect::<Arc<[Tree]>>()
    };
    let shared = Node::tupleset([chunk(&texts[..1]), chunk(&[]), chunk(&texts[1..])]);
    let whole = format!("<tupleset>{}</tupleset>", texts.concat());
    let whole = parse_xml_str(&whole, ReadOptions::default())
        .unwrap()
        .into_node(Origin::default());
    assert_eq!(
        node_to_xml(shared.cursor()).unwrap(),
        node_to_xml(whole.cursor()).unwrap()
    );

    let places = |root: &Node, axis: Axis| -> Vec<Vec<usize>> {
        let nodes = all(root);
        assert!(nodes.is_sorted_by_key(|node| node.to_node()));
        let place = |found: Node| {
            nodes
                .iter()
                .position(|node| *node == found.cursor())
                .unwrap()
        };
        nodes
            .iter()
            .map(|node| node.to_node().walk(axis).map(place).collect())
            .collect()
    };
    for axis in AXES.split(' ').filter_map(Axis::from_name) {
        assert_eq!(places(&shared, axis), places(&whole, axis), "{axis:?}");
    }
}

#[test]
fn tuples_are_found_by_ordinal_across_pages() {
    let trees: Vec<Tree> = (0..2500).map(|n| tuple(&format!("<t n='{n}'/>"))).collect();
    let set = Node::tupleset([trees[..2100].into(), trees[2100..].into()]);
    let root = set.cursor().children().next().unwrap();
    assert_eq!(
        (set.tuple_count(), root.children().count(), set.tuple(2500)),
        (2500, 2500, None)
    );
    for (ordinal, child) in root.children().enumerate() {
        assert_eq!(
            child.attribute_value("", "n"),
            Some(ordinal.to_string().as_str())
        );
        assert_eq!(
            (child.tuple_ordinal(), set.tuple(ordinal)),
            (Some(ordinal), Some(child.to_node()))
        );
    }
    assert_eq!(
        set.tuple(2499)
            .unwrap()
            .walk(Axis::PrecedingSibling)
            .count(),
        2499
    );
}

#[test]
fn an_empty_tuple_set_is_an_empty_element() {
    assert_eq!(
        node_to_xml(Node::tupleset([]).cursor()).unwrap(),
        "<tupleset/>"
    );
}
