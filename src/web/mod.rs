//! The web front door: finds the server that a request is for, and turns its answer into HTTP.

mod certificates;
mod redirect;
mod respond;
mod select;

use std::net::IpAddr;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::dev::{Payload, ServiceRequest, ServiceResponse, fn_service};
use actix_web::http::header::X_FORWARDED_PROTO;
use actix_web::web::ServiceConfig;
use arc_swap::ArcSwap;
use futures::FutureExt;
use futures::future::{Either, LocalBoxFuture, Ready, ready};
use ipnet::IpNet;
use worldtree_documents::Documents;
use worldtree_redirect::Redirector;
use worldtree_topology::Topology;

use crate::http::forwarded;
pub(crate) use certificates::SiteCertificates;

type Served = Result<ServiceResponse, actix_web::Error>;

/// Shared by all the workers of the `web` listener.
#[derive(Clone)]
pub(crate) struct Web {
    documents: Documents,
    redirector: Redirector,
    trusted_proxies: Arc<ArcSwap<Vec<IpNet>>>,
}

/// Who asks, as far as trusted proxies vouch for it.
#[derive(Clone, Copy)]
struct Client {
    address: Option<IpAddr>,
    https: bool,
}

impl Web {
    pub(crate) fn new(documents: Documents, redirector: Redirector) -> Self {
        Self {
            documents,
            redirector,
            trusted_proxies: Arc::default(),
        }
    }

    pub(crate) fn follow(&self, topology: &Topology) {
        self.trusted_proxies
            .store(Arc::new(topology.security().trusted_proxies.clone()));
    }

    /// One service takes every request, so that a hit passes no router and no extractor.
    pub(crate) fn configure(&self, config: &mut ServiceConfig) {
        let web = self.clone();
        config.default_service(fn_service(move |request: ServiceRequest| {
            let (request, payload) = request.into_parts();
            let client = web.client(&request);
            let Some(candidates) = redirect::candidates(&web, &request) else {
                return web.serve(request, payload, client);
            };
            let web = web.clone();
            let redirect_or_serve = async move {
                match redirect::to_nearest(&web, &candidates, request.uri(), client).await {
                    Some(response) => Ok(ServiceResponse::new(request, response)),
                    None => web.serve(request, payload, client).await,
                }
            };
            Either::Right(redirect_or_serve.boxed_local())
        }));
    }

    fn serve(
        &self,
        request: HttpRequest,
        payload: Payload,
        client: Client,
    ) -> Either<Ready<Served>, LocalBoxFuture<'static, Served>> {
        let done =
            |request, response| Either::Left(ready(Ok(ServiceResponse::new(request, response))));
        let directory = self.documents.directory();
        let server = match select::server(&directory, self, &request, client.address) {
            Ok(server) => server,
            Err(refusal) => return done(request, respond::whole(*refusal)),
        };
        if let Some(response) = respond::from_memory(server, &request, client) {
            return done(request, response);
        }
        Either::Right(
            respond::through_server(Arc::clone(server), request, payload, client)
                .map(Ok)
                .boxed_local(),
        )
    }

    fn client(&self, request: &HttpRequest) -> Client {
        let (peer, proxies) = (
            request.peer_addr().map(|peer| peer.ip().to_canonical()),
            self.trusted_proxies.load(),
        );
        let is_proxied =
            peer.is_some_and(|peer| proxies.iter().any(|network| network.contains(&peer)));
        let said = is_proxied
            .then(|| request.headers().get_all(X_FORWARDED_PROTO).next_back())
            .flatten();
        Client {
            address: peer.map(|peer| forwarded::client(peer, request.headers(), &proxies)),
            https: said.map_or(request.app_config().secure(), |scheme| {
                scheme.as_bytes().eq_ignore_ascii_case(b"https")
            }),
        }
    }
}
