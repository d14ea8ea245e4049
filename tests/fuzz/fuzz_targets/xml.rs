//! Reads any bytes as XML. What is accepted must be written as XML that reads back the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use worldtree_xquery::Result;
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{Origin, ReadOptions, Tree, parse_xml, parse_xml_str};

fn written(tree: Tree) -> Result<String> {
    node_to_xml(tree.into_node(Origin::default()).cursor())
}

fuzz_target!(|bytes: &[u8]| {
    // As a file is read, and as the registry reads content and tuple sets.
    for (bind_undeclared_prefixes, fragment, element_root) in [
        (false, false, false),
        (true, true, false),
        (true, false, true),
    ] {
        let options = ReadOptions {
            bind_undeclared_prefixes,
            fragment,
            element_root,
        };
        if let Ok(tree) = parse_xml(bytes, options) {
            // Inside an element, as the registry stores it.
            let xml = format!("<content>{}</content>", written(tree).unwrap());
            let again = parse_xml_str(&xml, ReadOptions::default()).and_then(written);
            assert_eq!(
                again.unwrap(),
                xml.replace("<content></content>", "<content/>")
            );
        }
    }
});
