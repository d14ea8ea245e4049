//! Fetches content from providers: guarded, conditional, pooled and bounded.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, WeakShared};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use worldtree_outbound::Dialer;
use worldtree_outbound::guard::judge_url;
use worldtree_outbound::header::{self, HeaderMap, HeaderName, HeaderValue};
use worldtree_topology::stable_hash;

use crate::content::{Fragment, MAX_CONTENT_BYTES};
use crate::local::LocalRegistry;

/// From the first byte sent to the last one read.
pub(crate) const PULL_TIMEOUT: Duration = Duration::from_secs(10);
/// Fetches of one host at a time. Each may hold one whole content in memory.
const MAX_FETCHES: usize = 128;
/// Spares a provider, and keeps a slow one from taking every place.
const MAX_FETCHES_PER_ORIGIN: usize = 16;
/// Origins share this many limits by hash, so that they need no table.
const ORIGIN_LANES: usize = 256;

/// The request header that asks whether content has changed.
type Validator = (HeaderName, HeaderValue);
type Outcome = Result<Pulled, String>;

/// A provider's answer.
#[derive(Clone, Debug)]
pub(crate) struct Pulled {
    pub content: Fragment,
    pub validator: Option<Validator>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// After a publication, which a fetch that is under way may predate.
    Background,
    /// For a query. It shares a fetch that is under way.
    Demanded,
}

pub(crate) struct Pulls {
    places: Semaphore,
    lanes: [Semaphore; ORIGIN_LANES],
    under_way: Mutex<HashMap<Arc<str>, WeakShared<BoxFuture<'static, Outcome>>>>,
}

impl Default for Pulls {
    fn default() -> Self {
        Self {
            places: Semaphore::new(MAX_FETCHES),
            lanes: std::array::from_fn(|_| Semaphore::new(MAX_FETCHES_PER_ORIGIN)),
            under_way: Mutex::default(),
        }
    }
}

/// One fetch. When it ends or is given up, no other can join it.
struct Flight {
    local: Arc<LocalRegistry>,
    link: Arc<str>,
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut under_way = self.local.pulls.under_way.lock();
        if under_way
            .get_key_value(&self.link)
            .is_some_and(|(link, _)| Arc::ptr_eq(link, &self.link))
        {
            under_way.remove(&self.link);
        }
    }
}

impl LocalRegistry {
    /// The content at `link`. With `last`, the provider may answer that it is unchanged.
    pub fn pull(
        self: &Arc<Self>,
        link: &str,
        last: Option<Pulled>,
        urgency: Urgency,
    ) -> impl Future<Output = Outcome> + Send + use<> {
        let mut under_way = self.pulls.under_way.lock();
        if let Some(shared) = under_way
            .get(link)
            .filter(|_| urgency == Urgency::Demanded)
            .and_then(WeakShared::upgrade)
        {
            return shared;
        }
        let link = Arc::<str>::from(link);
        let flight = Flight {
            local: self.clone(),
            link: link.clone(),
        };
        let fetch = async move {
            let Flight { local, link } = &flight;
            // Every tuple that shares this fetch polls it in its shard's task.
            let fetch = AssertUnwindSafe(local.fetch_in_turn(link, last)).catch_unwind();
            let outcome =
                (fetch.await).unwrap_or_else(|_| Err("the fetch met a fault in worldtree".into()));
            local.counters.pulls.add(1);
            if let Err(why) = &outcome {
                local.counters.failed_pulls.add(1);
                tracing::debug!(?link, ?why, "a pull failed");
            }
            outcome
        };
        let shared = fetch.boxed().shared();
        under_way.remove(&link);
        under_way.extend(shared.downgrade().map(|weak| (link, weak)));
        shared
    }

    async fn fetch_in_turn(&self, link: &str, last: Option<Pulled>) -> Outcome {
        let url = judge_url(self.mesh.view().topology.outbound(), link)
            .map_err(|refusal| refusal.to_string())?;
        let dialer = self.environment.dialer()?;
        let lane =
            stable_hash(url.origin().ascii_serialization().as_bytes()) as usize % ORIGIN_LANES;
        let _places = (
            self.pulls.lanes[lane].acquire().await,
            self.pulls.places.acquire().await,
        );
        let late = || format!("it did not answer within {} s", PULL_TIMEOUT.as_secs());
        tokio::time::timeout(PULL_TIMEOUT, self.fetch(dialer, link, last))
            .await
            .map_err(|_| late())?
    }

    async fn fetch(&self, dialer: &Dialer, link: &str, last: Option<Pulled>) -> Outcome {
        let mut headers: HeaderMap = last
            .iter()
            .filter_map(|last| last.validator.clone())
            .collect();
        headers.insert(
            header::ACCEPT,
            HeaderValue::from_static("application/xml, application/json;q=0.9, */*;q=0.8"),
        );
        let view = self.mesh.view();
        let fetched = dialer
            .get(view.topology.outbound(), link, &headers)
            .await
            .map_err(|error| error.to_string())?;
        match (fetched.status(), last) {
            (304, Some(last)) => return Ok(last),
            (200..=203, _) => {}
            (status, _) => return Err(format!("it answered with status {status}")),
        }
        let validator = validator(fetched.headers());
        let media_type = fetched
            .headers()
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .map(str::to_owned);
        let body = fetched
            .body(MAX_CONTENT_BYTES)
            .await
            .map_err(|error| error.to_string())?;
        let parsed =
            tokio::task::spawn_blocking(move || Fragment::content(&body, media_type.as_deref()));
        Ok(Pulled {
            content: parsed.await.map_err(|error| error.to_string())??,
            validator,
        })
    }
}

fn validator(headers: &HeaderMap) -> Option<Validator> {
    // Content that changed in the second of the answer may change again with the same date.
    let modified = headers
        .get(header::LAST_MODIFIED)
        .filter(|&date| Some(date) != headers.get(header::DATE));
    let tag = headers
        .get(header::ETAG)
        .map(|tag| (header::IF_NONE_MATCH, tag));
    let (name, value) = tag.or(modified.map(|date| (header::IF_MODIFIED_SINCE, date)))?;
    // A clone would keep the connection's whole read buffer alive.
    Some((name, HeaderValue::from_bytes(value.as_bytes()).ok()?))
}
