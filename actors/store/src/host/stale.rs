//! Reads rows from any copy of a shard, for a reader who prefers an old answer to none.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::{DomainId, Role, Slice};

use super::LocalStore;
use super::rpc::Rpc;
use crate::layout::{Group, LeafKey};
use crate::replica::group_state::Phase;
use crate::rows::{PAGE_BYTES, Page, Row, Span};
use crate::{Store, StoreError};

const TIMEOUT: Duration = Duration::from_secs(2);

/// Asks for the first page of a span, as this host's copy has it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReadStale {
    key: LeafKey,
    span: Span,
}

impl Mail for ReadStale {
    const KIND: &'static str = "store.read-stale";
    const BULK: bool = true;
    type Reply = (Slice, Page);
}

impl Rpc for ReadStale {
    async fn answer(self, local: Arc<LocalStore>) -> Option<(Slice, Page)> {
        let (Self { key, span }, leaf) = (&self, local.leaf(self.key));
        let layout = leaf.layout()?;
        let mut own =
            (layout.keepers(span.first_slot())).filter_map(|group| local.replica(*key, group.id));
        let replica = own.find(|replica| replica.machine.phase() == Phase::Serving)?;
        let (read_view, table) = (
            replica.machine.storage.read_view().ok()?,
            replica.machine.table(),
        );
        let page = read_view.read(move |read_view| read_view.page(table, &self.span, PAGE_BYTES));
        Some((replica.group().slice, page.await.ok()?))
    }
}

impl Store {
    /// Gives `take` the rows from `from` on and before `to`, in order, until it returns false.
    /// They need no majority, and may lack any number of acknowledged writes.
    pub async fn read_stale(
        &self,
        (role, leaf): (Role, DomainId),
        (from, to): (Bytes, Option<Bytes>),
        mut take: impl FnMut(Row) -> bool,
    ) -> Result<(), StoreError> {
        let (key, mut unread) = (LeafKey { role, leaf }, Some(Span { from, to }));
        while let Some(span) = unread {
            let read = self.0.page_of_any_copy(key, &span).await;
            let (slice, page) = read.ok_or_else(|| StoreError::Unreachable(self.0.name_of(key)))?;
            if !page.rows.into_iter().all(&mut take) {
                break;
            }
            unread = span.split(page.next.or(Span::of(slice).to)).1;
        }
        Ok(())
    }
}

impl LocalStore {
    async fn page_of_any_copy(
        self: &Arc<Self>,
        key: LeafKey,
        span: &Span,
    ) -> Option<(Slice, Page)> {
        let layout = self.leaf(key).layout()?;
        let hosts = layout.keepers(span.first_slot()).flat_map(Group::hosts);
        let mut hosts = Vec::from_iter(hosts.filter(|host| self.is_up(host)));
        hosts.sort_by_key(|host| *host != self.mesh.host());
        for host in hosts {
            let span = span.clone();
            if let Ok(page) = self.ask(host, ReadStale { key, span }, TIMEOUT).await {
                return Some(page);
            }
        }
        None
    }
}
