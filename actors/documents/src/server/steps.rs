//! A request's way through a server, from its name to its response.

use std::sync::Arc;

use http::{Method, header};
use worldtree_caching::{Directives, Unstored, http_date};
use worldtree_topology::Caching;

use super::Server;
use super::shape::shape;
use crate::body::Body;
use crate::copy::Obtained;
use crate::message::{Failure, Request, Response};
use crate::naming::Naming;
use crate::outcome::{Forward, Outcome};
use crate::source::Source;

impl Server {
    /// The response without this server's own fields, as a secondary gets it from the primary too.
    pub(crate) async fn answer(&self, request: Request, body: Body) -> Response {
        self.cache.until_ready().await;
        let answered = match self.reason_to_pass(&request, &body) {
            Some(why) => self.pass(request, body, why).await,
            None => self.answer_from_cache(request).await,
        };
        answered.unwrap_or_else(Response::from)
    }

    /// Why a request's response cannot be shared, if that is known beforehand. It then touches no replica.
    fn reason_to_pass(&self, request: &Request, body: &Body) -> Option<Forward> {
        let cache = &self.cache;
        match () {
            () if request.is_upgrade() => Some(Forward::Bypass),
            () if !request.is_read() || body.length() != Some(0) => Some(Forward::Method),
            () if cache.rules.caching(&request.document) == Caching::Off => Some(Forward::Bypass),
            () if self.has_folder(request) => None,
            // Fetching a body that nobody wants could move gigabytes.
            () if request.method == Method::HEAD && !cache.has_copy(&request.document) => {
                Some(Forward::UriMiss)
            }
            () => cache.expects_unshared(request).then_some(Forward::UriMiss),
        }
    }

    fn has_folder(&self, request: &Request) -> bool {
        matches!(self.cache.source(&request.document), Source::Folder(_))
    }

    async fn answer_from_cache(&self, mut request: Request) -> Result<Response, Failure> {
        // A range is of the file. One of its compressed form is of no use to a client that seeks or resumes.
        if request.asks_range() {
            request.fields.remove(header::ACCEPT_ENCODING);
        }
        let shaped = match self.cache.obtain(&request).await {
            Ok(obtained) => self.shaped(&request, obtained),
            // Its copies keep turning out to be outdated.
            Err(Failure::Unreadable) if !self.has_folder(&request) => None,
            Err(failure) => return Err(failure),
        };
        match shaped {
            Some(response) => Ok(response),
            None => self.pass(request, Body::EMPTY, Forward::Bypass).await,
        }
    }

    /// What the request gets of a whole response. `None` if the source can give that sooner.
    pub(crate) fn shaped(&self, request: &Request, mut obtained: Obtained) -> Option<Response> {
        let (cache, fields) = (&self.cache, &mut obtained.fields);
        fields.insert(header::AGE, obtained.age.as_secs().into());
        if !fields.contains_key(header::DATE) {
            fields.set(header::DATE, http_date(cache.now()));
        }
        shape(
            request,
            obtained,
            cache.rules.dates(&request.document),
            || cache.mesh.random(),
        )
    }

    /// Hands a request to the source as it is, and keeps nothing of the response.
    pub(crate) async fn pass(
        &self,
        request: Request,
        body: Body,
        why: Forward,
    ) -> Result<Response, Failure> {
        let cache = &self.cache;
        if request.is_read()
            && !self.has_folder(&request)
            && Directives::of(&request.fields).only_if_cached
        {
            return Err(Failure::NotCached);
        }
        let _admission = cache.admit()?;
        let (document, is_safe) = (Arc::clone(&request.document), request.method.is_safe());
        let unshared = (why == Forward::UriMiss && request.method == Method::GET)
            .then(|| request.credentials());
        let mut response = cache.source(&document).pass(request, body).await?;
        if let Outcome::Forwarded { .. } = response.outcome {
            let is_off = why == Forward::Bypass && cache.rules.caching(&document) == Caching::Off;
            let unstored = match unshared {
                Some(credentials) => cache.note_passed(&document, credentials, &response),
                None => is_off.then_some(Unstored::Off),
            };
            response.outcome = Outcome::passed(why, unstored);
        }
        if !is_safe
            && cache.rules.naming(&document) == Naming::Targets
            && response.status.as_u16() < 400
        {
            let named = [header::LOCATION, header::CONTENT_LOCATION]
                .map(|name| self.own_document(&document, response.fields.text(name)?));
            for changed in named.into_iter().flatten().chain([document]) {
                cache.changed(changed);
            }
        }
        Ok(response)
    }

    /// The document that a URL in a response to `base` names, if it is one of this site (RFC 9111, section 4.4).
    fn own_document(&self, base: &str, reference: &str) -> Option<Arc<str>> {
        let (name, view) = (&self.site().name, self.cache.mesh.view());
        let located = self.cache.rules.locate(base);
        let base = url::Url::parse(&format!("http://{name}{}", located.path)).ok()?;
        let url = base.join(reference).ok()?;
        let is_site =
            |host: &str| (view.topology.site(host)).is_some_and(|site| site.name == *name);
        let host = url.host_str()?;
        // An origin that is told a bare address answers with that.
        let is_own = is_site(host)
            || host.split_once('.').is_some_and(|(_, site)| is_site(site))
            || host == "localhost"
            || url.domain().is_none();
        let target = is_own.then(|| &url[url::Position::BeforePath..url::Position::AfterQuery])?;
        let document = self.cache.rules.document(located.host, target).ok()?;
        (self.cache.rules.naming(&document) == Naming::Targets).then(|| document.into())
    }
}
