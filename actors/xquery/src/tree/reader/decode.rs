//! Finds the encoding that an XML document declares, and has its bytes turned into text.

use encoding_rs::Encoding;
use worldtree_text::TextError;

use crate::error::{Result, err};

/// An XML declaration is looked for in this many bytes.
const DECLARATION_BYTES: usize = 1024;
const LATIN_1: [&str; 6] = [
    "iso-8859-1",
    "iso8859-1",
    "iso_8859-1",
    "latin1",
    "latin-1",
    "l1",
];

/// Decodes XML by its byte-order mark or its declaration; otherwise as UTF-8.
pub fn decode_xml(bytes: &[u8]) -> Result<String> {
    let label = match bytes {
        // The start of a declaration in UTF-16 (appendix F of XML 1.0).
        [b'<', 0, b'?', 0, ..] => Some("utf-16le"),
        [0, b'<', 0, b'?', ..] => Some("utf-16be"),
        // A declaration that can be read as ASCII is wrong if it says UTF-16, which is what
        // programs write that first serialize to a string.
        _ => declared_encoding(bytes)
            .filter(|label| !label.to_ascii_lowercase().starts_with("utf-16")),
    };
    decode_text(bytes, label).map_err(|error| error.with_code("FODC0002"))
}

/// Decodes text by its byte-order mark, or else by `label`, or else as UTF-8.
pub fn decode_text(bytes: &[u8], label: Option<&str>) -> Result<String> {
    // The web's table of labels reads these as windows-1252, which XML and XQuery do not.
    let is_latin_1 = |label: &str| LATIN_1.contains(&&*label.trim().to_ascii_lowercase());
    if label.is_some_and(is_latin_1) && Encoding::for_bom(bytes).is_none() {
        return Ok(encoding_rs::mem::decode_latin1(bytes).into_owned());
    }
    worldtree_text::decode(bytes, label).map_err(|error| match error {
        TextError::Invalid { .. } => err!(FOUT1190, "{error}, or declare its real encoding"),
        _ => err!(FOUT1190, "{error}"),
    })
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let head = bytes[..bytes.len().min(DECLARATION_BYTES)].trim_ascii_start();
    let head = head.strip_prefix(b"<?xml")?;
    let declaration = std::str::from_utf8(&head[..memchr::memchr(b'>', head)?]).ok()?;
    let value = declaration
        .split_once("encoding")?
        .1
        .trim_start()
        .strip_prefix('=')?;
    value.split(['"', '\'']).nth(1)
}
