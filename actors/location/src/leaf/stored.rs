//! How a registration is written to the store. Every later version must read this.
//!
//! The key is the handle's slot, the handle, a zero byte (which no handle has) and the address.
//! The value is a format byte and [`Stored`] in MessagePack: an array of its fields, or a map of them.
//! The byte is 2 only if the value needs it, so that hosts of two versions can share a leaf.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::instance::Instance;
use crate::values::{Address, Handle};

const FORMAT: u8 = 2;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stored {
    /// The digits of the property map.
    pub properties: String,
    /// Disabled by `will-move`.
    pub left: bool,
    /// When it was inserted, in Unix milliseconds.
    pub since: u64,
    pub owner: Option<Arc<str>>,
    /// The ttl in milliseconds, and the deadline in Unix milliseconds.
    pub lease: Option<(u64, u64)>,
    pub instances: Vec<Instance>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoredError {
    #[error(
        "an address is stored in format {0}, and this version reads up to {FORMAT}; upgrade worldtree"
    )]
    Newer(u8),
    #[error("a stored address is damaged; restore the leaf from a snapshot")]
    Damaged,
}

pub(super) fn key(handle: &Handle, address: &Address) -> Vec<u8> {
    [
        &[handle.slot().0],
        handle.as_str().as_bytes(),
        &[0],
        address.as_str().as_bytes(),
    ]
    .concat()
}

pub(super) fn value(stored: &Stored) -> Vec<u8> {
    let is_old = stored
        .instances
        .iter()
        .all(Instance::is_known_to_version_0_1);
    let mut bytes = vec![if is_old { 1 } else { FORMAT }];
    // An instance has fields that may be left out, and so needs their names.
    let written = match stored.instances.is_empty() {
        true => rmp_serde::encode::write(&mut bytes, stored),
        false => rmp_serde::encode::write_named(&mut bytes, stored),
    };
    written.expect("plain values encode into memory");
    bytes
}

pub(super) fn decode(key: &[u8], value: &[u8]) -> Result<(Handle, Address, Stored), StoredError> {
    let fields = match value.split_first() {
        Some((1..=FORMAT, fields)) => fields,
        Some((&format, _)) if format > FORMAT => return Err(StoredError::Newer(format)),
        _ => return Err(StoredError::Damaged),
    };
    let decoded = || {
        let (handle, address) = str::from_utf8(key.get(1..)?).ok()?.split_once('\0')?;
        Some((
            handle.parse().ok()?,
            address.parse().ok()?,
            rmp_serde::from_slice(fields).ok()?,
        ))
    };
    decoded().ok_or(StoredError::Damaged)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::instance::{Check, Health, Test};
    use crate::probe::{Probe, Target};

    const VALUE: &[u8] = b"\x01\x96\xa40100\xc3\x07\xa3ann\x92\xcd\x13\x88\xcd\x13\x8f\x91\x94\xa1i\xa1d\x93\
        \x95\xa1c\x81\xa9Heartbeat\x92\x01\0\x92\x01\0\xa7Passing\xa1o\
        \x95\xa1c\x81\xa5Probe\x93\x81\xa4Http\xa1u\x92\x01\0\x92\x01\0\x92\x01\0\xa7Warning\xa1o\
        \x95\xa1c\x81\xa5Probe\x93\x81\xa3Tcp\x92\xa1h\x02\x92\x01\0\x92\x01\0\x92\x01\0\xa8Critical\xa1o\xa1m";

    #[test]
    fn these_bytes_of_format_one_are_read() {
        let (handle, address) = (
            "printer".parse::<Handle>().unwrap(),
            "a\0b".parse().unwrap(),
        );
        let second = Duration::from_secs(1);
        let probe = |target| {
            Test::Probe(Probe {
                target,
                interval: second,
                timeout: second,
                options: Box::default(),
            })
        };
        let check = |test, health| {
            let mut check = Check::new("c".into(), test);
            check.remove_after = Some(second);
            check.note(health, "o".into());
            check
        };
        let stored = Stored {
            properties: "0100".into(),
            left: true,
            since: 7,
            owner: Some("ann".into()),
            lease: Some((5000, 5007)),
            instances: vec![Instance {
                id: "i".into(),
                details: "d".into(),
                checks: vec![
                    check(Test::Heartbeat(second), Health::Passing),
                    check(probe(Target::Http("u".into())), Health::Warning),
                    check(
                        probe(Target::Tcp {
                            host: "h".into(),
                            port: 2,
                        }),
                        Health::Critical,
                    ),
                ],
                maintenance: Some("m".into()),
                ..Instance::default()
            }],
        };
        let key = key(&handle, &address);
        assert_eq!(&key[1..], b"printer\0a\0b");
        assert_eq!(value(&stored)[0], 1);
        assert_eq!(decode(&key, &value(&stored)), decode(&key, VALUE));
        assert_eq!(decode(&key, VALUE), Ok((handle, address, stored)));
    }

    #[test]
    fn a_newer_or_damaged_value_is_refused() {
        assert_eq!(
            decode(b"\0a\0b", b"\x03anything"),
            Err(StoredError::Newer(3))
        );
        assert_eq!(decode(b"\0a\0b", &VALUE[..9]), Err(StoredError::Damaged));
        assert_eq!(decode(b"", VALUE), Err(StoredError::Damaged));
    }
}
