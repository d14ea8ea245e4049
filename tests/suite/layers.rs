//! Imports between the folders of `src` point one way.

use std::path::Path;

use regex::Regex;

/// Each may import those on later lines, and none on its own.
const LAYERS: [&[&str]; 7] = [
    &["cli"],
    &["testing"],
    &["agent", "host"],
    &["api", "consul", "dashboard", "dns", "web"],
    &["catalog"],
    &["http", "snapshot"],
    &["ports", "security", "table"],
];

fn depth(part: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&part))
}

/// The code of a module and of all below it, without its tests.
fn production_code(module: &Path) -> String {
    let read = std::fs::read_to_string;
    let text = read(module.with_extension("rs")).or_else(|_| read(module.join("mod.rs")));
    let tests = Regex::new(r"(?s)#\[cfg\(test\)\]\n(pub\S* )?mod \w+(;| \{.*)").unwrap();
    let mut code = tests.replace_all(&text.unwrap(), "").into_owned();
    for child in children(&code) {
        code += &production_code(&module.join(child));
    }
    code
}

fn children(code: &str) -> Vec<String> {
    let declared = Regex::new(r"(?m)^(?:pub\S* )?mod (\w+);").unwrap();
    let names = declared.captures_iter(code).map(|found| found[1].into());
    names.collect()
}

#[test]
fn no_part_imports_one_above_or_beside_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let import = Regex::new(r"\bcrate::(\w+|\{[^;]*)").unwrap();
    let root = include_str!("../../src/lib.rs").replace("#[cfg(test)]\nmod ", "");
    let mut checked = 0;
    for part in children(&root) {
        let own = depth(&part).unwrap_or_else(|| panic!("`{part}` needs a place in LAYERS"));
        for path in import.captures_iter(&production_code(&source.join(&part))) {
            let names = path[1].split(|letter: char| !letter.is_alphanumeric());
            for (name, depth) in names.filter_map(|name| Some((name, depth(name)?))) {
                assert!(name == part || depth > own, "`{part}` imports `{name}`");
                checked += 1;
            }
        }
    }
    assert!(checked > 50, "only {checked} imports were found");
}
