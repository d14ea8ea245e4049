//! The web front door: takes a client's request to the server that it is for.
//!
//! `listener` accepts connections and shares them out among its workers, `connection` speaks HTTP
//! on one, and `protocol` makes requests alike whichever version carried them. From there on a
//! request's way is [`Web::respond`].

mod acme;
mod activity;
mod certificates;
mod connection;
mod gathered;
mod half_close;
#[cfg(test)]
mod limits;
mod listener;
mod protocol;
mod redirect;
mod select;
mod socket;
mod tunnel;

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Body as _;
use ipnet::IpNet;
use worldtree_acme::Acme;
use worldtree_documents::{Body, Client, Documents};
use worldtree_redirect::Redirector;
use worldtree_topology::{Listener, Topology};

pub(crate) use certificates::SiteCertificates;
use connection::{Peer, Respond};
pub(crate) use listener::{Listening, Workers};

use crate::http::forwarded;

/// Shared by all the workers of the `web` listener.
#[derive(Clone)]
pub(crate) struct Web {
    documents: Documents,
    redirector: Redirector,
    acme: Acme,
    ports: Arc<ArcSwap<acme::Ports>>,
    trusted_proxies: Arc<ArcSwap<Vec<IpNet>>>,
}

impl Respond for Web {
    /// A hit passes here without waiting. What does wait is boxed, so that a hit need not carry its state.
    async fn respond(&self, request: Request<Body>, peer: Peer) -> Response<Body> {
        // 1. The protocol has made a request of it. Who sent it?
        let (head, body) = request.into_parts();
        let client = self.client(&head.headers, peer);

        // 2. The site, which may send the client to HTTPS or to a nearer server.
        if let Some(answer) = acme::answer(self, &head, client, peer) {
            return answer;
        }
        if let Some(candidates) = redirect::candidates(self, &head)
            && let Some(redirect) =
                Box::pin(redirect::to_nearest(self, &candidates, &head, client)).await
        {
            return redirect;
        }
        let server = {
            let here = self.documents.servers();
            let server = match select::server(&here, self, &head, client.address) {
                Ok(server) => server,
                Err(refusal) => return refusal.into(),
            };

            // 3. A published copy, if the request may share one.
            if body.is_end_stream()
                && let Some(hit) = server.hit(&head, client)
            {
                return hit;
            }
            server.clone()
        };

        // 4. The replica, or for what cannot be shared the source itself.
        // 5. As for a hit, the server adds the response's own fields, and logs it.
        Box::pin(server.serve(Request::from_parts(head, body), client)).await
    }
}

impl Web {
    pub(crate) fn new(documents: Documents, redirector: Redirector, acme: Acme) -> Self {
        Self {
            documents,
            redirector,
            acme,
            ports: Arc::default(),
            trusted_proxies: Arc::default(),
        }
    }

    pub(crate) fn follow(&self, topology: &Topology, listener: Option<&Listener>) {
        let ports = listener.map(acme::Ports::of).unwrap_or_default();
        self.ports.store(Arc::new(ports));
        self.trusted_proxies
            .store(Arc::new(topology.security().trusted_proxies.clone()));
    }

    /// Who asks, as far as trusted proxies vouch for it.
    fn client(&self, fields: &HeaderMap, peer: Peer) -> Client {
        let (sender, proxies) = (peer.address.ip(), self.trusted_proxies.load());
        let lines = |name| fields.get_all(name).iter().map(HeaderValue::as_bytes);
        let is_proxied = forwarded::is_trusted(sender, &proxies);
        let scheme = is_proxied.then(|| lines("x-forwarded-proto").next_back());
        Client {
            address: Some(forwarded::client(sender, lines, &proxies)),
            port: Some(peer.address.port()),
            https: (scheme.flatten()).map_or(peer.tls, |it| it.eq_ignore_ascii_case(b"https")),
        }
    }
}
