//! A request's way through a server: from the published copies if it can, else through its replica or past it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use actix_web::http::header::HeaderMap;
use bytes::Bytes;
use tokio::sync::oneshot;
use worldtree_mesh::WallTime;
use worldtree_topology::Caching;

use super::judge::directives;
use super::shape::shape;
use super::{Obtained, Server, Verdict};
use crate::http::{
    Dates, Directives, HeaderName, HeaderValue, Method, StatusCode, Unstored, header, http_date,
};
use crate::log::Access;
use crate::message::{Body, Failure, Forward, Need, Outcome, Request, Response};
use crate::naming::Naming;
use crate::pool::DocumentKey;
use crate::replica::{Content, StoredCopy, Want};
use crate::upstream::Upstream;

static CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
static SERVED_BY: HeaderName = HeaderName::from_static("worldtree-served-by");
/// How often a request starts again because the file of its copy went away before it was opened.
const MAX_ATTEMPTS: usize = 3;

/// A fresh copy in memory that answers a plain GET as it is.
pub struct Hit<'a> {
    server: &'a Server,
    copy: Arc<StoredCopy>,
    pub body: Bytes,
    pub time: WallTime,
}

impl Hit<'_> {
    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.copy.record.status).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub fn write_fields(&self, response: &mut HeaderMap) {
        for (name, value) in self.copy.record.fields.iter() {
            response.append(name.clone(), value.clone());
        }
        response.insert(header::AGE, self.copy.age(self.time).as_secs().into());
        self.server.sign(response, Outcome::Hit);
    }
}

impl Server {
    /// The quick way for a GET: no message, no waiting. `None` means only that [`Server::serve`] must be asked.
    pub fn hit(&self, document: &str, request: &HeaderMap, https: bool) -> Option<Hit<'_>> {
        use header::{
            AUTHORIZATION, CACHE_CONTROL, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH,
            IF_UNMODIFIED_SINCE, PRAGMA, RANGE,
        };
        let is_special = |name: &HeaderName| {
            matches!(
                *name,
                AUTHORIZATION
                    | CACHE_CONTROL
                    | PRAGMA
                    | RANGE
                    | IF_MATCH
                    | IF_NONE_MATCH
                    | IF_MODIFIED_SINCE
                    | IF_UNMODIFIED_SINCE
            )
        };
        if request.keys().any(is_special) {
            return None;
        }
        let time = self.now();
        let copy = {
            let slots = self.slots.read();
            let slot = slots.get(document)?;
            slot.touch(time);
            slot.find(|copy| copy.record.selector.matches(request, https))?
        };
        let Content::Memory(body) = &copy.content else {
            return None;
        };
        let usable = copy.survives(&self.purges.load())
            && self.judge_at(&copy, &Directives::default(), Need::Usual, time) == Verdict::Fresh;
        usable.then(|| body.clone()).map(|body| Hit {
            server: self,
            copy,
            body,
            time,
        })
    }

    /// Answers any request of a client.
    pub async fn serve(&self, request: Request, body: Body) -> Response {
        let mut response = self.answer(request, body).await;
        if !response.fields.contains_key(header::AGE) {
            response
                .fields
                .insert(header::AGE, HeaderValue::from_static("0"));
        }
        self.sign(&mut response.fields, response.outcome);
        response
    }

    /// Puts a request in the site's log. It costs one append to a buffer.
    pub fn report(&self, access: &Access<'_>) {
        self.sent_bytes.fetch_add(access.sent, Ordering::Relaxed);
        self.reports.push(access);
    }

    fn sign(&self, response: &mut HeaderMap, outcome: Outcome) {
        self.served[outcome.kind()].fetch_add(1, Ordering::Relaxed);
        let status = match outcome {
            Outcome::Hit => Ok(HeaderValue::from_static(Outcome::HIT)),
            _ => HeaderValue::try_from(outcome.to_string()),
        };
        if let Ok(status) = status {
            response.append(CACHE_STATUS.clone(), status);
        }
        response.append(header::VIA, self.via.clone());
        response.insert(SERVED_BY.clone(), self.served_by.clone());
    }

    /// The response without this server's own fields, as a secondary gets it from the primary too.
    pub(crate) async fn answer(&self, request: Request, body: Body) -> Response {
        self.until_ready().await;
        if !matches!(request.method, Method::GET | Method::HEAD) || body.length() != Some(0) {
            return self.pass(request, body, Forward::Method).await;
        }
        if self.caching(&request.document) == Caching::Off {
            return match self.must_not_forward(&request) {
                true => Failure::NotCached.into(),
                false => self.pass(request, body, Forward::Bypass).await,
            };
        }
        // Fetching a body that nobody wants could move gigabytes. A folder's primary has it at hand.
        let is_unknown = || {
            self.slot(&request.document)
                .is_none_or(|slot| slot.find(|_| true).is_none())
                && !self.pool.holds(DocumentKey::of(&request.document))
        };
        if request.method == Method::HEAD
            && !matches!(self.upstream, Upstream::Folder(_))
            && is_unknown()
        {
            return self.pass(request, body, Forward::UriMiss).await;
        }
        let mut obtained = match self.obtain(&request).await {
            Ok(obtained) => obtained,
            Err(failure) => return failure.into(),
        };
        obtained
            .fields
            .insert(header::AGE, obtained.age.as_secs().into());
        if !obtained.fields.contains_key(header::DATE) {
            obtained.fields.set(header::DATE, http_date(self.now()));
        }
        let dates = match self.naming {
            Naming::Files => Dates::Unordered,
            Naming::Targets => Dates::Rising,
        };
        match shape(&request, obtained, dates, self.mesh.random()) {
            Some(response) => response,
            None => self.pass(request, body, Forward::Bypass).await,
        }
    }

    /// The whole response to a GET, with its body ready to read.
    pub(crate) async fn obtain(&self, request: &Request) -> Result<Obtained, Failure> {
        for _ in 0..MAX_ATTEMPTS {
            let published = self
                .slot(&request.document)
                .and_then(|slot| self.judge_slot(&slot, request).ok());
            let obtained = match published {
                Some(obtained) => obtained,
                None => self.through_replica(request).await?,
            };
            match obtained.source.opened().await {
                Ok(source) => return Ok(Obtained { source, ..obtained }),
                Err(_) => self.invalidate(&request.document),
            }
        }
        Err(Failure::Unreadable)
    }

    async fn through_replica(&self, request: &Request) -> Result<Obtained, Failure> {
        let (reply, replied) = oneshot::channel();
        self.want(request.clone(), Some(reply))?;
        replied.await.unwrap_or(Err(Failure::Busy))
    }

    /// Brings a copy up to date while nobody waits.
    pub(crate) fn refresh(&self, request: Request) {
        // When the server is too busy for this, the next request tries again.
        let _ = self.want(
            Request {
                need: Need::Fresh,
                ..request
            },
            None,
        );
    }

    fn want(
        &self,
        request: Request,
        reply: Option<oneshot::Sender<Result<Obtained, Failure>>>,
    ) -> Result<(), Failure> {
        let admission = Arc::clone(&self.admissions)
            .try_acquire_owned()
            .map_err(|_| Failure::Busy)?;
        self.keeper
            .load()
            .as_ref()
            .ok_or(Failure::Busy)?
            .do_send(Want {
                request,
                reply,
                admission,
            });
        Ok(())
    }

    /// Whether the request forbids asking the next server.
    pub(crate) fn must_not_forward(&self, request: &Request) -> bool {
        !matches!(self.upstream, Upstream::Folder(_)) && directives(request).only_if_cached
    }

    /// Hands a request to the next server as it is, and keeps nothing of the response.
    async fn pass(&self, request: Request, body: Body, why: Forward) -> Response {
        let Ok(_admission) = self.admissions.try_acquire() else {
            return Failure::Busy.into();
        };
        let (document, is_safe) = (Arc::clone(&request.document), request.method.is_safe());
        let mut response = match self.upstream.pass(self, request, body).await {
            Ok(response) => response,
            Err(failure) => return failure.into(),
        };
        if response.outcome != Outcome::Own {
            let is_off = why == Forward::Bypass && self.caching(&document) == Caching::Off;
            response.outcome = Outcome::passed(why, is_off.then_some(Unstored::Off));
        }
        if !is_safe && self.naming == Naming::Targets && response.status.as_u16() < 400 {
            let named = [header::LOCATION, header::CONTENT_LOCATION]
                .map(|name| self.own_document(&document, response.fields.text(name)?));
            for changed in named.into_iter().flatten().chain([document]) {
                self.changed(changed);
            }
        }
        response
    }

    /// The document that a URL in a response to `base` names, if it is one of this site (RFC 9111, section 4.4).
    fn own_document(&self, base: &str, reference: &str) -> Option<Arc<str>> {
        let url = reqwest::Url::parse(&format!("http://{}{base}", self.site.name))
            .ok()?
            .join(reference)
            .ok()?;
        let view = self.mesh.view();
        let is_site = |name: &str| {
            view.topology
                .site(name)
                .is_some_and(|site| site.name == self.site.name)
        };
        let host = url.host_str()?;
        let query = url
            .query()
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        (is_site(host) || host.split_once('.').is_some_and(|(_, site)| is_site(site)))
            .then(|| format!("{}{query}", url.path()).into())
    }
}
