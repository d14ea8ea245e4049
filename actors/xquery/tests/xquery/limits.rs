//! Queries that are too deep, too large or endless get an answer or an error, and nothing worse.

use std::time::Duration;

use worldtree_xquery::budget::Resource;
use worldtree_xquery::{Budget, Cancel, Inputs, Limits, Options, Query};

use crate::running::{answer, document, patient, shown};

/// Runs a test on a stack far smaller than any that a host would give.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(128 << 10)
        .spawn(test)
        .unwrap()
        .join()
        .unwrap();
}

#[track_caller]
fn spent(text: &str, limits: Limits) -> Option<Resource> {
    let query = Query::compile(text, &Options::default()).unwrap();
    query
        .run(&Inputs::default(), &Budget::new(limits, Cancel::default()))
        .unwrap_err()
        .spent()
}

fn nest(open: &str, inner: &str, close: &str, depth: usize) -> String {
    format!("{}{inner}{}", open.repeat(depth), close.repeat(depth))
}

#[test]
fn a_query_may_start_with_a_byte_order_mark() {
    assert_eq!(answer("\u{feff}1 +\r\n1", &Inputs::default()), "2");
}

#[test]
fn long_flat_queries_are_answered() {
    on_small_stack(|| {
        let inputs = Inputs::default();
        assert_eq!(answer(&vec!["1"; 40_000].join(" + "), &inputs), "40000");
        assert_eq!(
            answer(
                &format!("count(({}))", vec!["1"; 40_000].join(",")),
                &inputs
            ),
            "40000"
        );
        assert_eq!(
            answer(&vec!["1 = 2"; 10_000].join(" or "), &inputs),
            "false"
        );
        assert_eq!(answer(&format!("{}1", "-".repeat(40_001)), &inputs), "-1");
    });
}

#[test]
fn nesting_is_answered_below_the_limit_and_refused_above() {
    on_small_stack(|| {
        let inputs = Inputs::over(document("<a/>"));
        for (open, inner, close, expected) in [
            ("(", "1", ")", "1"),
            ("if (1) then ", "1", " else 0", "1"),
            ("let $a := 1 return ", "$a", "", "1"),
            ("for $a in 1 return ", "$a", "", "1"),
            ("", "1", "[. = 1]", "1"),
            ("", "1", " ! .", "1"),
            ("", "1", " => abs()", "1"),
            ("", "a", "/self::a", "<a/>"),
            ("count(<a>{", "1", "}</a>)", "1"),
            ("function() {", "1", "}()", "1"),
        ] {
            assert_eq!(
                answer(&nest(open, inner, close, 300), &inputs),
                expected,
                "{open}{close}"
            );
            assert_eq!(
                answer(&nest(open, inner, close, 4000), &inputs),
                "XPDY0130",
                "{open}{close}"
            );
        }
        let deep_type = |depth| format!("[] instance of {}", nest("array(", "*", ")", depth));
        assert_eq!(answer(&deep_type(90), &inputs), "true");
        assert_eq!(answer(&deep_type(4000), &inputs), "XPDY0130");
        // Each pair of parentheses starts a new chain, so the tree is deeper than its nesting.
        assert_eq!(
            answer(
                &nest("(", "1", &format!("){}", "[. = 1]".repeat(400)), 20),
                &inputs
            ),
            "1"
        );
    });
}

#[test]
fn a_deep_document_is_queried() {
    on_small_stack(|| {
        let inputs = Inputs::over(document(&nest("<a>", "x", "</a>", 30_000)));
        let query =
            "count(//a), string(.), count(//text()/ancestor::a), deep-equal(a, <b>{a}</b>/a)";
        assert_eq!(answer(query, &inputs), "30000|x|30000|true");
    });
}

#[test]
fn deep_values_are_built_and_dropped() {
    on_small_stack(|| {
        for wrap in [
            "[$v]",
            "map { 1: $v }",
            "function() { $v }",
            "deep-equal($v, ?)",
        ] {
            let query = format!("count(fold-left(1 to 20000, 0, function($v, $i) {{ {wrap} }}))");
            assert_eq!(answer(&query, &Inputs::default()), "1");
        }
    });
}

#[test]
fn recursion_may_be_deep_but_not_endless() {
    on_small_stack(|| {
        let sum = "declare function local:sum($n) { if ($n = 0) then 0 else $n + local:sum($n - 1) }; local:sum(10000)";
        assert_eq!(answer(sum, &Inputs::default()), "50005000");
        let shallow = Limits {
            depth: 500,
            ..patient()
        };
        let tail = "declare function local:f($n, $sum) { let $m := $n - 1 return if ($n = 0) then $sum else local:f($m, $sum + $m + 1) }; local:f(10000, 0)";
        let query = Query::compile(tail, &Options::default()).unwrap();
        assert_eq!(
            shown(query.run(&Inputs::default(), &Budget::new(shallow, Cancel::default()))),
            "50005000"
        );
        assert_eq!(
            spent(
                "declare function local:f($n) { local:f($n + 1) }; local:f(0)",
                shallow
            ),
            Some(Resource::Depth)
        );
        for endless in [
            "declare function local:f($n) { 1 + local:f($n + 1) }; local:f(0)",
            "declare function local:f($n) { try { local:f($n) } catch * { 0 } }; local:f(0)",
            "let $f := function($f) { <a>{ $f($f) }</a> } return $f($f)",
        ] {
            assert_eq!(
                spent(endless, patient()),
                Some(Resource::Depth),
                "{endless}"
            );
        }
    });
}

#[test]
fn memory_runs_out_before_the_machine_does() {
    let limits = Limits {
        memory: 4 << 20,
        ..patient()
    };
    for greedy in [
        "array { 1 to 1000000000 }",
        "(1 to 1000000000) ! string()",
        "let $long := string-join(1 to 9999) return <a>{ (1 to 999) ! element { 'n' || . || $long } {} }</a>",
        "let $long := string-join(1 to 9999) return (1 to 999) ! QName($long, 'n' || .)",
        "<a>{ (1 to 1000000000) ! <b/> }</a>",
        "for $i in 1 to 1000000000 order by -$i return $i",
        "for $i in 1 to 1000000000 group by $k := $i mod 1000 return $k",
        "fold-left(1 to 60, 'x', function($s, $i) { $s || $s })",
        "fold-left(1 to 60, 1, function($s, $i) { $s, $s })",
        "fold-left(1 to 60, <a/>, function($e, $i) { <a>{ $e, $e }</a> })",
        "fold-left(1 to 90000, map {}, function($m, $i) { map:put($m, $i, $i) })",
        "data(fold-left(1 to 60, 1, function($a, $i) { [$a, $a] }))",
        "declare function local:f($s) { local:f($s || 'x') || $s }; local:f(string-join(1 to 9999))",
    ] {
        assert_eq!(spent(greedy, limits), Some(Resource::Memory), "{greedy}");
    }
    assert_eq!(
        spent("array { 1 to 1000000000 }", patient()),
        Some(Resource::Memory)
    );
}

#[test]
fn memory_that_is_no_longer_used_does_not_count() {
    let query = Query::compile(
        "sum(for $i in 1 to 200 return count(array { $i to 999 }?*))",
        &Options::default(),
    );
    let budget = Budget::new(
        Limits {
            memory: 1 << 20,
            ..patient()
        },
        Cancel::default(),
    );
    assert_eq!(
        query
            .unwrap()
            .run(&Inputs::default(), &budget)
            .unwrap()
            .integer()
            .unwrap(),
        179_900
    );
}

#[test]
fn time_runs_out() {
    let limits = Limits {
        time: Duration::from_millis(50),
        ..patient()
    };
    let shared = "let $a := fold-left(1 to 60, [], function($a, $i) { [$a, $a] }) return";
    for slow in [
        "count((1 to 1000000000000)[. lt 0])",
        "try { some $i in 1 to 1000000000000 satisfies $i lt 0 } catch * { 0 }",
        "declare function local:f($n) { if ($n = 0) then 0 else local:f($n - 1) + local:f($n - 1) }; local:f(99)",
        &format!("{shared} deep-equal($a, $a)"),
        &format!("{shared} array:flatten($a)"),
        &format!("{shared} map:find($a, 1)"),
        &format!("{shared} <e>{{ $a }}</e>"),
    ] {
        assert_eq!(spent(slow, limits), Some(Resource::Time), "{slow}");
    }
}

#[test]
fn another_thread_cancels() {
    let query = Query::compile(
        "1, count((1 to 1000000000000)[. lt 0])",
        &Options::default(),
    )
    .unwrap();
    let cancel = Cancel::default();
    let budget = Budget::new(patient(), cancel.clone());
    let stopped = query.each(&Inputs::default(), &budget, |_| {
        let cancel = cancel.clone();
        std::thread::spawn(move || cancel.cancel());
        std::ops::ControlFlow::Continue(())
    });
    assert_eq!(stopped.unwrap_err().spent(), Some(Resource::Cancelled));
}
