//! `worldtree query --input`, which needs no server.

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use crate::process::{Finished, command};

const SHOP: &str = r#"<shop><item price="3">Öl</item><item price="12">tea</item></shop>"#;

/// A folder with `shop.xml` and the given files.
fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("open")).unwrap();
    for (name, bytes) in [("shop.xml", SHOP.as_bytes())].iter().chain(files) {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

fn query(folder: &TempDir, input: &str, args: &[&str]) -> Finished {
    Finished::of(
        command(&["query", "--input", input])
            .args(args)
            .current_dir(folder.path()),
    )
}

fn utf16(text: &str) -> Vec<u8> {
    "\u{feff}"
        .encode_utf16()
        .chain(text.encode_utf16())
        .flat_map(u16::to_le_bytes)
        .collect()
}

#[test]
fn prints_one_item_a_line_or_a_json_array() {
    let folder = folder(&[]);
    let text = "//item[@price > number($least)], sum(//@price), map { 'n': [1] }";
    assert_eq!(
        query(&folder, "shop.xml", &[text, "--var", "least=5"]).success(),
        "<item price=\"12\">tea</item>\n15\n{\"n\":[1]}\n"
    );
    assert_eq!(
        query(&folder, "shop.xml", &[text, "--var", "least=5", "--json"]).json(),
        json!(["<item price=\"12\">tea</item>", 15, {"n": [1]}])
    );
    assert_eq!(query(&folder, "shop.xml", &["//nothing"]).success(), "");
    assert_eq!(query(&folder, "shop.xml", &["-1"]).success(), "-1\n");
    let as_text = "declare option output:method 'text'; declare option output:item-separator ';'; //@price/string()";
    assert_eq!(query(&folder, "shop.xml", &[as_text]).success(), "3;12\n");
}

#[test]
fn reads_files_in_the_encodings_that_they_mark() {
    let folder = folder(&[
        ("wide.xml", &utf16(SHOP)),
        ("wide.xq", &utf16("//item[. = 'Öl']\r\n/@price/string()")),
        (
            "declared.xq",
            b"xquery encoding 'ISO-8859-1'; string(//item[. = '\xd6l']/@price)",
        ),
        ("unmarked.xq", b"//item[. = '\xd6l']"),
    ]);
    assert_eq!(
        query(&folder, "wide.xml", &["-f", "wide.xq"]).success(),
        "3\n"
    );
    assert_eq!(
        query(&folder, "shop.xml", &["-f", "declared.xq"]).success(),
        "3\n"
    );
    assert!(
        query(&folder, "shop.xml", &["-f", "unmarked.xq"])
            .failure(2)
            .contains("line 1 is not valid UTF-8; save it as UTF-8, or start it with")
    );
}

#[test]
fn errors_name_their_cause_and_place() {
    let folder = folder(&[("broken.xml", b"<a>\n<b></a>")]);
    for (input, args, says) in [
        (
            "shop.xml",
            &["1 +\n  $x"][..],
            "XPST0008 at line 2, column 3",
        ),
        (
            "shop.xml",
            &["count((1 to 9999999999)[. < 0])", "--timeout", "50ms"],
            "XPDY0130",
        ),
        (
            "shop.xml",
            &["array { 1 to 999999 }", "--memory", "1MiB"],
            "memory",
        ),
        ("shop.xml", &["1", "--var", "a b=1"], "name of a variable"),
        (
            "broken.xml",
            &["1"],
            "broken.xml: FODC0002: bad XML at line 2",
        ),
        ("absent.xml", &["1"], "cannot read absent.xml"),
    ] {
        let said = query(&folder, input, args).failure(2);
        assert!(said.contains(says), "{said}");
    }
}

#[test]
fn reads_other_files_only_where_it_is_allowed() {
    let folder = folder(&[
        ("open/rate.xml", b"<rate>2</rate>"),
        (
            "open/m.xqm",
            b"module namespace m = 'urn:m'; declare function m:rate() { doc('rate.xml') };",
        ),
        ("secret.txt", b"hidden"),
    ]);
    let text = "import module namespace m = 'urn:m' at 'open/m.xqm'; m:rate() * sum(doc('shop.xml')//@price)";
    assert_eq!(
        query(&folder, "shop.xml", &[text, "--allow-read", "open"]).success(),
        "30\n"
    );
    assert!(
        query(&folder, "shop.xml", &[text])
            .failure(2)
            .contains("--allow-read")
    );

    let mut outside = vec![
        "secret.txt",
        "open/../secret.txt",
        "open/%2e%2e/secret.txt",
        "open/..%2fsecret.txt",
    ];
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink("../secret.txt", folder.path().join("open/link")).unwrap();
        outside.push("open/link");
    }
    for path in outside {
        let text = format!("unparsed-text('{path}')");
        let said = query(&folder, "shop.xml", &[&text, "--allow-read", "open"]).failure(2);
        assert!(said.contains("--allow-read"), "{said}");
    }
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn an_undeclared_prefix_over_a_real_wsdl_gets_the_declaration_to_add() {
    let file = std::env::var("WORLDTREE_TEST_DATA").unwrap() + "/wsdl/jira.wsdl";
    let run = |text: &str| query(&folder(&[]), &file, &[text]);
    let error = run("count(//wsdl:operation)").failure(2);
    let cure = r#"declare namespace wsdl = "http://schemas.xmlsoap.org/wsdl/";"#;
    assert!(
        error.contains("XPST0081") && error.contains(cure),
        "{error}"
    );
    // The other 113 are `wsdlsoap:operation`.
    let counts = run(&format!(
        "{cure} count(//wsdl:operation), count(//*:operation)"
    ));
    assert_eq!(counts.success(), "226\n339\n");
}
