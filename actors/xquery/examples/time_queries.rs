//! Times queries over a tuple set, for `tests/bench/xquery/compare.py`.
//!
//! Each line of standard input is a query. Each line of output is the seconds that compiling,
//! running and serializing it took, a space, and the result.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use worldtree_xquery::serialize::{node_to_xml, serialize_lines};
use worldtree_xquery::tree::{Node, Origin, ReadOptions, Tree, parse_xml};
use worldtree_xquery::{Budget, Inputs, Options, Query};

/// Gives each tuple a tree of its own, as a registry holds them.
fn tuple_set(xml: &[u8]) -> worldtree_xquery::Result<Node> {
    let options = ReadOptions {
        element_root: true,
        ..ReadOptions::default()
    };
    let whole = parse_xml(xml, options)?.into_node(Origin::default());
    let tuples = whole
        .cursor()
        .children()
        .map(|tuple| parse_xml(node_to_xml(tuple)?.as_bytes(), options));
    Ok(Node::tupleset(
        [tuples.collect::<Result<Arc<[Tree]>, _>>()?],
    ))
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args()
        .nth(1)
        .ok_or("usage: time_queries TUPLESET.xml < QUERIES")?;
    let set = tuple_set(&std::fs::read(path)?)?;
    for text in std::io::stdin().lines() {
        let (text, start, budget) = (text?, Instant::now(), Budget::default());
        let result =
            Query::compile(&text, &Options::default())?.run(&Inputs::over(set.clone()), &budget)?;
        let result = serialize_lines(&result, &budget)?;
        println!(
            "{} {}",
            start.elapsed().as_secs_f64(),
            result.replace('\n', "")
        );
    }
    Ok(())
}
