//! From the bytes that an editor saved to text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use worldtree_text::TextError;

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
    // UTF-16 takes two bytes for a letter, and two for its mark.
    const MAX_FILE_BYTES: usize = 2 * MAX_TEXT_BYTES + 2;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| TopologyError::new(format!("cannot read it: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    match decode(&bytes) {
        text if text.contains('\0') => Err(TopologyError::new(TextError::ZeroBytes.to_string())),
        text => Ok(normalize(&text)),
    }
}

/// Bytes that cannot be read become U+FFFD. That is harmless in a comment, and an error in a value.
pub fn decode(bytes: &[u8]) -> String {
    worldtree_text::decode_lossy(bytes)
}

/// Drops byte-order marks and the end-of-file mark of DOS, makes every line end in a line feed,
/// and mends the spaces of text that was copied from a web page.
pub fn normalize(text: &str) -> String {
    let text = text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches('\u{1A}');
    let text = worldtree_text::with_plain_line_ends(text);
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
