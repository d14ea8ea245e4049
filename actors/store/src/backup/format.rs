//! The snapshot file: a header, then parts, each with a checksum over all that came before.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};
use worldtree_topology::{DomainId, Role};

use super::{SnapshotError, SnapshotSummary};
use crate::layout::LeafKey;
use crate::replica::RestoreMode;
use crate::rows::{Row, Span, paginate};
use crate::{MAX_KEY_BYTES, MAX_WRITE_BYTES};

const MAGIC: &[u8; 19] = b"worldtree snapshot\n";
/// The first version with [`Part::Copy`].
const WITH_COPIES: u32 = 2;
/// The first version with [`Part::Attachment`].
pub(super) const NEWEST: u32 = 3;

/// A part holds one page of rows, or one row as large as a write can be.
const MAX_PART_BYTES: usize = MAX_WRITE_BYTES + (1 << 20);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Part {
    /// The rows that follow belong to this leaf, and come in key order.
    Leaf {
        role: Role,
        name: String,
    },
    /// The same for the rows of one copy that was set aside. They are added to what the leaf has.
    Copy {
        role: Role,
        leaf: DomainId,
        name: String,
    },
    Rows(Vec<Row>),
    /// The bytes that follow have this name. Attachments come after all leaves.
    Attachment(String),
    Bytes(Bytes),
    End,
}

impl Part {
    /// If it begins a leaf: that leaf, what its rows do to those that are there, and its name.
    pub fn target(&self) -> Option<(LeafKey, RestoreMode, &str)> {
        let (role, leaf, mode, name) = match self {
            Self::Leaf { role, name } => {
                (*role, DomainId::of_leaf(name), RestoreMode::Replace, name)
            }
            Self::Copy { role, leaf, name } => (*role, *leaf, RestoreMode::Merge, name),
            Self::Rows(_) | Self::Attachment(_) | Self::Bytes(_) | Self::End => return None,
        };
        Some((LeafKey { role, leaf }, mode, name))
    }
}

/// The file for a copy that is set aside. Its `rows` are in key order.
pub(crate) fn encode_copy(key: LeafKey, name: String, rows: Vec<Row>) -> Vec<u8> {
    let (LeafKey { role, leaf }, mut encoder) = (key, Encoder::default());
    let mut file = encoder.header(WITH_COPIES).to_vec();
    let pages = paginate(Span::ALL, rows).map(|(_, rows)| Part::Rows(rows));
    for part in [Part::Copy { role, leaf, name }]
        .into_iter()
        .chain(pages)
        .chain([Part::End])
    {
        file.extend(encoder.part(&part));
    }
    file
}

#[derive(Default)]
pub(super) struct Encoder(blake3::Hasher);

impl Encoder {
    pub fn header(&mut self, version: u32) -> Bytes {
        let header = [&MAGIC[..], &version.to_be_bytes()].concat();
        self.0.update(&header);
        header.into()
    }

    pub fn part(&mut self, part: &Part) -> Bytes {
        let mut bytes = vec![0; 4];
        rmp_serde::encode::write_named(&mut bytes, part).expect("plain data encodes into memory");
        let length = (bytes.len() - 4) as u32;
        bytes[..4].copy_from_slice(&length.to_be_bytes());
        let checksum = self.0.update(&bytes).finalize();
        bytes.extend(checksum.as_bytes());
        bytes.into()
    }
}

/// Reads parts, and gives out only those that are intact and in order.
pub(super) struct Decoder<R> {
    input: R,
    hasher: blake3::Hasher,
    /// `None` before the first leaf, and empty before a leaf's first row.
    last_key: Option<Bytes>,
    leaves: BTreeSet<String>,
    in_attachments: bool,
    pub summary: SnapshotSummary,
}

impl<R: AsyncRead + Unpin> Decoder<R> {
    pub async fn open(input: R) -> Result<Self, SnapshotError> {
        let (hasher, last_key, leaves, summary) = Default::default();
        let mut decoder = Self {
            input,
            hasher,
            last_key,
            leaves,
            in_attachments: false,
            summary,
        };
        match decoder.take(MAGIC.len()).await {
            Ok(magic) if magic == MAGIC => decoder.hasher.update(MAGIC),
            Err(error @ SnapshotError::Read(_)) => return Err(error),
            _ => return Err(SnapshotError::NotASnapshot),
        };
        match decoder.number().await? {
            1..=NEWEST => Ok(decoder),
            found if found > NEWEST => Err(SnapshotError::Newer {
                found,
                known: NEWEST,
            }),
            _ => Err(SnapshotError::NotASnapshot),
        }
    }

    fn damaged(&self, what: &'static str) -> SnapshotError {
        SnapshotError::Damaged {
            what,
            before: self.summary.bytes,
        }
    }

    async fn take(&mut self, count: usize) -> Result<Vec<u8>, SnapshotError> {
        let mut bytes = Vec::with_capacity(count);
        (&mut self.input)
            .take(count as u64)
            .read_to_end(&mut bytes)
            .await?;
        self.summary.bytes += bytes.len() as u64;
        if bytes.len() == count {
            Ok(bytes)
        } else {
            Err(self.damaged("it ends too early"))
        }
    }

    async fn number(&mut self) -> Result<u32, SnapshotError> {
        let bytes = self.take(4).await?;
        self.hasher.update(&bytes);
        Ok(bytes
            .iter()
            .fold(0, |number, &byte| (number << 8) | u32::from(byte)))
    }

    /// The next part. Do not call it again after [`Part::End`].
    pub async fn next(&mut self) -> Result<Part, SnapshotError> {
        let length = self.number().await? as usize;
        if length > MAX_PART_BYTES {
            return Err(self.damaged("a part is longer than any can be"));
        }
        let body = self.take(length).await?;
        if self.take(blake3::OUT_LEN).await? != self.hasher.update(&body).finalize().as_bytes() {
            return Err(self.damaged("a checksum does not match"));
        }
        let part =
            rmp_serde::from_slice(&body).map_err(|_| self.damaged("a part cannot be read"))?;
        match &part {
            Part::Attachment(_) => self.in_attachments = true,
            Part::Bytes(_) if self.in_attachments => {}
            Part::End if self.input.read(&mut [0]).await? > 0 => {
                return Err(self.damaged("something follows its end"));
            }
            Part::End => {}
            Part::Bytes(_) => return Err(self.damaged("a part is out of place")),
            _ if self.in_attachments => return Err(self.damaged("a part is out of place")),
            Part::Leaf { name, .. } | Part::Copy { name, .. } => {
                self.last_key = Some(Bytes::new());
                self.summary.leaves += u64::from(self.leaves.insert(name.clone()));
            }
            Part::Rows(rows) => self.check_rows(rows)?,
        }
        Ok(part)
    }

    fn check_rows(&mut self, rows: &[Row]) -> Result<(), SnapshotError> {
        for (key, _) in rows {
            if key.len() > MAX_KEY_BYTES || self.last_key.as_ref().is_none_or(|last| key <= last) {
                return Err(self.damaged("a row is out of place"));
            }
            self.last_key = Some(key.clone());
        }
        self.summary.records += rows.len() as u64;
        Ok(())
    }
}
