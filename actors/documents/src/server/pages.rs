//! What a folder answers for a path that has no file: a redirect, its fallback page, or its page for a 404.

use http::{HeaderValue, StatusCode, header};

use super::Server;
use super::door::Named;
use crate::body::Body;
use crate::message::{Response, notes};
use crate::naming::Naming;
use crate::rules::Fit;
use crate::source::NOT_FOUND_PAGE;

impl Server {
    /// With the name of the page that was served in the document's place, if one was.
    pub(super) async fn answer_for_folder(
        &self,
        named: &Named<'_>,
        document: &str,
        fit: &Fit<'_>,
        body: Body,
    ) -> (Response, Option<String>) {
        let request = self.request(named, document);
        let is_navigation =
            (request.fields.members(header::ACCEPT)).any(|kind| kind.starts_with("text/html"));
        let mut response = self.answer(request, body).await;
        // The redirect to a folder's final slash is made from the document's name, which has no query.
        if let (Some(query), Some(location)) = (
            named.head.uri.query(),
            response.fields.text(header::LOCATION),
        ) {
            (response.fields).set(header::LOCATION, format!("{location}?{query}"));
        }
        if response.status != StatusCode::NOT_FOUND {
            return (response, None);
        }
        let fallback = fit.serving(|keys| keys.fallback.as_deref());
        let mut found = match fallback.filter(|_| is_navigation) {
            Some((_, page)) => self.fallback(named, page).await,
            None => None,
        };
        if found.is_none() {
            let strip = &self.cache.rules.mount(document).strip;
            let usual = (!response.fields.contains_key(notes::NO_PAGE)).then(|| {
                Naming::Files
                    .target(&format!("{strip}{NOT_FOUND_PAGE}"))
                    .into_owned()
            });
            let page = fit
                .serving(|keys| keys.not_found.clone())
                .map(|(_, page)| page);
            if let Some(page) = page.or(usual) {
                found = self.not_found(named, &page).await;
            }
        }
        let (mut response, page) =
            found.map_or((response, None), |(page, name)| (page, Some(name)));
        if fallback.is_some() {
            (response.fields).append(header::VARY, HeaderValue::from_static("Accept"));
        }
        (response, page)
    }

    async fn fallback(&self, named: &Named<'_>, page: &str) -> Option<(Response, String)> {
        let name = self.cache.rules.document(named.host, page).ok()?;
        let response = self.answer(self.request(named, &name), Body::EMPTY).await;
        (response.status != StatusCode::NOT_FOUND).then(|| (response, name.into_owned()))
    }

    async fn not_found(&self, named: &Named<'_>, page: &str) -> Option<(Response, String)> {
        let name = self.cache.rules.document(named.host, page).ok()?;
        let request = self.request(named, &name).unconditional().without_range();
        let mut response = self.answer(request, Body::EMPTY).await;
        // They speak of the page, and not of what was asked for.
        for field in [header::ETAG, header::LAST_MODIFIED, header::ACCEPT_RANGES] {
            response.fields.remove(field);
        }
        let is_there =
            std::mem::replace(&mut response.status, StatusCode::NOT_FOUND) == StatusCode::OK;
        is_there.then(|| (response, name.into_owned()))
    }
}
