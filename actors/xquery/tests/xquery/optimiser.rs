//! The optimiser saves the work that it should, and changes no answer. Work is counted, not timed.

use std::cell::Cell;

use worldtree_xquery::name::QName;
use worldtree_xquery::{Budget, Host, Inputs, Options, Result, Sequence};

use crate::running::{answer, answer_with, document};

/// Offers `t:seen($value)`, which counts its calls and gives the value back.
#[derive(Default)]
struct Counter(Cell<usize>);

impl Host for Counter {
    fn call(&self, _: &QName, arguments: &[Sequence], _: &Budget) -> Result<Sequence> {
        self.0.set(self.0.get() + 1);
        Ok(arguments[0].clone())
    }
}

const ROWS: usize = 100;

/// The answer over a document of numbered rows, and how often `t:seen` ran.
fn counted(text: &str, optimise: bool) -> (String, usize) {
    let rows: String = (0..ROWS)
        .map(|n| format!(r#"<a id="{n}" next="{}"/>"#, n + 1))
        .collect();
    let counter = Counter::default();
    let inputs = Inputs {
        host: &counter,
        ..Inputs::over(document(&format!("<r>{rows}</r>")))
    };
    let options = Options {
        namespaces: vec![("t".into(), "urn:test".into())],
        functions: vec!["t:seen(item()*) as item()*".into()],
        optimise,
        ..Options::default()
    };
    (answer_with(text, &options, &inputs), counter.0.get())
}

#[track_caller]
fn saves(text: &str, expected: &str, at_most: usize) {
    let ((optimised, calls), (plain, plain_calls)) = (counted(text, true), counted(text, false));
    assert_eq!(
        (optimised.as_str(), plain.as_str()),
        (expected, expected),
        "{text}"
    );
    assert!(
        calls <= at_most && plain_calls > at_most,
        "{calls} calls, {plain_calls} without the optimiser: {text}"
    );
}

#[test]
fn evaluation_stops_when_the_answer_is_known() {
    saves("exists(//a[t:seen(@id) = 2])", "true", 3);
    saves("string((/r/a[t:seen(@id) > 4])[1]/@id)", "5", 6);
    saves("head(for $a in //a return t:seen(1 + $a/@id))", "1", 1);
    saves("subsequence((1 to 100) ! t:seen(.), 2, 2)", "2|3", 3);
    saves("((1 to 100) ! t:seen(.))[position() le 2]", "1|2", 2);
    saves("let $all := (1 to 100) ! t:seen(.) return $all[1]", "1", 1);
    saves("let $unused := t:seen(1) return 2", "2", 0);
}

#[test]
fn invariants_are_computed_once() {
    saves("sum(for $a in //a return $a/@id * t:seen(2))", "9900", 1);
    saves("count(//a[@id < t:seen(count(/r/a)) div 2])", "50", 1);
    saves(
        "sum(for $i in 1 to 3, $j in 1 to 50 return $j * t:seen($i))",
        "7650",
        3,
    );
    saves(
        "declare function local:f($n) { $n * t:seen(2) }; sum((1 to 100) ! local:f(.))",
        "10100",
        1,
    );
}

#[test]
fn joins_are_hashed() {
    for join in [
        "for $a in /r/a, $b in /r/a[t:seen(@id) = $a/@next] return 1",
        "for $a in /r/a, $b in /r/a[@next and $a/@next eq t:seen(@id)] return 1",
        "for $a in /r/a, $b in /r/a where t:seen($b/@id) = $a/@next return 1",
        "for $a in /r/a, $b in /r/a where t:seen($b/@id) = $a/@id + 1 and $a/@id != $b/@id return 1",
        "for $a in /r/a let $all := //a return $all[t:seen(@id) = $a/@next]",
        "for $a in /r/a where some $b in //a satisfies t:seen($b/@id) = $a/@next return 1",
        "let $r := r return $r/a/@next ! (let $n := . return $r/a[t:seen(@id) = $n]/@id)",
    ] {
        saves(&format!("count({join})"), "99", 2 * ROWS);
    }
    let three = "let $few := //a[@id < 9] for $a in $few, $b in $few, $c in $few where $c/@id = $b/@next and t:seen($b/@id) = $a/@next return 1";
    saves(&format!("count({three})"), "7", 2 * 9);
    let by_function = "declare variable $all := //a; declare function local:row($id) { $all[t:seen(@id) = $id] };";
    saves(
        &format!("{by_function} count($all/local:row(@next))"),
        "99",
        2 * ROWS,
    );
}

#[test]
fn rewrites_keep_the_meaning() {
    let inputs = Inputs::over(document(
        r#"<r><a k="1.0">x<a k="01">y</a></a><a k="1">z</a><b k="n"/></r>"#,
    ));
    for (query, expected) in [
        // Untyped keys are text beside text, and numbers beside numbers.
        (
            "for $p in ('1', '1', 1, 1e0, xs:untypedAtomic('01')) return count(//a[@k = $p])",
            "1|1|3|3|1",
        ),
        (
            "for $p in ('1', '1', 1) return count(//*[@k = $p])",
            "FORG0001",
        ),
        (
            "for $p in ('1', '1', 1) return count(//a[@k eq $p])",
            "XPTY0004",
        ),
        (
            "for $p in (1, 1, number('x')) return count((1, number('x'))[. = $p])",
            "1|1|0",
        ),
        (
            "for $p in (0, 0, xs:float(16777216)) return count((16777217, 5)[. = $p])",
            "0|0|1",
        ),
        (
            "for $p in (1, 1, 1) return count(//*[@k castable as xs:double and xs:double(@k) = $p])",
            "3|3|3",
        ),
        (
            "for $i in 1 to 3 return string-join(//a[@k = ('1', '01', '1')[position() <= $i]]/text())",
            "z|yz|yz",
        ),
        (
            "for $p in (0, 0, 9007199254740992e0) return count((9007199254740992, 9007199254740993)[. = $p])",
            "0|0|2",
        ),
        // Each turn of a loop makes nodes of its own.
        ("count((for $i in 1 to 3 return <a/>)/.)", "3"),
        (
            "declare function local:new() { <a/> }; count(((1 to 3) ! local:new())/.)",
            "3",
        ),
        // A kept result follows the document and the variables that it came from.
        (
            "(document { <r>1</r> }, document { <r>2</r> }) ! string(/r)",
            "1|2",
        ),
        (
            "for $i in (2, 1) for $j in 1 to 2 order by $i, $j return $i * 10 + $j",
            "11|12|21|22",
        ),
        (
            "let $x := 1 div 0 return try { $x } catch * { 0 }",
            "FOAR0001",
        ),
        ("for $i in () return 1 div 0", ""),
        ("//a/text()/string()", "x|y|z"),
        ("(//a/a, //a)/@k/string()", "1.0|01|1"),
        ("//a[1]/@k/string(), //a[last()]/@k/string()", "1.0|01|01|1"),
        (
            "(1 to 40) = (40 to 80) ! ., (1 to 40) ! . = (41 to 80) ! .",
            "true|false",
        ),
    ] {
        assert_eq!(answer(query, &inputs), expected, "{query}");
    }
}
