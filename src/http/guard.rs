//! Decides whether a request gets into the API at all.

use std::borrow::Cow;
use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::{StatusCode, header};
use arc_swap::ArcSwap;
use ipnet::IpNet;
use worldtree_topology::{Listener, Topology};

use super::{Problem, forwarded, origin};
use crate::security::Access;
use crate::security::tokens::{self, Keyring};

/// Shared by all HTTP workers. It lets nobody in until it has been given rules.
#[derive(Clone, Default)]
pub(crate) struct Guard(Arc<ArcSwap<Rules>>);

/// Who gets in.
#[derive(Clone)]
pub(crate) enum Gate {
    /// Everyone but web pages.
    Open,
    Tokens(Arc<Keyring>),
}

impl Default for Gate {
    fn default() -> Gate {
        Gate::Tokens(Arc::default())
    }
}

#[derive(Default)]
struct Rules {
    gate: Gate,
    names: HashSet<String>,
    proxies: Vec<IpNet>,
}

impl Guard {
    /// Replaces the rules, from the next request on. `own` is this process's API listener.
    pub(crate) fn set(&self, gate: Gate, topology: &Topology, own: Option<&Listener>) {
        let listeners = topology
            .hosts()
            .filter(|host| !host.partner)
            .filter_map(|host| host.api.as_ref())
            .chain(own);
        let advertised =
            listeners.map(|api| api.advertised_host().trim_end_matches('.').to_owned());
        let security = topology.security();
        let names = advertised
            .chain(security.allowed_hosts.iter().cloned())
            .collect();
        self.0.store(Arc::new(Rules {
            gate,
            names,
            proxies: security.trusted_proxies.clone(),
        }));
    }

    pub(crate) fn admit(&self, request: &HttpRequest) -> Result<Access, Problem> {
        let rules = self.0.load();
        match &rules.gate {
            Gate::Open => refuse_web_pages(request, &rules.names).map(|()| Access::Open),
            Gate::Tokens(keyring) => authenticate(request, keyring),
        }
    }

    /// The client's address, as far as trusted proxies vouch for it.
    pub(crate) fn client_ip(&self, request: &HttpRequest) -> Option<IpAddr> {
        Some(forwarded::client(
            request.peer_addr()?.ip(),
            |name| request.headers().get_all(name).map(|line| line.as_bytes()),
            &self.0.load().proxies,
        ))
    }
}

pub(crate) fn refuse_web_pages(
    request: &HttpRequest,
    names: &HashSet<String>,
) -> Result<(), Problem> {
    let values = |name| {
        request
            .headers()
            .get_all(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    if !values(header::HOST).all(|host| origin::is_own_host(host, |name| names.contains(name))) {
        let detail = "an API without tokens does not answer to the name in `Host`; add it to `security.allowed_hosts`";
        return Err(Problem::new(StatusCode::FORBIDDEN, "foreign_host", detail));
    }
    let (host, secure) = (values(header::HOST).next(), request.app_config().secure());
    if !values(header::ORIGIN)
        .all(|page| host.is_some_and(|host| origin::is_own_origin(page, host, secure)))
    {
        let detail = "an API without tokens refuses requests from the pages of another `Origin`";
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "foreign_origin",
            detail,
        ));
    }
    Ok(())
}

/// Whether a path belongs to Consul's API.
pub(crate) fn is_consuls(path: &str) -> bool {
    path.starts_with("/v1/")
}

/// Consul's clients have two more ways to send a token, which count on its routes alone.
fn secret_of(request: &HttpRequest) -> Option<Cow<'_, [u8]>> {
    let header = |name| request.headers().get(name).map(|value| value.as_bytes());
    let credentials = header("authorization").and_then(|value| value.split_at_checked(7));
    let bearer = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
        .map(|(_, secret)| secret);
    if bearer.is_some() || !is_consuls(request.path()) {
        return bearer.map(Cow::Borrowed);
    }
    header("x-consul-token").map(Cow::Borrowed).or_else(|| {
        let mut parameters = form_urlencoded::parse(request.query_string().as_bytes());
        parameters
            .find(|(name, _)| name == "token")
            .map(|(_, secret)| Cow::Owned(secret.as_bytes().to_vec()))
    })
}

fn authenticate(request: &HttpRequest, keyring: &Keyring) -> Result<Access, Problem> {
    let refuse = |code, detail: &str| Problem::new(StatusCode::UNAUTHORIZED, code, detail);
    let Some(secret) = secret_of(request) else {
        let detail = "this API needs a token: send `Authorization: Bearer TOKEN`, or give a command --token or WORLDTREE_TOKEN";
        return Err(refuse("token_required", detail));
    };
    let Some(token) = keyring.find(secret.trim_ascii()) else {
        return Err(refuse(
            "invalid_token",
            "this host does not know the token: it is mistyped or revoked, or was made only a moment ago",
        ));
    };
    if let Some(expired) = token.expires.filter(|&expires| expires <= tokens::now()) {
        let expired = tokens::timestamp(expired);
        return Err(refuse(
            "invalid_token",
            &format!("the token expired at {expired}; make another with `worldtree token create`"),
        ));
    }
    Ok(Access::Token(token.clone()))
}
