//! From the bytes that an editor saved to text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};

use super::Result;
use crate::TopologyError;

/// A world of 10,000 leaves takes about 1 MiB, and each revision crosses the mesh whole.
pub(super) const MAX_TEXT_BYTES: usize = 8 << 20;

pub(super) fn too_large() -> TopologyError {
    TopologyError::new(format!(
        "the file is larger than the limit of {} MiB",
        MAX_TEXT_BYTES >> 20
    ))
}

/// Reads and decodes a file, and stops early on one that is too large.
pub fn read_text(path: &Path) -> Result<String> {
    // UTF-32 takes four bytes for a letter.
    const MAX_FILE_BYTES: usize = 4 * MAX_TEXT_BYTES;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| TopologyError::new(format!("cannot read it: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    Ok(normalize(&decode(&bytes)))
}

/// Detects the encoding as YAML 1.2 does: by a byte-order mark, or by the zeros in the first letter.
///
/// Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and an error in a value.
pub fn decode(bytes: &[u8]) -> String {
    let utf32 = |letter: fn([u8; 4]) -> u32| {
        let letters = bytes
            .as_chunks()
            .0
            .iter()
            .map(|&four| char::from_u32(letter(four)));
        letters
            .map(|letter| letter.unwrap_or(char::REPLACEMENT_CHARACTER))
            .collect()
    };
    match bytes {
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => UTF_16BE.decode_without_bom_handling(bytes).0.into_owned(),
        [0xFF, 0xFE, ..] | [_, 0, ..] => UTF_16LE.decode_without_bom_handling(bytes).0.into_owned(),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// Drops byte-order marks and the end-of-file mark of DOS, makes every line end in a line feed,
/// and mends the spaces of text that was copied from a web page.
pub fn normalize(text: &str) -> String {
    let text = text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches('\u{1A}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.split_inclusive('\n').flat_map(plain_spaces).collect()
}

/// Replaces no-break spaces where YAML needs a space. Those in a word or after a quote are kept.
fn plain_spaces(line: &str) -> impl Iterator<Item = char> {
    let (mut previous, mut quoted) = (' ', false);
    line.chars().map(move |c| {
        quoted |= matches!(c, '"' | '\'');
        let separates = !quoted && matches!(previous, ' ' | ':' | ',' | '-');
        previous = if separates && matches!(c, '\u{A0}' | '\u{202F}') {
            ' '
        } else {
            c
        };
        previous
    })
}
