//! Lookups by tag. The directory nodes know no tags, so a wide lookup says which leaves to ask.

use std::collections::BTreeSet;

use worldtree_location::{
    Address, Answer, Handle, Health, LocationError, MAX_LOOKUP_LIMIT, Query, Select,
};
use worldtree_redirect::entries::Entry;
use worldtree_topology::DomainId;

use crate::http::Call;

pub(super) async fn tagged(
    call: &Call,
    leaf: DomainId,
    handle: &Handle,
    tag: &str,
) -> Result<Vec<Entry>, LocationError> {
    let mut entries = (call.services.catalog(leaf))
        .entries(&Select::Handle(handle.clone()))
        .await?;
    entries.retain(|entry| entry.has_tag(tag));
    Ok(entries)
}

pub(super) async fn lookup(call: &Call, query: &Query, tag: &str) -> Result<Answer, LocationError> {
    let wide = Query {
        limit: MAX_LOOKUP_LIMIT,
        ..query.clone()
    };
    let mut answer = call.services.location.lookup(wide).await?;
    let all = std::mem::take(&mut answer.addresses);
    for of_leaf in all.chunk_by(|a, b| a.leaf == b.leaf) {
        if answer.addresses.len() >= query.limit {
            break;
        }
        let Ok(entries) = tagged(call, of_leaf[0].leaf, &query.handle, tag).await else {
            answer.unreachable.push(of_leaf[0].leaf);
            continue;
        };
        let well = entries
            .iter()
            .filter(|entry| entry.health() != Health::Critical);
        let well: BTreeSet<&Address> = well.map(|entry| &entry.address).collect();
        (answer.addresses).extend(
            of_leaf
                .iter()
                .filter(|found| well.contains(&found.address))
                .cloned(),
        );
    }
    answer.addresses.truncate(query.limit);
    // A full answer may have left out the address that has the tag.
    let is_whole = answer.unreachable.is_empty() && all.len() < MAX_LOOKUP_LIMIT;
    match answer.addresses.is_empty() && !is_whole {
        true => Err(LocationError::Unreachable(answer.unreachable)),
        false => Ok(answer),
    }
}
