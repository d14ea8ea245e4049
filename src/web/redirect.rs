//! Sends a client on to a nearer server with a 302.
//!
//! Only a request to the site's own name is redirected, and always to a name that stands for one
//! server. So there is never a second redirect, even if hosts disagree on what is nearest.

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Response, StatusCode, header};
use rand::seq::IndexedRandom;
use worldtree_documents::{Body, Client};
use worldtree_redirect::{Candidate, Candidates, Via};
use worldtree_topology::Redirect;

use super::{Web, select};

/// The site's servers, if this request may be redirected among them.
pub(super) fn candidates(web: &Web, request: &Parts) -> Option<Arc<Candidates>> {
    let map = web.redirector.map();
    // After a 302, clients repeat any other method as a GET.
    if !map.redirects_http || !matches!(request.method, Method::GET | Method::HEAD) {
        return None;
    }
    let authority = select::authority(request);
    let candidates = map.sites.get(&*select::host_name(authority))?;
    (candidates.redirects_http() && !candidates.is_destination(authority))
        .then(|| candidates.clone())
}

/// `None` if the request is best served here, or nothing is known of a better place.
pub(super) async fn to_nearest(
    web: &Web,
    candidates: &Candidates,
    request: &Parts,
    client: Client,
) -> Option<Response<Body>> {
    let view = web.documents.mesh().view();
    let from = web.redirector.leaf_of(&view.topology, client.address).id;
    let via = if client.https { Via::Https } else { Via::Http };
    // Whoever is signed in would be a stranger there.
    let is_anonymous = ![header::COOKIE, header::AUTHORIZATION, header::UPGRADE]
        .iter()
        .any(|name| request.headers.contains_key(name));
    let nearest = web
        .redirector
        .servers(candidates, from, (via, is_anonymous))
        .await;
    // A process that plays every host gets the site's name as the primary would.
    let is_here =
        |server: &&Candidate| server.local && (!view.solo() || server.leaf == candidates.primary);
    // With `both`, DNS has shared the clients out already.
    if candidates.redirect == Redirect::Both && nearest.iter().any(is_here) {
        return None;
    }
    let server = nearest
        .choose(&mut rand::rng())
        .filter(|server| !is_here(server))?;
    let target = request.uri.path_and_query()?.as_str();
    if let Some((peer, _)) = server.host.peer() {
        web.documents
            .note_redirect(&select::host_name(select::authority(request)), peer, target);
    }
    let location = target
        .starts_with('/')
        .then_some(format!("{}{target}", server.url(via)?))?;
    let response = Response::builder()
        .status(StatusCode::FOUND)
        .header(header::LOCATION, location)
        .header(header::CACHE_CONTROL, "no-store")
        .body(Body::EMPTY)
        .ok()?;
    web.redirector.redirects().inc();
    Some(response)
}
