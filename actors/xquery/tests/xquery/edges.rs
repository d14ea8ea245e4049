//! Each limit of a query or a document, at its value and one past it.

use worldtree_xquery::serialize::serialize_lines;
use worldtree_xquery::tree::{ReadOptions, parse_xml};
use worldtree_xquery::{Budget, Cancel, Inputs, Limits, Options, Query, Result};

use crate::running::patient;

/// The limit, a text of a given size, and a part of the refusal.
type Case = (usize, fn(usize) -> String, &'static str);

fn check<T>(read: impl Fn(&str) -> Result<T>, cases: &[Case]) {
    for &(limit, text, words) in cases {
        let refusal = |size| read(&text(size)).err().map(|error| error.to_string());
        assert_eq!(refusal(limit), None, "{words}");
        let refusal = refusal(limit + 1).unwrap_or_default();
        assert!(refusal.contains(words), "{words}: {refusal}");
    }
}

fn run(text: &str, limits: Limits) -> Result<String> {
    let budget = Budget::new(limits, Cancel::default());
    let items = Query::compile(text, &Options::default())?.run(&Inputs::default(), &budget)?;
    serialize_lines(&items, &budget)
}

fn x(count: usize) -> String {
    "x".repeat(count)
}

fn brackets(depth: usize) -> String {
    format!("{}1{}", "(".repeat(depth), ")".repeat(depth))
}

#[test]
fn of_a_query() {
    let variables = |n| {
        let names = Vec::from_iter((0..n).map(|i| format!("$v{i}")));
        format!("exists(function({}) {{ 1 }})", names.join(","))
    };
    let arrays = |n| format!("[] instance of {}*{}", "array(".repeat(n), ")".repeat(n));
    check(
        |text| run(text, patient()),
        &[
            (2 << 20, |n| "1".to_owned() + &" ".repeat(n - 1), "2 MiB"),
            (1000, |n| brackets(n - 1), "nested more than"),
            (100, arrays, "nested more than"),
            (2000, variables, "variables are in scope"),
            (1 << 20, |n| format!("exists(concat#{n})"), "at most"),
            (1024, |n| format!("<a xmlns='{}'/>", x(n)), "a URI"),
            (
                64 << 10,
                |n| format!("matches('', '{}', 'x')", " ".repeat(n)),
                "bytes long",
            ),
            (
                64,
                |n| format!("matches('', '{}')", brackets(n)),
                "brackets nest",
            ),
            (
                16 << 10,
                |n| format!("format-number(1, '{}')", "0".repeat(n)),
                "a picture",
            ),
        ],
    );
}

/// Budgets are the host's to set, so small ones show that they are kept.
#[test]
fn of_a_budget() {
    fn counting(step: &str, n: usize) -> String {
        format!(
            "declare function local:f($n) {{ if ($n = 0) then 0 else {step} local:f($n - 1) }}; local:f({n})"
        )
    }
    let limits = Limits {
        depth: 500,
        output: 1000,
        ..patient()
    };
    check(
        |text| run(text, limits),
        &[
            (248, |n| counting("1 +", n), "too deeply"),
            (500 * 40, |n| counting("", n), "XPDY0130"),
            (1000, |n| format!("'{}'", x(n - 1)), "XPDY0130"),
        ],
    );
    let holding = |kib: usize| {
        let query = format!("string-length(string-join((1 to {kib}) ! '{}'))", x(1024));
        run(
            &query,
            Limits {
                memory: 4 << 20,
                ..patient()
            },
        )
    };
    assert_eq!(holding(1 << 10).unwrap(), "1048576\n");
    assert_eq!(holding(4 << 10).unwrap_err().code(), "XPDY0130");
}

#[test]
fn of_a_document() {
    let entities = |n| {
        let chain: String = (1..n)
            .map(|i| format!("<!ENTITY e{} '&e{i};'>", i + 1))
            .collect();
        format!("<!DOCTYPE r [<!ENTITY e1 'x'>{chain}]><r>&e{n};</r>")
    };
    let attributes = |n| {
        let list: String = (0..n).map(|i| format!(" a{i} CDATA #IMPLIED")).collect();
        format!("<!DOCTYPE r [<!ATTLIST r{list}>]><r/>")
    };
    // A document of 8 KiB may grow by 1 MiB and 64 KiB. Each use counts 1 KiB.
    let uses = |n| {
        let start = format!(
            "<!DOCTYPE r [<!ENTITY e '{}'>]><r>{}</r>",
            x(1023),
            "&e;".repeat(n)
        );
        format!("{start:8192}")
    };
    check(
        |text| parse_xml(text.as_bytes(), ReadOptions::default()),
        &[
            (2048, |n| format!("<a xmlns='{}'/>", x(n)), "a namespace"),
            (24, entities, "over 24 deep"),
            (512, attributes, "declared attributes"),
            (1024 + 64, uses, "expands to more than"),
        ],
    );
}

#[test]
fn of_calls_in_last_place() {
    let counting = |n| {
        format!(
            "declare function local:f($n) {{ if ($n) then local:f($n - 1) else 0 }}; local:f({n})"
        )
    };
    check(
        |text| run(text, patient()),
        &[(2_000_000, counting, "XPDY0130")],
    );
}
