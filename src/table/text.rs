//! Turns a table's file, plain or gzip, into lines of text.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;

/// About 13 million rows. A table is read into memory, and this also stops a gzip bomb.
const MAX_BYTES: u64 = 512 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("the gzip data is damaged or cut short ({0})")]
    BadGzip(io::Error),
    #[error("it holds more than {} MiB of text; split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error("{0}. It must be a CSV file, plain or gzip, and no spreadsheet or other archive")]
    NotText(#[from] worldtree_text::TextError),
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
    let mut text = worldtree_text::decode(&bytes, None)?;
    drop(bytes);
    text = worldtree_text::with_plain_line_ends(text).into_owned();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_may_have_512_mib() {
        let zeros = vec![0; (512 << 20) + 1];
        assert_eq!(read_bounded(&zeros[1..]).unwrap().len(), 512 << 20);
        assert!(matches!(read(&zeros[..]), Err(TextError::TooLarge)));
    }
}
