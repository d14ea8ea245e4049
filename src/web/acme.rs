//! What `tls: auto` adds to plain HTTP: the answers to the CA's challenges, and a 308 to HTTPS.

use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode, header};
use worldtree_documents::{Body, Client};
use worldtree_topology::Listener;

use super::protocol::Refusal;
use super::{Peer, Web, select};
use crate::http::forwarded;

const CHALLENGES: &str = "/.well-known/acme-challenge/";

/// The ports of this host's `web`.
#[derive(Default)]
pub(super) struct Ports {
    plain: Vec<u16>,
    secure: Vec<u16>,
}

impl Ports {
    pub(super) fn of(listener: &Listener) -> Self {
        let [plain, secure] = [&listener.listen, &listener.https]
            .map(|addresses| addresses.iter().map(|address| address.port()).collect());
        Self { plain, secure }
    }
}

/// `None` if the request goes on to its site.
pub(super) fn answer(
    web: &Web,
    request: &Parts,
    client: Client,
    peer: Peer,
) -> Option<Response<Body>> {
    let token = request.uri.path().strip_prefix(CHALLENGES);
    if token.is_none() && (client.https || !web.acme.has_certificates()) {
        return None;
    }
    let authority = select::authority(request);
    let name = select::host_name(authority);
    if let Some(body) = token.and_then(|token| web.acme.challenges().http(&name, token)) {
        let response = Response::builder()
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::CACHE_CONTROL, "no-store");
        return response.body(Body::Full(Bytes::from(body))).ok();
    }
    let is_proxied = forwarded::is_trusted(peer.address.ip(), &web.trusted_proxies.load());
    // Such a proxy may have spoken TLS to the client, who would then be sent round in a circle.
    let is_unknown = is_proxied && !request.headers.contains_key("x-forwarded-proto");
    if client.https || is_unknown || !web.acme.certificate(&name)?.covers(&name) {
        return None;
    }
    if token.is_some() {
        return Some(Refusal(StatusCode::NOT_FOUND, "no such challenge is open").into());
    }
    let port = secure_port(&web.ports.load(), authority, is_proxied)?;
    let port = Some(port).filter(|port| *port != 443);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let target = request.uri.path_and_query()?.as_str();
    let response = Response::builder()
        .status(StatusCode::PERMANENT_REDIRECT)
        .header(header::LOCATION, format!("https://{name}{port}{target}"));
    (response.body(Body::EMPTY).ok()).filter(|_| target.starts_with('/'))
}

/// Where a client that used this `Host` finds HTTPS. If it came by a proxy, or by a port that is
/// none of ours, then something maps ports, and only the usual one can be assumed.
fn secure_port(ports: &Ports, authority: &str, is_proxied: bool) -> Option<u16> {
    let first = *ports.secure.first()?;
    let used = (authority.rsplit_once(':')).and_then(|(_, port)| port.parse().ok());
    let is_direct = !is_proxied && ports.plain.contains(&used.unwrap_or(80));
    Some(if is_direct && !ports.secure.contains(&443) {
        first
    } else {
        443
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_sent_to_our_own_port_only_if_it_came_to_our_own() {
        for (plain, secure, authority, is_proxied, expected) in [
            (80, vec![8443, 443], "a.test", false, Some(443)),
            (80, vec![8443], "a.test", false, Some(8443)),
            (8080, vec![8443], "a.test:8080", false, Some(8443)),
            (8080, vec![8443], "a.test", false, Some(443)),
            (80, vec![8443], "a.test", true, Some(443)),
            (80, vec![], "a.test", false, None),
        ] {
            let plain = vec![plain];
            let port = secure_port(&Ports { plain, secure }, authority, is_proxied);
            assert_eq!(port, expected, "{authority}");
        }
    }
}
