//! A primary's answer to a secondary's fetch.

use std::sync::Arc;

use worldtree_topology::{DomainId, HostName};

use super::ledger::Given;
use super::{Begun, Event};
use crate::http::header;
use crate::message::{Failure, Need};
use crate::naming::Naming;
use crate::replica::{Grant, StoredCopy};
use crate::server::{Obtained, Server};
use crate::service::Surroundings;
use crate::simulate::assumed_round_trip;
use crate::upstream::MAX_BORROWED;
use crate::wire::{Answer, Delivery, Fetch, Version};

/// A smaller body fits in the answer itself, so borrowing it would only add a round trip.
const MIN_BORROWED: u64 = 64 * 1024;

pub(crate) async fn answer_fetch(
    server: &Server,
    around: &Surroundings,
    asker: &HostName,
    secondary: usize,
    fetch: Fetch,
) -> Result<Answer, Failure> {
    let Fetch {
        from,
        request,
        held,
        ticket,
        let_down_by,
    } = fetch;
    let (mut request, document) = (request.for_whole(), Arc::clone(&request.document));
    if server.naming == Naming::Files {
        // A look at the file costs little beside the round trip, and leaves no gap for the monitor to be late in.
        request.need = Need::Verified;
    }
    server.until_ready().await;
    let begins = |reply| Event::FetchBegins {
        secondary,
        document: Arc::clone(&document),
        ticket,
        reply,
    };
    let Begun {
        policy,
        session,
        lenders,
    } = server.ask_primary(begins).await.ok_or(Failure::Busy)?;
    let obtained = server.obtain(&request).await;
    let given = obtained
        .as_ref()
        .ok()
        .and_then(|obtained| obtained.copy.as_deref())
        .map(|copy| Given {
            size: copy.content.length(),
            modified: copy.modified(),
            digest: copy.record.digest,
        });
    server.tell_primary(Event::FetchEnds {
        secondary,
        document,
        given,
    });

    let Obtained {
        status,
        fields,
        age,
        source,
        copy,
        ..
    } = obtained?;
    let grant = copy.as_ref().map(|copy| Grant {
        policy,
        session,
        purges: copy.mark(),
        cache: server.caching(&copy.record.document),
    });
    let digest = copy.as_ref().and_then(|copy| copy.record.digest);
    let answer = |body| Answer {
        status,
        fields,
        age,
        grant,
        digest,
        body,
    };
    if copy
        .as_ref()
        .zip(held)
        .is_some_and(|(copy, held)| is_same(copy, &held))
    {
        return Ok(answer(Delivery::Same));
    }
    let may_borrow = let_down_by.is_none()
        && digest.is_some()
        && source
            .length()
            .is_some_and(|size| (MIN_BORROWED..=MAX_BORROWED).contains(&size));
    if may_borrow && let Some(lender) = nearest_lender(server, around, from.leaf, lenders).await {
        return Ok(answer(Delivery::Borrow(lender)));
    }
    Ok(answer(Delivery::Sent(
        around.transfers.offer(asker, source.into_body())?,
    )))
}

fn is_same(copy: &StoredCopy, held: &Version) -> bool {
    match (copy.record.digest, held.digest) {
        (Some(ours), Some(theirs)) => ours == theirs,
        _ => held.etag.as_deref().is_some_and(|etag| {
            !etag.starts_with("W/") && copy.record.fields.text(header::ETAG) == Some(etag)
        }),
    }
}

/// Of the lenders that are less than half as far from the asker as the primary is, the first that a lookup finds.
async fn nearest_lender(
    server: &Server,
    around: &Surroundings,
    asker: DomainId,
    mut lenders: Vec<DomainId>,
) -> Option<DomainId> {
    let topology = Arc::clone(&server.mesh.view().topology);
    let away = |leaf: DomainId| assumed_round_trip(&topology, asker, leaf);
    lenders.retain(|lender| away(*lender) * 2 < away(server.leaf));
    if lenders.is_empty() {
        return None;
    }
    around
        .presence
        .servers_near(&server.site, asker)
        .await
        .into_iter()
        .find(|leaf| lenders.contains(leaf))
}
