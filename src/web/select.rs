//! Picks the server that answers a request, by its `Host` and by where the client is.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{StatusCode, header};
use worldtree_documents::{Server, Servers};

use super::Web;
use super::protocol::Refusal;

pub(super) fn authority(request: &Parts) -> &str {
    let in_target = request.uri.authority().map(|authority| authority.as_str());
    in_target
        .or_else(|| request.headers.get(header::HOST)?.to_str().ok())
        .unwrap_or_default()
}

pub(super) fn server<'a>(
    here: &'a Servers,
    web: &Web,
    request: &Parts,
    client: Option<IpAddr>,
) -> Result<&'a Arc<Server>, Refusal> {
    let name = host_name(authority(request));
    let servers = match here.named(&name) {
        [] if names_no_site(&name) => sole_site(here),
        servers => servers,
    };
    if let [only] = servers {
        return Ok(only);
    }
    let view = web.documents.mesh().view();
    let topology = &view.topology;
    let at = web.redirector.leaf_of(topology, client).id;
    let distance = |server: &&Arc<Server>| view.distances.between(at, server.leaf());
    servers.iter().min_by_key(distance).ok_or_else(|| {
        match topology
            .site(&name)
            .or_else(|| topology.site(name.split_once('.')?.1))
        {
            Some(_) => Refusal(
                StatusCode::MISDIRECTED_REQUEST,
                "this host has no server of that site under this name",
            ),
            None => Refusal(StatusCode::NOT_FOUND, "no site has the name in `Host`"),
        }
    })
}

/// Without its port and final dot, in lower case.
pub(super) fn host_name(authority: &str) -> Cow<'_, str> {
    let name = match authority.strip_prefix('[') {
        Some(address) => address.split(']').next(),
        None => authority.split(':').next(),
    };
    let name = name.unwrap_or_default().trim_end_matches('.');
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

fn names_no_site(name: &str) -> bool {
    matches!(name, "" | "localhost") || name.parse::<IpAddr>().is_ok()
}

/// A host with one site serves it under its bare address too.
fn sole_site(here: &Servers) -> &[Arc<Server>] {
    match here.all() {
        all @ [first, ..]
            if all
                .iter()
                .all(|server| server.site().name == first.site().name) =>
        {
            all
        }
        _ => &[],
    }
}
