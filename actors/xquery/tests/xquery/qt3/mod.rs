//! Runs the W3C test suite for XQuery from its catalogue, with the optimiser and without.
//!
//! `QT3_ONLY=fn-,prod-Cast` runs only the sets or cases whose names start so, and explains each
//! failure. `QT3_SHRINK=1` takes the cases that now pass off the list of known failures.

mod assertions;
mod catalog;
mod environment;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};

use worldtree_xquery::budget::Resource;
use worldtree_xquery::error::Result;
use worldtree_xquery::serialize::{Method, Params, node_to_xml, serialize};
use worldtree_xquery::tree::{Origin, ReadOptions, parse_xml_str};

use self::assertions::{Verdict, check};
use self::catalog::{Case, Reason, content};
use self::environment::{Answer, Environment, TIME_LIMIT, budget};

/// One line for each case that does not pass with the exact error code. Nothing adds to it.
const KNOWN_FAILURES: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/xquery/qt3/known-failures.txt"
);
const FEWEST_PASSES: usize = 29_000;

struct Report {
    verdict: Verdict,
    /// A panic, a timeout, or a difference that the optimiser made. No list excuses these.
    fault: Option<String>,
    found: String,
}

fn clip(text: &str) -> String {
    text.split_whitespace()
        .flat_map(|word| word.chars().chain([' ']))
        .take(600)
        .collect()
}

/// The whole outcome as text, with the type of each item.
fn show(outcome: &Result<Answer>) -> String {
    let mut params = Params::default();
    params.method = Method::Adaptive;
    let shown = outcome.as_ref().map_err(Clone::clone).and_then(|answer| {
        let mut types: Vec<_> = answer.value.iter().map(|item| item.describe()).collect();
        types.dedup();
        Ok(format!(
            "{} ({})",
            serialize(&answer.value, &params, &budget())?,
            types.join(", ")
        ))
    });
    shown.unwrap_or_else(|error| error.to_string())
}

fn run(case: &Case) -> Result<Report, Reason> {
    case.left_out().map_or(Ok(()), Err)?;
    let environment = match Environment::new(case) {
        Ok(environment) => environment,
        Err(error) => {
            return Ok(Report {
                verdict: Verdict::Fail,
                fault: None,
                found: format!("no environment: {error}"),
            });
        }
    };
    let outcomes = [true, false].map(|optimise| environment.run(optimise));
    if environment.missed_a_file.get() {
        return Err(Reason::MissingFile);
    }
    let [verdict, plain_verdict] = outcomes
        .each_ref()
        .map(|outcome| check(case.assertion(), outcome, &environment));
    let [mut found, plain] = outcomes.each_ref().map(show);
    // Where a case allows a value or an error, the optimiser may skip the error. Two values must
    // be the same, apart from the identifiers of new nodes.
    let comparable =
        outcomes.iter().all(Result::is_ok) && !content(case.test()).contains("generate-id");
    let timed_out = outcomes.iter().any(|outcome| {
        outcome
            .as_ref()
            .is_err_and(|error| error.spent() == Some(Resource::Time))
    });
    let fault = match verdict != plain_verdict || (comparable && found != plain) {
        _ if timed_out => Some("it ran out of time".to_owned()),
        true => Some(format!("without the optimiser it gives {}", clip(&plain))),
        false => None,
    };
    if let (Verdict::Fail, Ok(answer)) = (verdict, &outcomes[0])
        && node_to_xml(case.assertion()).is_ok_and(|assertion| assertion.contains("serialization"))
    {
        found = environment
            .serialize(answer)
            .unwrap_or_else(|error| error.to_string());
    }
    Ok(Report {
        verdict,
        fault,
        found,
    })
}

/// Runs the cases on other threads, so that one which ignores its budget is named, not waited for.
fn run_all(cases: Vec<Case>, mut receive: impl FnMut(&Case, Result<Report, Reason>)) {
    let mut pending: BTreeSet<_> = cases.iter().map(Case::id).collect();
    let (queue, (sender, reports)) = (Arc::new(Mutex::new(cases.into_iter())), mpsc::channel());
    for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
        let (queue, sender) = (Arc::clone(&queue), sender.clone());
        std::thread::spawn(move || {
            std::iter::from_fn(|| queue.lock().ok()?.next()).try_for_each(|case| {
                let panicked = |_| {
                    Ok(Report {
                        verdict: Verdict::Fail,
                        fault: Some("it panicked".to_owned()),
                        found: String::new(),
                    })
                };
                let report = catch_unwind(AssertUnwindSafe(|| run(&case))).unwrap_or_else(panicked);
                sender.send((case, report)).ok()
            })
        });
    }
    while !pending.is_empty() {
        let (case, report) = reports
            .recv_timeout(3 * TIME_LIMIT)
            .unwrap_or_else(|_| panic!("these never ended: {pending:?}"));
        assert!(
            pending.remove(&case.id()),
            "two cases are named {}",
            case.id()
        );
        receive(&case, report);
    }
}

fn explain(case: &Case, report: &Report) {
    let expected = node_to_xml(case.assertion()).unwrap_or_default();
    let expected = expected.replace(" xmlns=\"http://www.w3.org/2010/09/qt-fots-catalog\"", "");
    println!("{:?}: {} {}", report.verdict, case.set, case.name);
    println!(
        "  query: {}\n  wants: {}\n  gives: {}",
        clip(&content(case.test())),
        clip(&expected),
        clip(&report.found)
    );
    report
        .fault
        .iter()
        .for_each(|fault| println!("  fault: {fault}"));
}

#[derive(Default)]
struct Tally {
    left_out: BTreeMap<Reason, usize>,
    verdicts: BTreeMap<Verdict, usize>,
    /// The cases that ran, as the list of known failures would have them if they failed.
    ran: BTreeSet<String>,
    failures: BTreeSet<String>,
    faults: Vec<String>,
}

impl Tally {
    fn count(&self, at_least: Verdict) -> usize {
        self.verdicts
            .range(at_least..)
            .map(|(_, count)| count)
            .sum()
    }

    fn print(&self) {
        let applicable = self.count(Verdict::Fail);
        println!("left out: {:?}\napplicable: {applicable}", self.left_out);
        for (label, verdict) in [
            ("passed", Verdict::WrongCode),
            ("passed with exact error codes", Verdict::Pass),
        ] {
            let count = self.count(verdict);
            println!(
                "{label}: {count} ({:.2}%)",
                100.0 * count as f64 / applicable as f64
            );
        }
    }
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn w3c_suite() {
    let data =
        std::env::var_os("WORLDTREE_TEST_DATA").expect("WORLDTREE_TEST_DATA names the data folder");
    let mut cases = catalog::cases(
        &Path::new(&data)
            .join("qt3")
            .canonicalize()
            .expect("the qt3 folder"),
    );
    let only = std::env::var("QT3_ONLY").ok();
    if let Some(only) = &only {
        cases.retain(|case| {
            only.split(',')
                .any(|start| case.set.starts_with(start) || case.name.starts_with(start))
        });
    }
    let list = std::fs::read_to_string(KNOWN_FAILURES).expect(KNOWN_FAILURES);
    let known: BTreeSet<&str> = list
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();

    let mut tally = Tally::default();
    assert!(!cases.is_empty(), "no case has such a name");
    run_all(cases, |case, report| {
        let report = match report {
            Ok(report) => report,
            Err(reason) => return *tally.left_out.entry(reason).or_default() += 1,
        };
        let id = case.id();
        let line = if report.verdict == Verdict::WrongCode {
            format!("{id} wrong-code")
        } else {
            id.clone()
        };
        let failed = report.verdict != Verdict::Pass;
        if report.fault.is_some() || (failed && (only.is_some() || !known.contains(&*line))) {
            explain(case, &report);
        }
        *tally.verdicts.entry(report.verdict).or_default() += 1;
        tally
            .faults
            .extend(report.fault.map(|fault| format!("{id}: {fault}")));
        tally.failures.extend(failed.then_some(line));
        tally.ran.extend([format!("{id} wrong-code"), id]);
    });
    tally.print();

    let is_stale = |line: &str| {
        known.contains(line)
            && !tally.failures.contains(line)
            && (only.is_none() || tally.ran.contains(line))
    };
    if std::env::var_os("QT3_SHRINK").is_some() {
        let mut kept = String::new();
        list.lines()
            .filter(|line| !is_stale(line))
            .for_each(|line| writeln!(kept, "{line}").expect("a string"));
        std::fs::write(KNOWN_FAILURES, kept).expect(KNOWN_FAILURES);
    } else {
        let stale: Vec<_> = list.lines().filter(|line| is_stale(line)).collect();
        assert!(
            stale.is_empty(),
            "these no longer fail; QT3_SHRINK=1 takes them off the list: {stale:#?}"
        );
    }
    let new = tally
        .failures
        .iter()
        .filter(|line| !known.contains(line.as_str()))
        .count();
    assert_eq!(
        (new, tally.faults.len()),
        (0, 0),
        "new failures and faults, each explained above"
    );
    assert!(only.is_some() || tally.count(Verdict::WrongCode) >= FEWEST_PASSES);
}

#[test]
fn each_kind_of_assertion_tells_right_from_wrong() {
    let verdict = |query: &str, assertion: &str| {
        let text = format!(
            "<test-case><test><![CDATA[{query}]]></test><result>{assertion}</result></test-case>"
        );
        let options = ReadOptions {
            element_root: true,
            ..ReadOptions::default()
        };
        let element = parse_xml_str(&text, options)
            .unwrap()
            .into_node(Origin::default());
        run(&Case {
            set: String::new(),
            name: String::new(),
            element,
            environment: None,
        })
        .unwrap()
        .verdict
    };
    for (assertion, right, wrong) in [
        ("<assert>$result gt 1</assert>", "2", "1"),
        ("<assert-true/>", "true()", "1"),
        ("<assert-false/>", "false()", "()"),
        ("<assert-empty/>", "()", "''"),
        ("<assert-count>2</assert-count>", "1, 2", "[1, 2]"),
        ("<assert-type>xs:integer</assert-type>", "1", "1.0"),
        ("<assert-eq>1</assert-eq>", "1e0", "'1'"),
        ("<assert-deep-eq>1, 2</assert-deep-eq>", "1, 2", "2, 1"),
        (
            "<assert-permutation>1, 1, 2</assert-permutation>",
            "2, 1, 1",
            "2, 2, 1",
        ),
        (
            "<assert-string-value>a b</assert-string-value>",
            "'a', 'b'",
            "'a  b'",
        ),
        (
            "<assert-xml>&lt;a x='1'/></assert-xml>",
            "<a x='1'/>",
            "<a x='1'><!--c--></a>",
        ),
        (
            "<assert-xml>&lt;a/></assert-xml>",
            "<a/>",
            "<a xmlns:p='urn:p'/>",
        ),
        (
            "<serialization-matches>^1 2$</serialization-matches>",
            "1, 2",
            "12",
        ),
        (
            "<assert-serialization-error code='SENR0001'/>",
            "map {}",
            "1",
        ),
        ("<error code='FOAR0001'/>", "1 div 0", "1"),
        ("<not><assert-empty/></not>", "1", "error()"),
        (
            "<any-of><assert-empty/><assert-true/></any-of>",
            "true()",
            "1",
        ),
        (
            "<all-of><assert-count>1</assert-count><assert-true/></all-of>",
            "true()",
            "1",
        ),
    ] {
        assert_eq!(
            [right, wrong].map(|query| verdict(query, assertion)),
            [Verdict::Pass, Verdict::Fail],
            "{assertion}"
        );
    }
    assert_eq!(
        verdict("error()", "<error code='FOAR0001'/>"),
        Verdict::WrongCode
    );
}
