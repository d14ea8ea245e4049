//! A file's media type, and its compressed forms.

use std::io::{self, Write};

use bytes::Bytes;
use mime_guess::mime;
use worldtree_caching::Coding;

use crate::copy::MAX_WHOLE;

/// Below this, compression saves less than its own fields cost.
const MIN_COMPRESSED: u64 = 256;
/// A file is compressed in memory while its first client waits.
const MAX_COMPRESSED: u64 = MAX_WHOLE;
/// Up to this size a thorough setting still takes only milliseconds.
const THOROUGH_UP_TO: usize = 128 * 1024;

pub(super) struct Media {
    pub content_type: String,
    /// The file is the gzip form of that type, which clients are to unpack.
    pub is_gzipped: bool,
    compresses: bool,
}

impl Media {
    pub fn of(document: &str) -> Self {
        let kind = mime_guess::from_path(document).first_or_octet_stream();
        let is_gzipped = (document.rsplit_once('.'))
            .is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("svgz"));
        let is_text = kind.type_() == mime::TEXT;
        let compresses = is_text
            || kind
                .suffix()
                .is_some_and(|suffix| suffix == mime::XML || suffix == mime::JSON)
            || matches!(
                kind.subtype().as_str(),
                "javascript" | "json" | "xml" | "wasm" | "ttf" | "otf" | "font-sfnt" | "x-icon"
            );
        // HTML, XML and CSS declare their own encoding, and a field would overrule that.
        let needs_charset = is_text && !matches!(kind.subtype().as_str(), "html" | "xml" | "css");
        Self {
            content_type: if needs_charset {
                format!("{kind}; charset=utf-8")
            } else {
                kind.to_string()
            },
            is_gzipped,
            compresses: compresses && !is_gzipped,
        }
    }

    pub fn is_worth_compressing(&self, length: u64) -> bool {
        self.compresses && (MIN_COMPRESSED..=MAX_COMPRESSED).contains(&length)
    }
}

pub(super) fn encode(bytes: Bytes, coding: Coding) -> io::Result<Bytes> {
    let level = if bytes.len() <= THOROUGH_UP_TO { 9 } else { 5 };
    let mut encoded = Vec::new();
    match coding {
        Coding::Identity => return Ok(bytes),
        Coding::Gzip => {
            let mut encoder =
                flate2::write::GzEncoder::new(&mut encoded, flate2::Compression::new(level));
            encoder.write_all(&bytes)?;
            encoder.finish()?;
        }
        Coding::Brotli => {
            // A window no larger than the file, because the encoder's tables grow with it.
            let lgwin = (bytes.len().max(1).ilog2() as i32 + 1).clamp(16, 22);
            let parameters = brotli::enc::BrotliEncoderParams {
                quality: level as i32,
                lgwin,
                size_hint: bytes.len(),
                ..Default::default()
            };
            brotli::BrotliCompress(&mut &bytes[..], &mut encoded, &parameters)?;
        }
    }
    Ok(encoded.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_svgz_file_is_gzip_already() {
        let media = Media::of("/logo.SVGZ");
        assert_eq!(media.content_type, "image/svg+xml");
        assert!(media.is_gzipped && !media.is_worth_compressing(9999));
    }

    #[test]
    fn text_of_256_bytes_to_16_mib_is_compressed() {
        let lengths = [255, 256, 16 << 20, (16 << 20) + 1];
        let compressed = lengths.map(|length| Media::of("/a.txt").is_worth_compressing(length));
        assert_eq!(compressed, [false, true, true, false]);
    }
}
