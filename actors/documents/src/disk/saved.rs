//! Small state in files, with its format and a seal.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The version of everything that this crate stores.
const FORMAT: u32 = 1;
/// A saved value is followed by its BLAKE3 hash, which version 0.1 did not write and does not read.
const SEAL: usize = blake3::OUT_LEN;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    value: T,
}

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    rmp_serde::to_vec_named(&Versioned {
        format: FORMAT,
        value,
    })
    .map_err(io::Error::other)
}

/// Fails with `Unsupported` for a newer format, and with `InvalidData` for damage.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let damaged = |error| io::Error::new(io::ErrorKind::InvalidData, error);
    let Versioned { format, .. } =
        rmp_serde::from_slice::<Versioned<serde::de::IgnoredAny>>(bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("a newer version wrote this, in format {format}"),
        ));
    }
    Ok(rmp_serde::from_slice::<Versioned<T>>(bytes)
        .map_err(damaged)?
        .value)
}

/// Replaces a file with a value, all at once and durably.
pub(crate) fn save(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let encoded = encode(value)?;
    worldtree_mesh::replace_file(path, |file| {
        file.write_all(&encoded)?;
        file.write_all(blake3::hash(&encoded).as_bytes())
    })
}

/// What [`save`] wrote, or `None` if there is no such file. Fails as [`decode`] does.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    // The seal comes before the format, so that a flipped bit does not pass for a newer version.
    let is_sealed = (bytes.split_last_chunk::<SEAL>())
        .is_some_and(|(encoded, seal)| blake3::hash(encoded) == *seal);
    let is_only_a_value = || {
        let mut rest = &bytes[..];
        rmp_serde::from_read::<_, serde::de::IgnoredAny>(&mut rest).is_ok() && rest.is_empty()
    };
    match is_sealed || is_only_a_value() {
        true => decode(&bytes).map(Some),
        false => Err(io::ErrorKind::InvalidData.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_found_in_any_bit_and_is_told_from_an_older_and_a_newer_version() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let loaded = |bytes: &[u8]| {
            fs::write(&path, bytes).unwrap();
            load::<String>(&path).map_err(|error| error.kind())
        };
        save(&path, &"/purged").unwrap();
        let saved = fs::read(&path).unwrap();
        for intact in [&saved, &encode(&"/purged").unwrap()] {
            assert_eq!(loaded(intact), Ok(Some("/purged".into())));
        }
        for bit in 0..saved.len() * 8 {
            let mut flipped = saved.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(loaded(&flipped), Err(io::ErrorKind::InvalidData), "{bit}");
        }
        assert_eq!(loaded(b""), Err(io::ErrorKind::InvalidData));
        let newer = rmp_serde::to_vec_named(&Versioned {
            format: FORMAT + 1,
            value: "new",
        });
        assert_eq!(loaded(&newer.unwrap()), Err(io::ErrorKind::Unsupported));
    }
}
