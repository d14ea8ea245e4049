//! Tells an object without addresses from one whose addresses are all unhealthy.

use std::collections::BTreeSet;
use std::num::NonZeroU16;
use std::time::Duration;

use worldtree_location::Query;

use super::tags::tagged;
use crate::http::objects::not_found;
use crate::http::{Call, Problem};

/// The lookup has its answer already, and this only words it.
const PATIENCE: Duration = Duration::from_secs(1);

/// For a lookup that found nothing.
pub(super) async fn explain(call: &Call, query: &Query, tag: Option<&str>) -> Problem {
    let handle = &query.handle;
    let which = match (tag, query.filter.mask.is_empty()) {
        (None, true) => "",
        (None, false) => " with those properties",
        (Some(_), true) => " with that tag",
        (Some(_), false) => " with that tag and those properties",
    };
    let counted = tokio::time::timeout(PATIENCE, count_unhealthy(call, query, tag)).await;
    match counted.ok().flatten() {
        Some(0) => not_found(format!("`{handle}` has no address{which}")),
        None => not_found(format!("`{handle}` has no healthy address{which}")),
        Some(count) => Problem {
            unhealthy: NonZeroU16::new(count.try_into().unwrap_or(u16::MAX)),
            ..not_found(format!(
                "`{handle}` has {count} {}{which}, but none is healthy; `worldtree services` with its handle says why",
                if count == 1 { "address" } else { "addresses" }
            ))
        },
    }
}

/// `None` if it cannot be found out.
async fn count_unhealthy(call: &Call, query: &Query, tag: Option<&str>) -> Option<usize> {
    let root = [call.topology().root().id];
    let domains = query.within.as_deref().unwrap_or(&root);
    let (all, silent) = (call
        .services
        .location
        .addresses_under(&query.handle, domains)
        .await)
        .ok()?;
    let matching = all
        .into_iter()
        .filter(|one| one.disabled && query.filter.matches(one.properties));
    let mut found = BTreeSet::from_iter(matching.map(|one| (one.leaf, one.address)));
    if let Some(tag) = tag {
        for leaf in BTreeSet::from_iter(found.iter().map(|(leaf, _)| *leaf)) {
            let entries = tagged(call, leaf, &query.handle, tag).await.ok()?;
            let with_tag = BTreeSet::from_iter(entries.iter().map(|entry| &entry.address));
            found.retain(|(other, address)| *other != leaf || with_tag.contains(address));
        }
    }
    (!found.is_empty() || silent.is_empty()).then_some(found.len())
}
