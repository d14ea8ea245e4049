//! Seeded damage to the inputs of the library's small parsers: each gives a value or its own error.

use std::time::Duration;

use worldtree_xquery::atomic::{Atomic, AtomicType};
use worldtree_xquery::budget::{Budget, Cancel, Limits};
use worldtree_xquery::error::Result;
use worldtree_xquery::host::{Inputs, Options, Query};
use worldtree_xquery::name::QName;

const ROUNDS: usize = 400;
const INSERTIONS: &str =
    "0 9 99999999999999999999 - + . , ; : # % é 😀 ٣ \\ ' \" [ ] ( ) { } < > & / * ? T Z e";

struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }

    fn word<'a>(&mut self, words: &'a str) -> &'a str {
        words
            .split(' ')
            .nth(self.below(words.split(' ').count()))
            .unwrap()
    }

    fn garble(&mut self, sample: &str) -> String {
        let mut text = sample.to_owned();
        for _ in 0..=self.below(3) {
            let start = text.floor_char_boundary(self.below(text.len() + 1));
            let end = text.floor_char_boundary(start + self.below(3));
            text.replace_range(
                start..end,
                if self.below(4) == 0 {
                    ""
                } else {
                    self.word(INSERTIONS)
                },
            );
        }
        text
    }
}

/// Compiles a query that takes `$s`.
fn function(query: &str) -> impl Fn(&str) -> Result<bool> {
    let options = Options {
        variables: vec![QName::plain("s")],
        ..Options::default()
    };
    let query = Query::compile(query, &options).unwrap();
    move |text| {
        let budget = Budget::new(
            Limits {
                time: Duration::from_secs(600),
                ..Limits::default()
            },
            Cancel::default(),
        );
        query
            .run(&Inputs::default().with_text("s", text), &budget)?
            .effective_boolean()
    }
}

#[test]
fn each_parser_gives_a_value_or_its_own_error() {
    let xml = "<!DOCTYPE a [<!ENTITY e '<b/>&#65;'><!ATTLIST a c (x|y) 'x'>]><a xmlns:p='u' p:d='&lt;'>&e;<![CDATA[x]]><?p q?><!--c--></a>";
    let mut dice = Dice(1);
    for (query, sample, codes) in [
        (
            "parse-xml($s) ! deep-equal(., parse-xml(serialize(.)))",
            xml,
            "FODC0006",
        ),
        (
            "json-to-xml($s) ! exists(*)",
            r#"{"a\n": [-1.5e3, true, null, "\ud83d\ude00"]}"#,
            "FOJS0001",
        ),
        (
            "exists(analyze-string('aéb1 aa', $s, 'i'))",
            r"(a|\p{L}){1,2}[^b-d-[c]]*?\1",
            "FORX0002 FORX0003",
        ),
        ("exists(replace('ab', '(a)', $s))", r"x$1\$\\", "FORX0004"),
        (
            "exists(format-number(-1234.5, $s))",
            "#,##0.0#e0;(0%)",
            "FODF1310",
        ),
        (
            "exists(format-integer(1234, $s))",
            "#,##0;o(th)",
            "FODF1310",
        ),
        (
            "exists(format-dateTime(current-dateTime(), $s))",
            "[Y0001][MNn,3-4][D1o][f001,2-5][Z01:01t][ZZ]",
            "FOFD1340 XPDY0130",
        ),
        (
            "exists(parse-ietf-date($s))",
            "Wed, 20 Aug 2014 19:36:01.5 -05:00 (EST)",
            "FORG0010",
        ),
        (
            "exists(resolve-uri($s, 'http://h/a/b'))",
            "../c/./d?e#f%20",
            "FORG0002",
        ),
    ] {
        let run = function(query);
        assert!(run(sample).unwrap(), "{query}");
        for text in (0..ROUNDS).map(|_| dice.garble(sample)) {
            let outcome = run(&text);
            assert!(
                outcome
                    .as_ref()
                    .map_or_else(|error| codes.contains(error.code()), |held| *held),
                "{query} on {text}: {outcome:?}"
            );
        }
    }
}

#[test]
fn a_value_that_is_accepted_reads_back_from_its_canonical_text() {
    let mut dice = Dice(2);
    for sample in [
        "-2024-02-29T24:00:00.0+14:00",
        "23:59:59.5Z",
        "--02-29",
        "-P1Y2M3DT4H5M6.7S",
        "-12.50",
        "1.5e-7",
        "0A1b",
        "YQ==",
    ] {
        for text in (0..ROUNDS).map(|_| dice.garble(sample)) {
            for value in AtomicType::ALL
                .iter()
                .filter_map(|&of| Atomic::string(&*text).cast(of).ok())
            {
                let again = Atomic::string(value.to_str()).cast(value.type_of());
                assert_eq!(
                    again.unwrap().to_str(),
                    value.to_str(),
                    "{text} as {}",
                    value.type_of()
                );
            }
        }
    }
}

#[test]
fn the_two_regex_matchers_agree() {
    // A back-reference to an empty group changes nothing, but only the backtracker can run it.
    let agree = function(
        r"every $text in ('', 'ab', 'aabba', 'b&#10;abab') satisfies
          matches($text, $s, 'm') = matches($text, '()\1' || $s, 'm') and
          (matches('', $s) or replace($text, $s, '<$0>') = replace($text, '()\1' || $s, '<$0>'))",
    );
    let mut dice = Dice(3);
    for _ in 0..ROUNDS {
        let piece = |_| {
            format!(
                "{}{}",
                dice.word("a b . [ab] (a|ab) (ab|b) (a+b) ^ $"),
                dice.word("  * + ? *? +? {2} {1,2}")
            )
        };
        let pattern: String = (0..3).map(piece).collect();
        assert!(agree(&pattern).unwrap(), "{pattern}");
    }
}
