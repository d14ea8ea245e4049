//! The web servers behind a mount: which of them gets a request, and where it goes if that one fails.
//!
//! A request is tried at the next origin only where that is safe: if none of it was sent, or if it is idempotent.
//! Either way its body must be short enough to have been kept.

mod balance;
mod client;
mod forwarding;
mod replay;

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::{StatusCode, header};
use worldtree_caching::{
    Directives, confirms, http_date, initial_age, signs_connection_in, validators,
};
use worldtree_location::{Address, Handle, Location};
use worldtree_mesh::Mesh;
use worldtree_outbound::guard::judge_host;
use worldtree_outbound::origins::{Connection, Options, OriginError, Socket};
use worldtree_redirect::follow_instances;
use worldtree_topology::Distance;
use worldtree_topology::{DomainId, HostName, Source, stable_hash};

use balance::{Balancer, Candidate};
pub(crate) use client::{BaseUrl, OriginClient};
use forwarding::{Forwarding, goes_in_a_circle};
use replay::Replay;

use crate::admin::OriginStats;
use crate::body::Body;
use crate::copy::{Fetched, Grant, Incoming, StoredCopy};
use crate::message::{Failure, Request, Response, notes};
use crate::rules::{Mount, SiteRules};
use crate::wire::{Between, Relay, call, host_of};

/// The origins that one request is tried at.
const MAX_TRIES: usize = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The same while there is another origin to try. It allows for one lost packet.
const CONNECT_TIMEOUT_WITH_CHOICE: Duration = Duration::from_secs(2);
/// How long a request waits for the first list of a service's instances.
const FIRST_LIST: Duration = Duration::from_secs(3);

pub(crate) struct Origin {
    rules: Arc<SiteRules>,
    mount: usize,
    /// Of this server.
    leaf: DomainId,
    mesh: Mesh,
    client: Arc<dyn OriginClient>,
    balancer: Balancer,
    /// The origins that the topology lists, by their text.
    urls: HashMap<String, BaseUrl>,
}

impl Origin {
    pub fn new(
        rules: Arc<SiteRules>,
        mount: usize,
        leaf: DomainId,
        mesh: Mesh,
        client: Arc<dyn OriginClient>,
    ) -> Self {
        let (balancer, mut parsed) = (Balancer::default(), HashMap::default());
        if let Source::Origins(urls) = &rules.mounts[mount].source {
            let listed = |url: &String| Candidate {
                address: url.as_str().into(),
                leaf: None,
                weight: 1,
                distance: Distance::default(),
            };
            balancer.replace(urls.iter().map(listed).collect());
            parsed
                .extend((urls.iter()).filter_map(|url| Some((url.clone(), BaseUrl::parse(url)?))));
        }
        Self {
            rules,
            mount,
            leaf,
            mesh,
            client,
            balancer,
            urls: parsed,
        }
    }

    fn mount(&self) -> &Mount {
        &self.rules.mounts[self.mount]
    }

    /// Keeps the list of a service's instances up to date, for as long as it is awaited.
    pub async fn follow(&self, location: &Location) {
        let Source::Service(name) = &self.mount().source else {
            return;
        };
        let Ok(handle) = Handle::parse(name) else {
            return;
        };
        let tell = |instances: &[worldtree_redirect::Instance]| {
            let view = self.mesh.view();
            let candidate = |instance: &worldtree_redirect::Instance| Candidate {
                address: instance.address.as_str().into(),
                leaf: Some(instance.leaf),
                weight: instance.weight,
                distance: view.distances.between(self.leaf, instance.leaf),
            };
            self.balancer
                .replace(instances.iter().map(candidate).collect());
        };
        follow_instances(location, handle, self.leaf, tell).await;
    }

    pub fn stats(&self) -> Vec<OriginStats> {
        self.balancer.stats()
    }

    /// Each continues "The primary in london".
    pub fn problems(&self) -> Vec<String> {
        let failing = self.balancer.failing(self.mesh.clock().now());
        let failing = (failing.into_iter())
            .map(|(address, cause)| format!("cannot use its origin {address}: {cause}"));
        let lacking = (self.balancer.is_known_empty())
            .then(|| format!("finds no passing address of the {}", self.mount().source));
        failing.chain(lacking).collect()
    }

    /// Gets the response to a GET, or learns that `held` is still right.
    pub async fn fetch(
        &self,
        request: Request,
        held: Option<&StoredCopy>,
        grant: Grant,
    ) -> Result<Fetched, Failure> {
        let mut held = held.map(|held| &held.record);
        loop {
            let mut conditional = request.clone();
            if let Some(held) = held {
                validators(&held.fields, &mut conditional.fields);
            }
            let requested = self.mesh.clock().wall();
            let mut fetched = Fetched::from(self.send(conditional, Body::EMPTY).await?);
            let (fields, received) = (&mut fetched.fields, self.mesh.clock().wall());
            fetched.age = initial_age(fields, requested, received);
            fields.remove(header::AGE);
            if !fields.contains_key(header::DATE) {
                fields.set(header::DATE, http_date(received));
            }
            match held.take().filter(|_| fetched.status == 304) {
                // It is about another version than ours, so the body is needed after all.
                Some(held) if !confirms(fields, &held.fields) => continue,
                Some(held) => {
                    let newer = std::mem::replace(fields, held.fields.clone());
                    fields.update_from(&newer);
                    (fetched.status, fetched.body) = (held.status, Incoming::Same);
                }
                None => {}
            }
            fetched.grant = (!Directives::of(&request.fields).no_store).then_some(grant);
            return Ok(fetched);
        }
    }

    pub async fn send(&self, request: Request, body: Body) -> Result<Response, Failure> {
        if goes_in_a_circle(&request) {
            let text = "the site's origin leads back to the site itself";
            return Ok(Response::text(StatusCode::LOOP_DETECTED, text));
        }
        let (clock, all) = (
            self.mesh.clock(),
            self.balancer.candidates(FIRST_LIST).await,
        );
        let (mut tried, mut failure) = (Vec::new(), Failure::NoInstance);
        let mut replay = Replay::new(
            body,
            all.iter().any(|one| one.leaf.is_some()) || all.len() > 1,
        );
        // Both steps of a sign-in must go to the same origin.
        let dice = match signs_connection_in(&request.fields) {
            true => stable_hash(format!("{:?}", request.client).as_bytes()),
            false => self.mesh.random(),
        };
        while tried.len() < MAX_TRIES
            && let Some(candidate) = self.balancer.pick(&all, &tried, clock.now(), dice)
        {
            let began = clock.now();
            tried.push(Arc::clone(&candidate.address));
            let sent = self
                .try_at(candidate, &request, &mut replay, tried.len() < all.len())
                .await;
            failure = match sent {
                None => break,
                Some(Ok(mut response)) => {
                    self.balancer.note_success(&candidate.address);
                    response.fields.set(notes::UPSTREAM, &candidate.address);
                    notes::set_waited(&mut response.fields, clock.now().since(began));
                    return Ok(response);
                }
                Some(Err(failure)) => failure,
            };
            let is_down = matches!(failure, Failure::OriginRefused | Failure::NoInstance);
            if is_down {
                self.balancer.pass_over(&candidate.address, clock.now());
            }
            if !(is_down || failure == Failure::OriginDown && request.method.is_idempotent()) {
                break;
            }
        }
        Err(failure)
    }

    /// `None` if the body can no longer be sent from its start.
    async fn try_at(
        &self,
        candidate: &Candidate,
        request: &Request,
        replay: &mut Replay,
        has_choice: bool,
    ) -> Option<Result<Response, Failure>> {
        if let Some((to, host)) = candidate.leaf.and_then(|leaf| self.server_nearest_to(leaf)) {
            let (site, from) = (self.rules.site.name.clone(), self.leaf);
            let relay = Relay {
                between: Between { site, from, to },
                address: candidate.address.to_string(),
                request: request.clone(),
            };
            // Boxed, as is all that is rare here, since each request moves its whole future about.
            match Box::pin(call(&self.mesh, &host, relay, replay.again()?)).await {
                Ok((Ok(passed), body)) => {
                    return Some(Ok(passed.into_response(body, request.is_upgrade())));
                }
                Ok((Err(Failure::NotAServer), _)) => {}
                Ok((Err(failure), _)) => return Some(Err(failure)),
                Err(lost) if lost.maybe_handled() && !request.method.is_idempotent() => {
                    return Some(Err(Failure::OriginDown));
                }
                // The instance may well outlive that server.
                Err(_) => {}
            }
        }
        Some(
            self.connect(&candidate.address, request, replay.again()?, has_choice)
                .await,
        )
    }

    /// The live server of our own that is nearest to a leaf, unless that is in this process.
    fn server_nearest_to(&self, leaf: DomainId) -> Option<(DomainId, HostName)> {
        let (view, here) = (self.mesh.view(), self.mesh.host());
        let is_ours = |host: &HostName| view.topology.host(host).is_some_and(|host| !host.partner);
        let live = (self.rules.site.servers())
            .filter_map(|server| Some((server, host_of(&view, here, server)?)))
            .filter(|(_, host)| host == here || view.is_up(host) && is_ours(host));
        let nearest =
            live.min_by_key(|(server, host)| (view.distances.between(leaf, *server), host != here));
        nearest.filter(|(_, host)| host != here)
    }

    /// Sends a request from this host to one origin.
    pub async fn connect(
        &self,
        address: &str,
        request: &Request,
        body: Body,
        has_choice: bool,
    ) -> Result<Response, Failure> {
        let (clock, site) = (self.mesh.clock(), self.rules.site.name.as_str());
        let began = clock.now();
        let failed = |failure, cause: String| {
            if self.balancer.count_failure(address, &cause, clock.now()) {
                tracing::warn!(
                    site,
                    origin = address,
                    "a request to an origin failed: {cause}"
                );
            }
            failure
        };
        let url = self.url(address).await;
        let url = url.map_err(|cause| failed(Failure::NoInstance, cause))?;
        let forwarding = Forwarding {
            site,
            mount: self.mount(),
            url: &url,
            request,
        };
        let client = request.client.address.zip(request.client.port);
        let options = Options {
            timeout: self.rules.timeout(&request.document),
            connect_timeout: if has_choice {
                CONNECT_TIMEOUT_WITH_CHOICE
            } else {
                CONNECT_TIMEOUT
            },
            connection: match signs_connection_in(&request.fields) {
                true => Connection::Own(client.map(SocketAddr::from)),
                false => Connection::Shared,
            },
        };
        let outgoing = forwarding.request(body).ok_or(Failure::OriginDown)?;
        let error = match self.client.send(&url.origin, outgoing, options).await {
            Ok(response) => {
                self.balancer
                    .count_response(address, clock.now().since(began));
                return Ok(forwarding.response(response));
            }
            Err(error) => error,
        };
        let failure = match error {
            OriginError::Upload(_) => return Err(Failure::UploadBroken),
            OriginError::Connect(_) | OriginError::Tls(_) => Failure::OriginRefused,
            OriginError::Timeout(_) => Failure::OriginSlow,
            OriginError::HeadTooLarge => Failure::OriginHeadTooLarge,
            OriginError::Malformed(_) | OriginError::UnaskedUpgrade => Failure::OriginMalformed,
            _ => Failure::OriginDown,
        };
        Err(failed(failure, error.to_string()))
    }

    /// Whoever may register an address chooses where it leads, so a service's is held to `outbound.allow`.
    async fn url(&self, address: &str) -> Result<Cow<'_, BaseUrl>, String> {
        let unusable = || "it is neither HOST:PORT nor an http or https URL".to_owned();
        if !matches!(self.mount().source, Source::Service(_)) {
            return self
                .urls
                .get(address)
                .map(Cow::Borrowed)
                .ok_or_else(unusable);
        }
        let is_endpoint = Address::parse(address).is_ok_and(|it| it.endpoint().is_some());
        let text = match address.contains("://") {
            true => address.to_owned(),
            false => format!("http://{address}"),
        };
        let is_http = |text: &String| {
            ["http:", "https:"].iter().any(|scheme| {
                text.get(..scheme.len())
                    .is_some_and(|start| start.eq_ignore_ascii_case(scheme))
            })
        };
        let url = Some(text).filter(|text| is_endpoint && is_http(text));
        let mut url = url
            .and_then(|text| BaseUrl::parse(&text))
            .ok_or_else(unusable)?;
        let (view, host) = (
            self.mesh.view(),
            url::Host::parse(&url.name).map_err(|_| unusable())?,
        );
        let allowed = view.topology.outbound();
        judge_host(allowed, &host, url.port).map_err(|refusal| refusal.to_string())?;
        if url.name.trim_matches(['[', ']']).parse::<IpAddr>().is_err() {
            let found = Box::pin(worldtree_outbound::resolve(allowed, &url.name, url.port)).await;
            url.origin = (url.origin).at(Socket::Tcp(found.map_err(|error| error.to_string())?));
        }
        Ok(Cow::Owned(url))
    }
}
