//! Runs queries for the other test modules.

use std::sync::Arc;
use std::time::Duration;

use worldtree_xquery::serialize::{node_to_xml, serialize_lines};
use worldtree_xquery::tree::{Node, Origin, ReadOptions, Tree, parse_xml};
use worldtree_xquery::{Budget, Cancel, Inputs, Limits, Options, Query, Result, Sequence};

/// Limits with time enough for a loaded machine.
pub fn patient() -> Limits {
    Limits {
        time: Duration::from_secs(600),
        ..Limits::default()
    }
}

pub fn budget() -> Budget {
    Budget::new(patient(), Cancel::default())
}

/// The items with `|` between them, or the error's code.
pub fn shown(outcome: Result<Sequence>) -> String {
    match outcome.and_then(|value| serialize_lines(&value, &budget())) {
        Ok(lines) => lines.trim_end().replace('\n', "|"),
        Err(error) => error.code().to_owned(),
    }
}

pub fn answer_with(text: &str, options: &Options, inputs: &Inputs) -> String {
    shown(Query::compile(text, options).and_then(|query| query.run(inputs, &budget())))
}

/// The answer, which must be the same with the optimiser and without.
#[track_caller]
pub fn answer(text: &str, inputs: &Inputs) -> String {
    let [optimised, plain] = [true, false].map(|optimise| {
        answer_with(
            text,
            &Options {
                optimise,
                ..Options::default()
            },
            inputs,
        )
    });
    assert_eq!(optimised, plain, "{text}");
    optimised
}

pub fn document(xml: &str) -> Node {
    parse_xml(xml.as_bytes(), ReadOptions::default())
        .unwrap()
        .into_node(Origin::default())
}

/// A tree for each child element of the root.
pub fn tuples(xml: &str) -> Vec<Tree> {
    let options = ReadOptions {
        element_root: true,
        bind_undeclared_prefixes: true,
        ..ReadOptions::default()
    };
    let root = parse_xml(xml.as_bytes(), options)
        .unwrap()
        .into_node(Origin::default());
    let elements = root
        .cursor()
        .children()
        .filter(|child| child.name().is_some());
    elements
        .map(|tuple| parse_xml(node_to_xml(tuple).unwrap().as_bytes(), options).unwrap())
        .collect()
}

pub fn over(tuples: &[Tree]) -> Inputs<'static> {
    Inputs::over(Node::tupleset([Arc::from(tuples)]))
}
