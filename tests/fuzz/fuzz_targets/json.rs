//! Reads any text as JSON, into maps and arrays and into XML. The two must say the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use worldtree_xquery::name::QName;
use worldtree_xquery::{Budget, Cancel, Inputs, Limits, Options, Query};

const AGREE: &str = "
    let $first := map {'duplicates': 'use-first'}
    return deep-equal(parse-json($s, $first), parse-json(xml-to-json(json-to-xml($s, $first))))";

thread_local! {
    static QUERY: Query = {
        let options = Options {
            variables: vec![QName::plain("s")],
            ..Options::default()
        };
        Query::compile(AGREE, &options).unwrap()
    };
}

fuzz_target!(|text: &str| {
    let inputs = Inputs::default().with_text("s", text);
    let budget = Budget::new(Limits::default(), Cancel::default());
    match QUERY.with(|query| query.run(&inputs, &budget)?.effective_boolean()) {
        Ok(agree) => assert!(agree, "{text}"),
        // Not JSON, or a number too large for a double, which cannot be written again.
        Err(error) => assert!(["FOJS0001", "FOJS0006"].contains(&error.code()), "{error}"),
    }
});
