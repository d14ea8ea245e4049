//! Reads any text as HCL. What was read must read alike when it is written out again.

#![no_main]

#[path = "../../../src/agent/hcl.rs"]
mod hcl;

use libfuzzer_sys::fuzz_target;
use serde_json::{Map, Value, json};

fn fields(all: &Map<String, Value>) -> String {
    let field = |(key, value)| format!("{} = {}\n", json!(key), written(value));
    all.iter().map(field).collect()
}

fn written(value: &Value) -> String {
    match value {
        Value::Object(all) => format!("{{{}}}", fields(all)),
        Value::Array(all) => format!("[{}]", Vec::from_iter(all.iter().map(written)).join(",")),
        plain => plain.to_string(),
    }
}

fuzz_target!(|text: &str| {
    let read = match hcl::read(text) {
        Ok(read) => read,
        Err(mistake) => return assert!(mistake.to_string().starts_with("line ")),
    };
    match hcl::read(&fields(&read)) {
        Ok(again) => assert_eq!(again, read),
        // Repeated blocks become a list, which is one level more.
        Err(mistake) => assert!(mistake.to_string().contains("nested")),
    }
});
