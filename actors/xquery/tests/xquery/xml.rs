//! Reading XML as people save it, and refusing what is malformed or hostile.

use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{Builder, CopyMode, Node, Origin, ReadOptions, parse_xml};

fn read_with(bytes: &[u8], options: ReadOptions) -> Result<Node, String> {
    parse_xml(bytes, options)
        .map(|tree| tree.into_node(Origin::default()))
        .map_err(|error| error.to_string())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Node, String> {
    read_with(bytes.as_ref(), ReadOptions::default())
}

fn written(bytes: impl AsRef<[u8]>) -> String {
    node_to_xml(read(bytes).unwrap().cursor()).unwrap()
}

#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, cause: &str) {
    let message = read(bytes).unwrap_err();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn every_encoding_gives_the_same_character() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let declared = |name: &str, body: &[u8]| {
        [
            format!("<?xml version='1.0' encoding='{name}'?>").as_bytes(),
            body,
        ]
        .concat()
    };
    let files = [
        "<r>Ö</r>".into(),
        "\u{FEFF}<r>Ö</r>".into(),
        declared("ISO-8859-1", b"<r>\xD6</r>"),
        declared("windows-1252", b"<r>\xD6</r>"),
        declared("macintosh", b"<r>\x85</r>"),
        declared("utf-16", "<r>Ö</r>".as_bytes()),
        utf16("\u{FEFF}<r>Ö</r>", u16::to_le_bytes),
        utf16("\u{FEFF}<r>Ö</r>", u16::to_be_bytes),
        utf16(
            "<?xml version='1.0' encoding='UTF-16'?><r>Ö</r>",
            u16::to_be_bytes,
        ),
    ];
    for file in files {
        assert_eq!(read(&file).unwrap().string_value(), "\u{D6}", "{file:?}");
    }
}

#[test]
fn an_undeclared_code_page_is_not_guessed() {
    refused(b"<r>\n\xD6</r>", "line 2 is not valid UTF-8");
    refused(b"\xFF\xFE<r>8 bits</r>\n", "mark of UTF-16LE");
    refused(b"<\0r\0/\0>\0", "UTF-16 without a byte-order mark");
    refused(
        "<?xml version='1.0' encoding='klingon'?><r/>",
        "'klingon' is not known",
    );
}

#[test]
fn line_ends_and_attribute_values_are_normalized() {
    assert_eq!(
        written("\r\n<?xml version='1.0'?><r a='x\r\ny&#10;'>1\r\n2\r3&#13;</r>\r\n"),
        "<r a=\"x y&#xA;\">1\n2\n3&#xD;</r>"
    );
}

#[test]
fn an_undeclared_prefix_is_bound_on_request_and_reads_back() {
    let text = "<operation><bind:http bind:verb='GET'/></operation>";
    refused(text, "the prefix of 'bind:http' is not declared");
    let options = ReadOptions {
        bind_undeclared_prefixes: true,
        ..ReadOptions::default()
    };
    let xml = node_to_xml(read_with(text.as_bytes(), options).unwrap().cursor()).unwrap();
    assert_eq!(
        xml,
        r#"<operation><bind:http xmlns:bind="urn:worldtree:prefix:bind" bind:verb="GET"/></operation>"#
    );
    assert_eq!(written(&xml), xml);
}

#[test]
fn the_internal_subset_is_applied() {
    let text = r#"<!DOCTYPE r [
        <!-- it's a comment with > in it -->
        <!ENTITY who "<b>&name;</b>"> <!ENTITY name "W&#246;rld">
        <!ENTITY % more "<!ATTLIST r kind (a|b) 'a' id ID #IMPLIED>"> %more;
    ]><r id=" x " title="&name;">hello &who;</r>"#;
    assert_eq!(
        written(text),
        r#"<r id="x" title="Wörld" kind="a">hello <b>Wörld</b></r>"#
    );
}

#[test]
fn external_entities_are_never_fetched() {
    assert_eq!(written("<!DOCTYPE r SYSTEM 'r.dtd'><r/>"), "<r/>");
    refused(
        "<!DOCTYPE r [<!ENTITY x SYSTEM 'Cargo.toml'>]><r>&x;</r>",
        "is external, and is never fetched",
    );
}

#[test]
fn huge_and_circular_expansions_are_refused() {
    let levels: String = (1..=12)
        .map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10)))
        .collect();
    refused(
        format!("<!DOCTYPE r [<!ENTITY e0 'lol'>{levels}]><r>&e12;</r>"),
        "expands to more than",
    );
    refused(
        format!("<!DOCTYPE r [<!ENTITY e0 ''>{levels}]><r a='&e12;'/>"),
        "expands to more than",
    );
    let (wide, many) = ("x".repeat(50_000), "<e/>".repeat(10_000));
    refused(
        format!("<!DOCTYPE r [<!ATTLIST e a CDATA '{wide}'>]><r>{many}</r>"),
        "expands to more than",
    );
    refused(
        "<!DOCTYPE r [<!ENTITY a '&b;'><!ENTITY b '&a;'>]><r>&a;</r>",
        "circular",
    );
}

#[test]
fn malformed_xml_is_refused_with_its_place_and_cause() {
    for (text, cause) in [
        ("", "there is no element"),
        ("<a>\n <b></a>", "line 2, column 5"),
        ("<a><b/>", "<a> is never closed"),
        ("<a/><b/>", "second outermost element"),
        ("<a/>text", "outside the outermost element"),
        ("<a x='1' x='2'/>", "appears twice"),
        ("<a x='<'/>", "contains '<'"),
        ("<a x='?b&c=d'/>", "write &amp;"),
        ("<a>&nbsp;</a>", "&nbsp; is not declared"),
        ("<a>&#0;</a>", "not a character"),
        ("<a>\u{1}</a>", "U+0001"),
        ("<1a/>", "not a valid name"),
        ("<a xmlns:xml='urn:x'/>", "cannot be bound"),
    ] {
        refused(text, cause);
    }
}

#[test]
fn a_deep_document_is_read_copied_written_and_dropped() {
    let text = format!("{}x{}", "<a>".repeat(30_000), "</a>".repeat(30_000));
    let mut builder = Builder::new();
    builder
        .copy(read(&text).unwrap().cursor(), CopyMode::default())
        .unwrap();
    let copy = builder.finish_node(Origin::default()).unwrap();
    assert_eq!(copy.string_value(), "x");
    assert_eq!(node_to_xml(copy.cursor()).unwrap(), text);
}
