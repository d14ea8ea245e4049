//! Turns bytes into text, by the encoding that they mark or declare.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Result, bail, err};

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

/// Decodes XML by its byte-order mark, its first bytes or its declaration; otherwise as UTF-8.
pub fn decode_xml(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let label = match bytes {
        [b'<', 0, 0, 0, ..] => Some("utf-32le"),
        [0, 0, 0, b'<', ..] => Some("utf-32be"),
        [1..=255, 0, ..] => Some("utf-16le"),
        [0, 1..=255, ..] => Some("utf-16be"),
        // A declaration that can be read as ASCII is wrong if it says UTF-16, which is what
        // programs write that first serialize to a string.
        _ => declared_encoding(bytes)
            .filter(|label| !label.to_ascii_lowercase().starts_with("utf-16")),
    };
    decode_text(bytes, label).map_err(|error| error.with_code("FODC0002"))
}

/// Decodes text by its byte-order mark, or else by `label`, or else as UTF-8.
pub fn decode_text<'a>(bytes: &'a [u8], label: Option<&str>) -> Result<Cow<'a, str>> {
    let label = label.unwrap_or("utf-8").trim().to_ascii_lowercase();
    match (bytes, label.as_str()) {
        ([0xFF, 0xFE, 0, 0, rest @ ..], _) => decode_utf32(rest, u32::from_le_bytes),
        ([0, 0, 0xFE, 0xFF, rest @ ..], _) => decode_utf32(rest, u32::from_be_bytes),
        ([0xEF, 0xBB, 0xBF, rest @ ..], _) => decode_with(UTF_8, rest),
        ([0xFF, 0xFE, rest @ ..], _) => decode_with(UTF_16LE, rest),
        ([0xFE, 0xFF, rest @ ..], _) => decode_with(UTF_16BE, rest),
        (_, "utf-32le") => decode_utf32(bytes, u32::from_le_bytes),
        (_, "utf-32be" | "utf-32") => decode_utf32(bytes, u32::from_be_bytes),
        // The web's table of labels reads these as windows-1252, which XML does not.
        (_, label) if LATIN_1.contains(&label) => Ok(encoding_rs::mem::decode_latin1(bytes)),
        (_, label) => match Encoding::for_label_no_replacement(label.as_bytes()) {
            Some(encoding) => decode_with(encoding, bytes),
            None => bail!(
                FOUT1190,
                "the encoding '{label}' is not known; save the text as UTF-8"
            ),
        },
    }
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

fn decode_with<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Result<Cow<'a, str>> {
    if let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        return Ok(text);
    }
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut buffer, mut rest, mut line) = ([0; 4096], bytes, 1);
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(rest, &mut buffer, true);
        line += memchr::memchr_iter(b'\n', &buffer[..written]).count();
        rest = &rest[read..];
        if result != DecoderResult::OutputFull {
            let name = encoding.name();
            bail!(
                FOUT1190,
                "line {line} is not valid {name}; declare the real encoding, or save it as UTF-8"
            );
        }
    }
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'static, str>> {
    let (units, rest) = bytes.as_chunks::<4>();
    let text: Option<String> = units
        .iter()
        .map(|&bytes| char::from_u32(unit(bytes)))
        .collect();
    let text = text.filter(|_| rest.is_empty());
    text.map(Cow::Owned)
        .ok_or_else(|| err!(FOUT1190, "the text is not valid UTF-32"))
}
