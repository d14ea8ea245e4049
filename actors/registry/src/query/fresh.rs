//! Freshness that the client chooses, which the paper's conclusion leaves open.
//!
//! The host of a shard pulls what is too old, and judges the very snapshot that the query then reads. Both
//! times are on that host's clock, so hosts need not agree about the time.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};
use worldtree_topology::{DomainId, RegistryMode};

use super::functions::CONCURRENT_FETCHES;
use crate::api::{Outdated, Read, RegistryError};
use crate::local::{LocalRegistry, ServedTable};
use crate::stamps::{Now, Stamp};
use crate::table::{Reader, Table};

impl LocalRegistry {
    /// A shard's table, in which no content that `reader` touches is older than `age`.
    pub(super) async fn fresh_table(
        self: &Arc<Self>,
        served: &ServedTable,
        read: &Read,
        reader: &Arc<Reader>,
        age: Duration,
        deadline: Instant,
    ) -> Result<Table, RegistryError> {
        let (leaf, now) = (served.tenure.shard().leaf, Now::of(self.mesh.clock()).wall);
        let oldest = now.minus(age);
        let (table, links) = self.older(served, reader, oldest, deadline).await?;
        if links.is_empty() {
            return Ok(table);
        }
        let mode = self.mesh.view().topology.registry().mode;
        let mut reasons = match mode {
            RegistryMode::Pull | RegistryMode::Hybrid => {
                self.pull_again(leaf, read, links, deadline).await
            }
            _ => (links.into_iter())
                .map(|link| (link, "`registry.mode` allows no pulls".to_owned()))
                .collect(),
        };
        let (table, links) = self.older(served, reader, oldest, deadline).await?;
        if links.is_empty() {
            return Ok(table);
        }
        let count = links.len();
        let named = links.into_iter().take(Outdated::MAX_NAMED).map(|link| {
            let why = reasons.remove(&link);
            (link, why.unwrap_or_else(|| "not pulled in time".to_owned()))
        });
        let links = named.collect();
        Err(RegistryError::NotFresh(Outdated { links, count }))
    }

    /// A snapshot, and the links whose content in it is too old.
    async fn older(
        self: &Arc<Self>,
        served: &ServedTable,
        reader: &Arc<Reader>,
        oldest: Stamp,
        deadline: Instant,
    ) -> Result<(Table, Vec<String>), RegistryError> {
        let (table, reader) = (served.snapshot_or_unreachable()?, reader.clone());
        let find = move |_: &_| {
            let links = table.older_than(&reader, oldest);
            Ok((table, links))
        };
        self.compute(deadline, find).await
    }

    /// For each link whose pull has ended, why its content would be old all the same.
    async fn pull_again(
        &self,
        leaf: DomainId,
        read: &Read,
        links: Vec<String>,
        deadline: Instant,
    ) -> HashMap<String, String> {
        let pull = |link: String| async move {
            let why = match self.refresh_in(leaf, read, &link).await? {
                Err(why) => why,
                Ok(_) if !link.to_ascii_lowercase().starts_with("http") => {
                    "only its provider can push newer".to_owned()
                }
                Ok(_) => "what was pulled is empty, or its TS1 or TS2 forbid keeping it".to_owned(),
            };
            Some((link, why))
        };
        let mut pulls = pin!(
            stream::iter(links)
                .map(pull)
                .buffer_unordered(CONCURRENT_FETCHES)
        );
        // The rest of the time is the query's own.
        let until = deadline - deadline.saturating_duration_since(Instant::now()) / 4;
        let mut reasons = HashMap::new();
        while let Ok(Some(reason)) = timeout_at(until, pulls.next()).await {
            reasons.extend(reason);
        }
        reasons
    }
}
