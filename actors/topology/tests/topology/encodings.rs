//! The file as different editors save it.

use worldtree_topology::{Topology, TopologyError, yaml};

use crate::{EVERY_KEY, file};

fn read(bytes: &[u8]) -> Result<Topology, TopologyError> {
    Topology::parse(&yaml::decode(bytes))
}

#[test]
fn every_marked_encoding_and_line_ending_gives_the_same_file() {
    let clean = format!("# Zürich 🌍\n{EVERY_KEY}");
    for newline in ["\n", "\r\n", "\r"] {
        let text = clean.replace('\n', newline);
        let marked = format!("\u{FEFF}{text}");
        let saved: [Vec<u8>; 4] = [
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.into_bytes(),
            text.into_bytes(),
        ];
        for bytes in saved {
            assert_eq!(read(&bytes).unwrap().source(), clean);
        }
    }
}

#[test]
fn a_file_in_unmarked_utf_16_is_refused_with_the_cure() {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/unmarked.yaml");
    let bytes = Vec::from_iter(EVERY_KEY.encode_utf16().flat_map(u16::to_le_bytes));
    std::fs::write(path, bytes).unwrap();
    let error = Topology::load(path).unwrap_err();
    assert!(error.message().ends_with("save it as UTF-8"), "{error}");
}

#[test]
fn a_legacy_code_page_is_harmless_in_a_comment_and_named_in_a_value() {
    let with = |tail: &[u8]| read(&[file("{w}").as_bytes(), tail].concat());
    assert_eq!(
        with(b"# Z\xFCrich\n").unwrap().fingerprint(),
        with(b"").unwrap().fingerprint()
    );
    let error = with(b"security: {mesh: z\xFCrich}\n").unwrap_err();
    assert!(
        error.message().ends_with("save the file as UTF-8"),
        "{error}"
    );
    assert_eq!(error.position().unwrap().line, 4);
}

#[test]
fn the_fingerprint_follows_meaning_and_not_layout() {
    let print = |tree| Topology::parse(&file(tree)).unwrap().fingerprint();
    let flow = print("{w: {children: {x: {}, y: {partitions: 2}}}}");
    assert_eq!(
        flow,
        print(
            "\n  w:   # all\n    children:\n      'x':\n\n      y:\n        partitions: \"2\"\n---"
        )
    );
    assert_ne!(flow, print("{w: {children: {x: {}, y: {partitions: 3}}}}"));
}

#[test]
fn no_damage_to_a_file_causes_a_panic() {
    let bytes = EVERY_KEY.as_bytes();
    let mut refused = 0;
    for (at, junk) in (0..bytes.len())
        .step_by(7)
        .zip(b"\t:{]&*\"\n#-\xFF\0 ".iter().cycle())
    {
        let damaged = [&bytes[..at], &[*junk], &bytes[at + 1..]].concat();
        for result in [read(&damaged), read(&bytes[..at])] {
            refused += usize::from(result.is_err_and(|error| !error.to_string().is_empty()));
        }
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn no_break_spaces_from_a_web_page_count_as_spaces_outside_values() {
    let pasted = EVERY_KEY
        .replace("  ", "\u{A0}\u{A0}")
        .replacen(": ", ":\u{A0}", 9);
    assert_eq!(Topology::parse(&pasted).unwrap().source(), EVERY_KEY);
    let values = "a: my\u{A0}site\nb: \"x:\u{A0}y\"\n";
    assert_eq!(yaml::normalize(values), values);
}
