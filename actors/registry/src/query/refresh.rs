//! Refresh on client demand (section 6.1), and the pulls for tuples that a query touches.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout};
use worldtree_topology::{DomainId, PullWhen};

use super::functions::CONCURRENT_FETCHES;
use crate::access::Rights;
use crate::api::{Read, RegistryError};
use crate::content::Fragment;
use crate::key::slot_of;
use crate::local::{LocalRegistry, ServedTable};
use crate::pull::{PULL_TIMEOUT, Urgency};
use crate::shard::mail::Refresh;
use crate::table::{Reader, Table};

/// Time for the fetch, and for waiting its turn.
const REFRESH_WITHIN: Duration = PULL_TIMEOUT.saturating_mul(2);
/// The tuples of one shard that one query pulls by touching them. The next query goes on.
const MAX_TOUCHED: usize = 1000;
/// Refreshes that queries have asked for without waiting. Further wishes are ignored.
pub(super) const MAX_WISHES: usize = 10_000;

impl LocalRegistry {
    /// The provider's current content. Where it is a tuple's link, that tuple's actor fetches it.
    pub(super) async fn refresh(
        self: &Arc<Self>,
        read: &Read,
        link: &str,
    ) -> Result<Fragment, String> {
        if let Some(outcome) = self.refresh_tuples(read, link).await {
            return outcome;
        }
        // Refusing only the links of hidden tuples would show which those are.
        if !Rights::of(&read.caller, &self.mesh.view().topology).sees_all() {
            return Err("`registry.access` hides some content from you, so you can read only the links of tuples that you see whole".into());
        }
        Ok(self.pull(link, None, Urgency::Demanded).await?.content)
    }

    pub(super) fn refresh_soon(self: &Arc<Self>, read: &Read, link: String) {
        if let Ok(place) = self.queries.wishes.clone().try_acquire_owned() {
            let (local, read) = (self.clone(), read.clone());
            self.mesh
                .spawn_send(async move { drop((local.refresh_tuples(&read, &link).await, place)) });
        }
    }

    /// `None` if no leaf of the scope that answers has such a tuple.
    async fn refresh_tuples(&self, read: &Read, link: &str) -> Option<Result<Fragment, String>> {
        let slot = slot_of(link);
        let may_have = |&leaf: &DomainId| {
            let here = self
                .served_tables
                .find(leaf, |tenure| tenure.shard().slice.contains(slot))
                .and_then(|served| served.snapshot());
            here.is_none_or(|table| table.with_link(link).next().is_some())
        };
        let leaves: Vec<DomainId> = self
            .mesh
            .view()
            .topology
            .leaves_under(read.scope)
            .map(|leaf| leaf.id)
            .filter(may_have)
            .collect();
        let outcomes: Vec<_> = stream::iter(leaves)
            .map(|leaf| self.refresh_in(leaf, read, link))
            .buffered(CONCURRENT_FETCHES)
            .collect()
            .await;
        outcomes.into_iter().flatten().min_by_key(Result::is_err)
    }

    pub(super) async fn refresh_in(
        &self,
        leaf: DomainId,
        read: &Read,
        link: &str,
    ) -> Option<Result<Fragment, String>> {
        let mail = Refresh {
            caller: read.caller.clone(),
            link: link.into(),
        };
        self.ask(leaf, slot_of(link), mail, REFRESH_WITHIN)
            .await
            .ok()?
    }

    /// A shard's table. With `pull: on_query`, the tuples that `reader` touches are pulled first.
    pub(super) async fn touch(
        self: &Arc<Self>,
        served: &ServedTable,
        read: &Read,
        reader: &Arc<Reader>,
        deadline: Instant,
    ) -> Result<Table, RegistryError> {
        let leaf = served.tenure.shard().leaf;
        let snapshot = || served.snapshot_or_unreachable();
        if self.mesh.view().topology.registry().pull == PullWhen::OnQuery {
            let (table, reader) = (snapshot()?, reader.clone());
            let links = self
                .compute(deadline, move |_| Ok(table.touched(&reader, MAX_TOUCHED)))
                .await?;
            let pulls =
                stream::iter(links).for_each_concurrent(CONCURRENT_FETCHES, |link| async move {
                    self.refresh_in(leaf, read, &link).await;
                });
            // Slow providers must leave the query its time. Their tuples show without content.
            let _ = timeout(
                (deadline.saturating_duration_since(Instant::now()) / 2).min(PULL_TIMEOUT),
                pulls,
            )
            .await;
        }
        snapshot()
    }
}
