//! The function library and the result forms, on values worked out by hand and on hostile input.

use std::time::Duration;

use worldtree_xquery::budget::{Budget, Cancel, Limits, Resource};
use worldtree_xquery::error::Result;
use worldtree_xquery::host::{Inputs, Options, Query};
use worldtree_xquery::serialize::{serialize_json_array, serialize_lines};
use worldtree_xquery::value::Sequence;

fn run(query: &str, limits: Limits) -> Result<Sequence> {
    Query::compile(query, &Options::default())?
        .run(&Inputs::default(), &Budget::new(limits, Cancel::default()))
}

fn patient() -> Limits {
    Limits {
        time: Duration::from_secs(600),
        ..Limits::default()
    }
}

/// Each query's result with `|` between the items, or its error code.
#[track_caller]
fn expect(cases: &[(&str, &str)]) {
    for (query, expected) in cases {
        let lines =
            run(query, patient()).and_then(|value| serialize_lines(&value, &Budget::default()));
        let found = lines.map_or_else(
            |error| error.code().to_owned(),
            |lines| lines.trim_end().replace('\n', "|"),
        );
        assert_eq!(found, *expected, "{query}");
    }
}

#[test]
fn numbers() {
    expect(&[
        (
            "0.1 + 0.2, 0.1e0 + 0.2e0, 1e6, 7 idiv -2, -7 mod 2",
            "0.3|0.30000000000000004|1.0E6|-3|-1",
        ),
        (
            "round(2.5), round(-2.5), round-half-to-even(2.5), round(1250, -2)",
            "3|-2|2|1300",
        ),
        ("xs:byte(128)", "FORG0001"),
        (
            "format-number(-1234567.895, '#,##0.00;(#,##0.00)'), format-number(0.00314, '0.0e0')",
            "(1,234,567.90)|3.1e-3",
        ),
        (
            "format-integer(2024, 'I'), format-integer(42, 'w;o'), format-integer(28, 'a')",
            "MMXXIV|forty-second|ab",
        ),
        (
            "count(distinct-values((1, 1.0, 1e0, xs:float(1), '1')))",
            "2",
        ),
    ]);
}

#[test]
fn dates() {
    expect(&[
        (
            "xs:date('2024-01-31') + xs:yearMonthDuration('P1M')",
            "2024-02-29",
        ),
        ("xs:date('2100-03-01') - xs:date('2100-02-28')", "P1D"),
        (
            "xs:dateTime('1999-12-31T24:00:00Z'), xs:dayTimeDuration('PT1H') * 0.1",
            "2000-01-01T00:00:00Z|PT6M",
        ),
        (
            "format-date(xs:date('2021-01-03'), '[FNn] [D1o] [MNn,*-3], week [W]')",
            "Sunday 3rd Jan, week 53",
        ),
        (
            "parse-ietf-date('Sun, 06 Nov 1994 08:49:37 EST')",
            "1994-11-06T08:49:37-05:00",
        ),
        (
            "format-dateTime(xs:dateTime('2024-07-01T12:00:00Z'), '[H]:[m] [ZN]', (), (), 'Europe/Zurich')",
            "14:00 CEST",
        ),
        ("xs:date('2023-02-29')", "FORG0001"),
    ]);
}

#[test]
fn strings_and_patterns() {
    expect(&[
        (
            "substring('a😀bc', 2, 2), translate('abc', 'ab', 'X')",
            "😀b|Xc",
        ),
        (
            r"replace('10.0.0.1:80', '^(.+):(\d+)$', '$2@$1'), tokenize('a, b', ',\s*')",
            "80@10.0.0.1|a|b",
        ),
        (
            r"matches('abab', '^(ab)\1$'), matches('e', '[a-z-[aeiou]]')",
            "true|false",
        ),
        ("tokenize('a', 'b*')", "FORX0003"),
        (
            "compare('résumé', 'RESUME', 'http://www.w3.org/2013/collation/UCA?strength=primary')",
            "0",
        ),
        ("resolve-uri('../c?d', 'http://h/a/b/')", "http://h/a/c?d"),
    ]);
}

#[test]
fn json_goes_through_xml_and_back() {
    expect(&[
        (
            r#"xml-to-json(json-to-xml('{"a": [1, null, "\ud83d\ude00\n"]}'))"#,
            r#"{"a":[1,null,"😀\n"]}"#,
        ),
        ("parse-json('[1,]')", "FOJS0001"),
    ]);
}

#[test]
fn the_two_result_forms() {
    let value = run(
        "<a b='1'>&lt;</a> ! (., @b), 'x/\"', 2, map { 'k': (1, 1e0 div 0), 'l': [()] }",
        patient(),
    )
    .unwrap();
    let map = r#"{"k":[1,"INF"],"l":[null]}"#;
    let lines = format!("<a b=\"1\">&lt;</a>\nb=\"1\"\nx/\"\n2\n{map}\n");
    assert_eq!(serialize_lines(&value, &Budget::default()).unwrap(), lines);
    let array = format!(r#"["<a b=\"1\">&lt;</a>","b=\"1\"","x/\"",2,{map}]"#);
    assert_eq!(
        serialize_json_array(&value, &Budget::default()).unwrap(),
        array
    );
    let small = Budget::new(
        Limits {
            output: 10,
            ..patient()
        },
        Cancel::default(),
    );
    assert_eq!(
        serialize_lines(&value, &small).unwrap_err().spent(),
        Some(Resource::Output)
    );
}

#[test]
fn nothing_outside_is_reached_without_a_host() {
    expect(&[
        ("unparsed-text('Cargo.toml')", "FOUT1170"),
        ("json-doc('Cargo.toml')", "FOUT1170"),
        (
            "count((environment-variable('PATH'), available-environment-variables()))",
            "0",
        ),
    ]);
}

#[test]
fn nested_repetition_is_linear_without_back_references() {
    expect(&[(
        "matches(string-join((1 to 500) ! 'a'), '^(a+)+b$')",
        "false",
    )]);
}

#[test]
fn built_ins_stop_when_a_budget_is_spent() {
    let brief = Limits {
        time: Duration::from_millis(100),
        ..patient()
    };
    let small = Limits {
        memory: 1 << 20,
        ..patient()
    };
    let shallow = Limits {
        depth: 500,
        ..patient()
    };
    for (query, limits, resource) in [
        (r"matches($s, '^(a+)+\1b$')", brief, Resource::Time),
        ("replace($s, 'a', $s)", small, Resource::Memory),
        ("string-join(1 to 2000, $s)", small, Resource::Memory),
        ("serialize((1 to 2000) ! $s)", small, Resource::Memory),
        ("(1 to 2000) ! QName('', $s || .)", small, Resource::Memory),
        (
            "(1 to 2000) ! element { $s || . } {}",
            small,
            Resource::Memory,
        ),
        (
            "parse-json(translate($s, 'a', '['))",
            shallow,
            Resource::Depth,
        ),
        (
            "json-to-xml(translate($s, 'a', '['))",
            shallow,
            Resource::Depth,
        ),
        (
            "format-date(current-date(), '[Y,999999999]')",
            patient(),
            Resource::Memory,
        ),
    ] {
        let error = run(
            &format!("let $s := string-join((1 to 2000) ! 'a') return {query}"),
            limits,
        )
        .unwrap_err();
        assert_eq!(error.spent(), Some(resource), "{query}: {error}");
    }
}
