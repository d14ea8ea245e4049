//! Streams a snapshot. Every shard is pinned first, so all of it shows nearly one instant.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use worldtree_mesh::ActorKey;
use worldtree_topology::HostName;

use super::attachments::{Attached, PIECE};
use super::format::{Encoder, NEWEST, Part};
use super::remote::{PIN_LIFE, Pinned, Read, TIMEOUT};
use super::{SnapshotError, pin_all};
use crate::host::LocalStore;
use crate::layout::LeafKey;
use crate::rows::Span;
use crate::{Store, StoreError};

enum Step {
    Write(Part),
    Copy(LeafKey, Span, Pinned),
    Release,
    Attach(BoxStream<'static, io::Result<Attached>>),
}

struct Saving {
    local: Arc<LocalStore>,
    save: u64,
    /// The hosts that may have pins.
    hosts: BTreeSet<HostName>,
    kept: Instant,
    steps: VecDeque<Step>,
    encoder: Encoder,
}

impl Store {
    /// The bytes of a snapshot of the whole tree, which goes on working meanwhile.
    /// It fails before the first byte if a leaf cannot be reached.
    pub async fn save(
        &self,
        attachments: BoxStream<'static, io::Result<Attached>>,
    ) -> Result<impl Stream<Item = Result<Bytes, SnapshotError>> + Send + use<>, SnapshotError>
    {
        let (local, view) = (&self.0, self.0.mesh.view());
        let leaves = view
            .topology
            .leaves()
            .flat_map(|leaf| local.roles_of(leaf.id).map(|key| (key, leaf.name.clone())));
        let (keys, names): (Vec<_>, Vec<_>) = leaves.unzip();
        // Made first, so that dropping it releases the pins of a save that fails halfway.
        let mut saving = Saving {
            local: local.clone(),
            save: local.mesh.random(),
            hosts: local.everyone(),
            kept: Instant::now(),
            steps: VecDeque::new(),
            encoder: Encoder::default(),
        };
        let pinned = pin_all(local.clone(), keys.clone(), Some(saving.save)).await?;
        for ((key, name), shards) in keys.into_iter().zip(names).zip(pinned) {
            saving.steps.push_back(Step::Write(Part::Leaf {
                role: key.role,
                name,
            }));
            let filled = shards.into_iter().filter(|(_, shard)| shard.has_rows);
            saving
                .steps
                .extend(filled.map(|(span, shard)| Step::Copy(key, span, shard)));
        }
        saving.steps.extend([
            Step::Release,
            Step::Attach(attachments),
            Step::Write(Part::End),
        ]);
        let header = stream::iter([Ok(saving.encoder.header(NEWEST))]);
        Ok(header.chain(stream::try_unfold(saving, Saving::next)))
    }
}

impl Saving {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, SnapshotError> {
        let save = self.save;
        if self.kept.elapsed() > PIN_LIFE / 4 {
            self.tell_hosts(|| Read::Keep { save });
            self.kept = Instant::now();
        }
        while let Some(step) = self.steps.pop_front() {
            if let Some(part) = self.take(step).await? {
                return Ok(Some((self.encoder.part(&part), self)));
            }
        }
        Ok(None)
    }

    async fn take(&mut self, step: Step) -> Result<Option<Part>, SnapshotError> {
        let save = self.save;
        Ok(match step {
            Step::Write(Part::Bytes(mut bytes)) if bytes.len() > PIECE => {
                let rest = Part::Bytes(bytes.split_off(PIECE));
                self.steps.push_front(Step::Write(rest));
                Some(Part::Bytes(bytes))
            }
            Step::Write(part) => Some(part),
            Step::Copy(key, span, shard) => {
                let read = Read::Page {
                    save,
                    key,
                    slice: shard.slice,
                    span: span.clone(),
                };
                let page = self.local.ask(&shard.host, read, TIMEOUT).await;
                let page = page.map_err(|_| StoreError::Unreachable(self.local.name_of(key)))?;
                if let Some(rest) = span.split(page.next).1 {
                    self.steps.push_front(Step::Copy(key, rest, shard));
                }
                Some(Part::Rows(page.rows))
            }
            Step::Release => {
                self.tell_hosts(|| Read::Release { save });
                self.hosts.clear();
                None
            }
            Step::Attach(mut attachments) => {
                if let Some(attached) = attachments.try_next().await? {
                    self.steps.push_front(Step::Attach(attachments));
                    self.steps.push_front(Step::Write(match attached {
                        Attached::Name(name) => Part::Attachment(name),
                        Attached::Bytes(bytes) => Part::Bytes(bytes),
                    }));
                }
                None
            }
        })
    }

    fn tell_hosts(&self, mail: impl Fn() -> Read) {
        self.hosts
            .iter()
            .for_each(|host| self.local.mesh.address(host, ActorKey::HOST).tell(mail()));
    }
}

impl Drop for Saving {
    fn drop(&mut self) {
        self.tell_hosts(|| Read::Release { save: self.save });
    }
}
