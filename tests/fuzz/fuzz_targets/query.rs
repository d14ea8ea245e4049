//! Parses any text as a query. What compiles is also run, with and without the optimiser, and
//! must give the same result both ways.

#![no_main]

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use libfuzzer_sys::fuzz_target;
use worldtree_xquery::serialize::serialize_lines;
use worldtree_xquery::tree::{Node, Origin, ReadOptions, parse_xml};
use worldtree_xquery::{Budget, Cancel, Inputs, Limits, Options, Query, Result};

const LIMITS: Limits = Limits {
    time: Duration::from_millis(20),
    memory: 8 << 20,
    depth: 500,
    output: 1 << 20,
};

static DOCUMENT: LazyLock<Node> = LazyLock::new(|| {
    let xml = br#"<tupleset><tuple a="1"><b>2</b><b>x</b></tuple><tuple a="2"><!--c--><b>1</b></tuple></tupleset>"#;
    parse_xml(xml, ReadOptions::default())
        .unwrap()
        .into_node(Origin::default())
});

fn run(text: &str, optimise: bool) -> Result<String> {
    let query = Query::compile(
        text,
        &Options {
            optimise,
            ..Options::default()
        },
    )?;
    let inputs = Inputs {
        now: UNIX_EPOCH,
        ..Inputs::over(DOCUMENT.clone())
    };
    let budget = Budget::new(LIMITS, Cancel::default());
    serialize_lines(&query.run(&inputs, &budget)?, &budget)
}

fuzz_target!(|text: &str| {
    // The optimiser may skip an error, which `try` would show; node ids differ from run to run.
    let comparable = !text.contains("catch") && !text.contains("generate-id");
    if let Ok(optimised) = run(text, true)
        && let Ok(plain) = run(text, false)
        && comparable
    {
        assert_eq!(optimised, plain, "{text}");
    }
});
