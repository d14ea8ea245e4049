//! Turns the bytes of a user's file into text, for every reader in worldtree.
//!
//! A byte-order mark decides, then the encoding that came with the bytes, and otherwise they are
//! UTF-8. Nothing is guessed: what cannot be read that way is refused.
//!
//! Internal to worldtree: nothing here is a stable interface.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Why bytes are not text. Each message names the cause, and after a semicolon the cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("the encoding '{0}' is not known; save the text as UTF-8")]
    UnknownEncoding(String),
    #[error("line {line} is not valid {encoding}; save it as UTF-8")]
    Invalid { line: usize, encoding: &'static str },
    #[error(
        "it has zero bytes, like a binary file, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8"
    )]
    ZeroBytes,
    #[error(
        "it starts with the byte-order mark of {0}, but the rest is not in that; save it as UTF-8"
    )]
    WrongMark(&'static str),
}

/// The one call. With an `encoding`, or a mark of UTF-16, bad bytes become U+FFFD; else they pass.
fn transcode<R: Read>(source: R, encoding: Option<&'static Encoding>) -> impl Read + use<R> {
    DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .strip_bom(true)
        .utf8_passthru(true)
        .build(source)
}

fn transcode_all(bytes: &[u8], encoding: Option<&'static Encoding>) -> Vec<u8> {
    let mut text = Vec::with_capacity(bytes.len());
    // Not `read_to_end`, whose last read may be too small for the mark of a cut-off character.
    let mut reader = io::BufReader::new(transcode(bytes, encoding));
    io::copy(&mut reader, &mut text).expect("memory can be read and written");
    text
}

/// UTF-8 for a file that is too large to hold. The caller checks each line of it.
pub fn stream<R: Read>(source: R) -> impl Read + use<R> {
    transcode(source, None)
}

/// Turns each CR LF, and each lone CR, into LF.
pub fn with_plain_line_ends<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let text = text.into();
    match text.contains('\r') {
        true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    }
}

/// All of the text, or why there is none. `label` is the name of an encoding that came with it.
pub fn decode(bytes: &[u8], label: Option<&str>) -> Result<String, TextError> {
    let named = label.map_or(Ok(UTF_8), |label| {
        Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or_else(|| TextError::UnknownEncoding(label.to_owned()))
    });
    let mark = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let encoding = mark.map_or(named, Ok)?;
    let invalid = |before: &[u8]| TextError::Invalid {
        line: before.iter().filter(|byte| **byte == b'\n').count() + 1,
        encoding: encoding.name(),
    };
    let other = Some(encoding).filter(|encoding| *encoding != UTF_8);
    let text = transcode_all(bytes, other);
    if text.contains(&0) {
        return Err(TextError::ZeroBytes);
    }
    // Any two bytes are a character of UTF-16, so 8-bit text behind its mark reads as Chinese.
    // Real text has a space, a digit or a line end somewhere.
    let is_wide = mark == Some(UTF_16LE) || mark == Some(UTF_16BE);
    if is_wide && !text.is_empty() && !text.iter().any(u8::is_ascii) {
        return Err(TextError::WrongMark(encoding.name()));
    }
    let text = String::from_utf8(text)
        .map_err(|error| invalid(&error.as_bytes()[..error.utf8_error().valid_up_to()]))?;
    match other.and_then(|_| text.find(char::REPLACEMENT_CHARACTER)) {
        Some(at) => Err(invalid(&text.as_bytes()[..at])),
        None => Ok(text),
    }
}

/// The text with U+FFFD for what cannot be read, for a reader that refuses that where it matters.
pub fn decode_lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&transcode_all(bytes, None)).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "<r>\nÖl 🌍</r>";

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn a_mark_decides_before_a_label() {
        let marked = format!("\u{feff}{TEXT}");
        let wide = [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&marked, order));
        for bytes in [&wide[0], &wide[1], marked.as_bytes()] {
            for label in [None, Some("utf-8"), Some("windows-1252")] {
                assert_eq!(decode(bytes, label).unwrap(), TEXT);
            }
            assert_eq!(io::read_to_string(stream(bytes)).unwrap(), TEXT);
        }
        assert_eq!(
            decode(b"\xd6l \x80", Some(" Windows-1252")).unwrap(),
            "Öl €"
        );
        assert_eq!(decode("\u{fffd}".as_bytes(), None).unwrap(), "\u{fffd}");
    }

    #[test]
    fn what_cannot_be_read_is_refused_with_the_cause() {
        let little = utf16(TEXT, u16::to_le_bytes);
        let utf32 = Vec::from_iter(TEXT.chars().flat_map(|c| u32::from(c).to_le_bytes()));
        let cases: [(&[u8], &[u8], &str); 9] = [
            (b"\xff\xfe", b"<r>even</r>\n", "mark of UTF-16LE"),
            (b"\xff\xfe", b"<r>odd\xd6</r>", "mark of UTF-16LE"),
            (b"\xfe\xff", b"time,op\n", "mark of UTF-16BE"),
            (b"\xfe\xff", &little, "mark of UTF-16BE"),
            (
                b"\xff\xfe",
                &little[..little.len() - 1],
                "line 2 is not valid UTF-16LE",
            ),
            (b"\xff\xfe\0\0", &utf32, "zero bytes"),
            (b"", &little, "zero bytes"),
            (b"", b"a\nb\n\xd6l", "line 3 is not valid UTF-8"),
            (b"\xef\xbb\xbf", b"\xd6l", "line 1 is not valid UTF-8"),
        ];
        for (mark, rest, cause) in cases {
            let error = decode(&[mark, rest].concat(), None)
                .unwrap_err()
                .to_string();
            assert!(error.contains(cause), "{rest:?}: {error}");
        }
        assert_eq!(
            decode(b"a", Some("klingon")),
            Err(TextError::UnknownEncoding("klingon".into()))
        );
    }
}
