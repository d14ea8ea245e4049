//! A primary's answer to a secondary's fetch.

use std::sync::Arc;

use http::StatusCode;
use worldtree_topology::DomainId;

use super::actor::Begun;
use super::registrations::Given;
use super::{Event, Primary};
use crate::body::Body;
use crate::copy::{Grant, MAX_WHOLE, SLICE};
use crate::message::{Failure, Need};
use crate::naming::Naming;
use crate::outcome::Forward;
use crate::wire::{Answer, Delivery, Fetch, Version};

/// A smaller body arrives with the answer itself, so borrowing it would only add a round trip.
const MIN_BORROWED: u64 = 64 * 1024;

impl Primary {
    pub async fn answer(&self, secondary: usize, fetch: Fetch) -> Result<(Answer, Body), Failure> {
        let (server, cache) = (&self.server, &self.server.cache);
        let (mut request, document) = (fetch.request.unconditional(), &fetch.request.document);
        if cache.rules.naming(document) == Naming::Files {
            // A look at the file costs little beside the round trip, and leaves no gap for the monitor to be late in.
            request.need = Need::Verified;
        }
        let began = cache.mesh.clock().now();
        cache.until_ready().await;
        let begins = |reply| Event::FetchBegins {
            secondary,
            document: Arc::clone(document),
            ticket: fetch.ticket,
            reply,
        };
        let Begun {
            policy,
            session,
            lenders,
        } = self.ask(begins).await.ok_or(Failure::Busy)?;
        let obtained = cache.obtain(&request).await;
        let copy = obtained.as_ref().ok().and_then(|it| it.copy.clone());
        self.tell(Event::FetchEnds {
            secondary,
            document: Arc::clone(document),
            given: copy.as_ref().map(|copy| Given {
                size: copy.content.length(),
                modified: copy.modified(),
                digest: copy.record.digest,
            }),
        });

        let obtained = obtained?;
        let mut answer = Answer {
            status: obtained.status,
            fields: obtained.fields.clone(),
            age: obtained.age,
            took: cache.mesh.clock().now().since(began),
            grant: copy.as_ref().map(|copy| Grant {
                policy,
                session,
                purges: copy.mark(),
                cache: cache.rules.caching(document),
            }),
            digest: copy.as_ref().and_then(|copy| copy.record.digest),
            stale: obtained.outcome.staleness(),
            body: Delivery::Sent,
        };
        let versions = copy.as_deref().map(Version::of).zip(fetch.held);
        if versions.is_some_and(|(ours, theirs)| ours.is_same_as(&theirs)) {
            answer.body = Delivery::Same;
            return Ok((answer, Body::EMPTY));
        }
        // Of a small file the secondary gets all, since it would ask for that next.
        let length = obtained.body.length().unwrap_or(0);
        if request.asks_range() && length > SLICE {
            let mut part = match server.shaped(&request, obtained) {
                Some(part) => part,
                None => {
                    answer.grant = None;
                    server.pass(request, Body::EMPTY, Forward::Bypass).await?
                }
            };
            part.fields.remove(http::header::AGE);
            answer.digest = answer.digest.filter(|_| part.status == StatusCode::OK);
            (answer.status, answer.fields) = (part.status.as_u16(), part.fields);
            return Ok((answer, part.body));
        }
        if fetch.let_down_by.is_none()
            && answer.digest.is_some()
            && (MIN_BORROWED..=MAX_WHOLE).contains(&length)
            && let Some(lender) = self.nearest_lender(fetch.between.from, lenders).await
        {
            answer.body = Delivery::Borrow(lender);
            return Ok((answer, Body::EMPTY));
        }
        Ok((answer, obtained.body.into_body()))
    }

    /// Of the lenders that are less than half as far from the asker as the primary is, the first that a lookup finds.
    async fn nearest_lender(
        &self,
        asker: DomainId,
        mut lenders: Vec<DomainId>,
    ) -> Option<DomainId> {
        let view = self.server.cache.mesh.view();
        let away = |leaf: DomainId| view.distances.round_trip(asker, leaf);
        lenders.retain(|lender| away(*lender) * 2 < away(self.server.leaf()));
        if lenders.is_empty() {
            return None;
        }
        let near = self.presence.servers_near(self.server.site(), asker).await;
        near.into_iter().find(|leaf| lenders.contains(leaf))
    }
}
