//! Times queries over a tuple set, for `tests/bench/xquery/compare.py`.
//!
//! Each line of standard input is a query. Each line of output is the seconds that compiling,
//! running and serializing it took, a space, and the result. With `--index`, a query gets only the
//! tuples that it says it needs, found in an index of all attribute values.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use worldtree_xquery::host::{Equality, Needs};
use worldtree_xquery::serialize::{node_to_xml, serialize_lines};
use worldtree_xquery::tree::{Axis, Cursor, Node, Origin, ReadOptions, Tree, parse_xml};
use worldtree_xquery::{Budget, Inputs, Options, Query};

struct Tuples {
    /// Each tuple has a tree of its own, as in a registry.
    trees: Arc<[Tree]>,
    /// The positions of the tuples that have an attribute with each value.
    index: HashMap<String, Vec<usize>>,
}

impl Tuples {
    fn read(xml: &[u8]) -> worldtree_xquery::Result<Self> {
        let options = ReadOptions {
            element_root: true,
            ..ReadOptions::default()
        };
        let whole = parse_xml(xml, options)?.into_node(Origin::default());
        let trees = whole
            .cursor()
            .children()
            .map(|tuple| parse_xml(node_to_xml(tuple)?.as_bytes(), options));
        let mut tuples = Self {
            trees: trees.collect::<Result<_, _>>()?,
            index: HashMap::new(),
        };
        for (position, tuple) in whole.cursor().children().enumerate() {
            for attribute in tuple
                .axis(Axis::DescendantOrSelf)
                .flat_map(Cursor::attributes)
            {
                tuples
                    .index
                    .entry(attribute.value().to_owned())
                    .or_default()
                    .push(position);
            }
        }
        Ok(tuples)
    }

    fn needed(&self, needs: &Needs) -> Option<Arc<[Tree]>> {
        let Needs::Matching(lists) = needs else {
            return None;
        };
        let mut positions = Vec::<usize>::new();
        for list in lists {
            let Equality { values, .. } =
                list.iter().find(|equality| equality.attribute.is_some())?;
            values
                .iter()
                .filter_map(|value| self.index.get(value))
                .for_each(|found| positions.extend(found));
        }
        positions.sort();
        positions.dedup();
        Some(
            positions
                .into_iter()
                .map(|position| self.trees[position].clone())
                .collect(),
        )
    }

    fn answer(&self, text: &str, indexed: bool) -> worldtree_xquery::Result<String> {
        let (query, budget) = (
            Query::compile(text, &Options::default())?,
            Budget::default(),
        );
        let needed = indexed.then(|| self.needed(&query.needs(&[]))).flatten();
        let set = Node::tupleset([needed.unwrap_or_else(|| Arc::clone(&self.trees))]);
        serialize_lines(&query.run(&Inputs::over(set), &budget)?, &budget)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (path, indexed) = match &arguments[..] {
        [path] => (path, false),
        [flag, path] if flag == "--index" => (path, true),
        _ => return Err("usage: time_queries [--index] TUPLESET.xml < QUERIES".into()),
    };
    let tuples = Tuples::read(&std::fs::read(path)?)?;
    for text in std::io::stdin().lines() {
        let (text, start) = (text?, Instant::now());
        let result = tuples.answer(&text, indexed)?;
        println!(
            "{} {}",
            start.elapsed().as_secs_f64(),
            result.replace('\n', "")
        );
    }
    Ok(())
}
