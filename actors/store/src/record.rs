//! The encoding of the store's own records: a version byte, then MessagePack with named fields.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StoreError;

const VERSION: u8 = 1;

pub fn encode(record: &impl Serialize) -> Bytes {
    let mut bytes = vec![VERSION];
    rmp_serde::encode::write_named(&mut bytes, record).expect("plain data encodes into memory");
    bytes.into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    match bytes.split_first() {
        Some((&VERSION, body)) => {
            rmp_serde::from_slice(body).map_err(|error| StoreError::Damaged(error.to_string()))
        }
        Some((&found, _)) if found > VERSION => Err(StoreError::NewerFormat {
            what: "a stored record".into(),
            found: found.into(),
            known: VERSION.into(),
        }),
        _ => Err(StoreError::Damaged("a record has no version".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_record_is_refused() {
        let mut bytes = encode(&7_u32).to_vec();
        assert_eq!(decode::<u32>(&bytes), Ok(7));
        bytes[0] += 1;
        assert!(matches!(
            decode::<u32>(&bytes),
            Err(StoreError::NewerFormat { found: 2, .. })
        ));
        assert!(matches!(decode::<u32>(&[]), Err(StoreError::Damaged(_))));
    }
}
