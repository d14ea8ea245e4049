//! Reads any text as one of Consul's filters. Under `not`, it must take what it left and leave what it took.

#![no_main]

#[path = "../../../src/consul/filter.rs"]
mod filter;

/// What the module needs of the program.
mod http {
    pub type Problem = String;
}

mod parameters {
    pub fn invalid(_: &str, cause: impl std::fmt::Display) -> String {
        cause.to_string()
    }
}

use filter::Filter;
use libfuzzer_sys::fuzz_target;
use serde_json::json;

fuzz_target!(|text: &str| {
    let item = json!({
        "Service": {"Port": 80, "Tags": ["a b"], "Meta": {"os": "linux", "x.y": ""}},
        "Checks": [{"Status": "passing"}, {"Status": "warning"}],
    });
    let Ok(filter) = Filter::parse(text) else {
        return;
    };
    // The further level may be past a limit.
    if let Ok(negation) = Filter::parse(&format!("not ({text})")) {
        assert_eq!(filter.takes(&item), negation.takes(&item).map(|it| !it));
    }
});
