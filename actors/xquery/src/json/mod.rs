//! JSON as maps and arrays, and in the XML form that `fn:json-to-xml` defines.

mod from_xml;
mod read;
mod scanner;

pub(crate) use from_xml::from_xml;
pub use read::{Duplicates, JsonOptions, to_items, to_xml};

/// Writes a character as JSON escapes it: in the short form if there is one.
pub(crate) fn push_escaped(out: &mut String, c: char) {
    match "\"\\/\u{8}\u{C}\n\r\t".find(c) {
        Some(at) => out.extend(['\\', char::from(b"\"\\/bfnrt"[at])]),
        None => out.extend(
            c.encode_utf16(&mut [0; 2])
                .iter()
                .map(|unit| format!("\\u{unit:04X}")),
        ),
    }
}

/// Whether a JSON string that the standard's functions write has this character escaped.
pub(crate) fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '"' | '\\' | '/')
}
