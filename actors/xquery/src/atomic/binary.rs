//! The text forms of `xs:hexBinary` and `xs:base64Binary`.

use data_encoding::{BASE64, HEXUPPER_PERMISSIVE};

pub(super) fn to_hex(bytes: &[u8]) -> String {
    HEXUPPER_PERMISSIVE.encode(bytes)
}

pub(super) fn from_hex(text: &str) -> Option<Vec<u8>> {
    HEXUPPER_PERMISSIVE.decode(text.as_bytes()).ok()
}

pub(super) fn to_base64(bytes: &[u8]) -> String {
    BASE64.encode(bytes)
}

/// Whitespace may stand anywhere, and padding only at the end.
pub(super) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let packed = text.replace(crate::name::is_xml_space, "");
    if packed.trim_end_matches('=').contains('=') {
        return None;
    }
    BASE64.decode(packed.as_bytes()).ok()
}
