//! Sends a client on to a nearer server with a 302.
//!
//! Only a request to the site's own name is redirected, and always to a name that stands for one
//! server. So there is never a second redirect, even if hosts disagree on what is nearest.

use std::sync::Arc;

use actix_web::http::{Method, Uri, header};
use actix_web::{HttpRequest, HttpResponse};
use rand::seq::IndexedRandom;
use worldtree_topology::Redirect;

use super::{Client, Web, select};
use crate::redirect::{Contact, Roster, Via};

/// The site's servers, if this request may be redirected among them.
pub(super) fn candidates(web: &Web, request: &HttpRequest) -> Option<Arc<Roster>> {
    let atlas = web.redirector.atlas();
    // After a 302, clients repeat any other method as a GET.
    if !atlas.redirects_http || !matches!(*request.method(), Method::GET | Method::HEAD) {
        return None;
    }
    let authority = select::authority(request);
    let roster = atlas.sites.get(&*select::host_name(authority))?;
    (roster.redirects_http() && !roster.is_destination(authority)).then(|| roster.clone())
}

/// `None` if the request is best served here, or nothing is known of a better place.
pub(super) async fn to_nearest(
    web: &Web,
    roster: &Roster,
    target: &Uri,
    client: Client,
) -> Option<HttpResponse> {
    let view = web.documents.mesh().view();
    let from = web.redirector.leaf_of(&view.topology, client.address).id;
    let via = if client.https { Via::Https } else { Via::Http };
    let nearest = web.redirector.servers(roster, from, via).await;
    // A process that plays every host gets the site's name as the primary would.
    let is_here =
        |server: &&Contact| server.local && (!view.solo() || server.leaf == roster.primary);
    // With `both`, DNS has shared the clients out already.
    if roster.redirect == Redirect::Both && nearest.iter().any(is_here) {
        return None;
    }
    let server = nearest
        .choose(&mut rand::rng())
        .filter(|server| !is_here(server))?;
    let target = target.path_and_query()?.as_str();
    let location = target
        .starts_with('/')
        .then_some(format!("{}{target}", server.url(via)?))?;
    let response = HttpResponse::Found()
        .insert_header((
            header::LOCATION,
            header::HeaderValue::from_bytes(location.as_bytes()).ok()?,
        ))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .finish();
    web.redirector.redirects().inc();
    Some(response)
}
