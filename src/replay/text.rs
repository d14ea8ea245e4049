//! Turns a file into text, whatever it was compressed or encoded with.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

/// About 13 million rows. A trace is sorted in memory, and this also stops a gzip bomb.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("the gzip data is damaged or cut short ({0})")]
    BadGzip(io::Error),
    #[error("it holds more than {} MiB of text; split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error("it is {0}; save it as CSV, plain or gzip")]
    Foreign(&'static str),
}

/// Reads all of `source`. Every line of the result ends in a plain `\n`.
pub(crate) fn read(source: impl Read) -> Result<String, TextError> {
    let mut bytes = read_bounded(source)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        bytes = match read_bounded(MultiGzDecoder::new(&bytes[..])) {
            Err(TextError::Unreadable(error)) => return Err(TextError::BadGzip(error)),
            result => result?,
        };
    }
    let mut text = decode(bytes)?;
    if text.contains('\0') {
        return Err(TextError::Foreign("not text"));
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    // DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches(['\x1a', '\n']).len());
    text.push('\n');
    Ok(text)
}

fn read_bounded(source: impl Read) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(TextError::TooLarge);
    }
    Ok(bytes)
}

fn decode(bytes: Vec<u8>) -> Result<String, TextError> {
    const FOREIGN: [(&[u8], &str); 7] = [
        (b"PK\x03\x04", "a zip archive or a spreadsheet"),
        (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
        (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
        (b"\xfd7zXZ", "compressed with xz"),
        (b"BZh9", "compressed with bzip2"),
        (b"\xff\xfe\0\0", "UTF-32, not UTF-8 or UTF-16"),
        (b"\0\0\xfe\xff", "UTF-32, not UTF-8 or UTF-16"),
    ];
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return Err(TextError::Foreign(what));
    }
    let marked = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
    if let Some(encoding) = marked.or_else(|| unmarked_utf16(&bytes)) {
        return Ok(encoding.decode(&bytes).0.into_owned());
    }
    // A trace's handles only have to be told apart, and its other columns are ASCII. So any code
    // page that keeps different bytes different gives the result of the true one.
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|error| WINDOWS_1252.decode(error.as_bytes()).0.into_owned()))
}

/// Mostly-ASCII text in UTF-16 has a zero in every other byte.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = &bytes[..bytes.len().min(1024)];
    let mostly_zero = |side: usize| {
        let zeros = start.chunks_exact(2).filter(|pair| pair[side] == 0).count();
        zeros > start.len() / 4
    };
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => Some(UTF_16BE),
        (false, true) => Some(UTF_16LE),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_may_have_512_mib() {
        let zeros = vec![0; (512 << 20) + 1];
        assert_eq!(read_bounded(&zeros[1..]).unwrap().len(), 512 << 20);
        assert!(matches!(read(&zeros[..]), Err(TextError::TooLarge)));
    }
}
