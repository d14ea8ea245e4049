//! Small files of state in the data directory, which are replaced whole and checked when read.
//!
//! A file is one MessagePack map with a field `format`, then [`SEAL`], then a hash of the map.
//! Those that version 0.1 wrote end after the map.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use worldtree_topology::stable_hash;

use crate::replace::replace_file;
use crate::wire;

const SEAL: &[u8; 4] = b"seal";

/// Why a file of state cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error("a newer worldtree wrote it, in format {found}; this one reads format {known}")]
    Newer { found: u32, known: u32 },
}

/// Reads a file of this format or an older one. `None` if there is no file.
pub fn read<T: DeserializeOwned>(path: &Path, format: u32) -> Result<Option<T>, Unreadable> {
    match fs::read(path) {
        Ok(bytes) => open(&bytes, format).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Replaces the file in one step, also across a power cut. Only its owner can read it.
pub fn write(path: &Path, value: &impl Serialize) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    replace_file(path, |file| file.write_all(&seal(value)?))
}

pub(crate) fn seal(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let map = wire::encode(value).map_err(io::Error::other)?;
    Ok([&map, &SEAL[..], &stable_hash(&map).to_le_bytes()].concat())
}

pub(crate) fn open<T: DeserializeOwned>(bytes: &[u8], known: u32) -> Result<T, Unreadable> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    // If the damage is in the seal itself, the map before it is whole.
    let sealed =
        (bytes.split_last_chunk()).and_then(|(rest, hash)| Some((rest.strip_suffix(SEAL)?, hash)));
    if sealed.is_some_and(|(map, hash)| stable_hash(map) != u64::from_le_bytes(*hash)) {
        return Err(Unreadable::Damaged("its checksum is wrong".to_owned()));
    }
    let damaged = |error: rmp_serde::decode::Error| Unreadable::Damaged(error.to_string());
    let Header { format: found } = wire::decode(bytes).map_err(damaged)?;
    if found > known {
        return Err(Unreadable::Newer { found, known });
    }
    wire::decode(bytes).map_err(damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct State {
        format: u32,
        text: String,
    }

    #[test]
    fn no_flipped_bit_and_no_cut_is_read_as_other_state() {
        let state = State {
            format: 1,
            text: "london".into(),
        };
        let bytes = seal(&state).unwrap();
        assert_eq!(open::<State>(&bytes, 1).unwrap(), state);
        assert_eq!(
            open::<State>(&wire::encode(&state).unwrap(), 1).unwrap(),
            state
        );
        assert!(matches!(
            open::<State>(&bytes, 0),
            Err(Unreadable::Newer { .. })
        ));
        let flipped = (0..bytes.len() * 8).map(|bit| {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for damaged in flipped.chain((0..bytes.len()).map(|end| bytes[..end].to_vec())) {
            match open::<State>(&damaged, 1) {
                Ok(read) => assert_eq!(read, state),
                Err(error) => assert!(matches!(error, Unreadable::Damaged(_)), "{error}"),
            }
        }
    }
}
