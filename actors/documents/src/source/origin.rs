//! An existing web server behind a primary: what it is told, and what is made of its responses.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use worldtree_caching::{
    Directives, Fields, confirms, http_date, initial_age, signs_connection_in, validators,
};
use worldtree_mesh::Clock;
use worldtree_outbound::origins::{Connection, Options, OriginError};

use super::{BaseUrl, OriginClient};
use crate::body::Body;
use crate::copy::{Fetched, Grant, Incoming, StoredCopy};
use crate::message::{Failure, Request, Response};
use crate::outcome::{Forward, Outcome};

/// How long an origin may be silent once it has the request, as nginx has it.
const SILENCE: Duration = Duration::from_secs(60);
const VIA: &str = "1.1 worldtree";
/// A request that has passed this many primaries is going round in a circle.
const MAX_PRIMARIES_PASSED: usize = 4;
/// Fields in which a proxy speaks for the client. An origin believes them, so a client must not set them.
const FORWARDING: [&str; 6] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-real-ip",
];

pub(crate) struct Origin {
    site: String,
    /// `None` if the topology's URL is one that no client can use.
    url: Option<BaseUrl>,
    client: Arc<dyn OriginClient>,
    clock: Clock,
}

impl Origin {
    pub fn new(site: &str, url: &str, client: Arc<dyn OriginClient>, clock: Clock) -> Self {
        Self {
            site: site.to_owned(),
            url: BaseUrl::parse(url),
            client,
            clock,
        }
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
            let requested = self.clock.wall();
            let mut fetched = Fetched::from(self.send(conditional, Body::EMPTY).await?);
            let (fields, received) = (&mut fetched.fields, self.clock.wall());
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

    pub async fn send(&self, mut request: Request, body: Body) -> Result<Response, Failure> {
        let passed = request
            .fields
            .members(header::VIA)
            .filter(|hop| *hop == VIA);
        if passed.count() >= MAX_PRIMARIES_PASSED {
            let text = "the site's origin leads back to the site itself";
            return Ok(Response::text(StatusCode::LOOP_DETECTED, text));
        }
        let url = self.url.as_ref().ok_or(Failure::OriginDown)?;
        let client = request.client;
        let connection = match signs_connection_in(&request.fields) {
            true => Connection::Own(client.address.zip(client.port).map(SocketAddr::from)),
            false => Connection::Shared,
        };
        let (mut outgoing, is_upgrade) = (http::Request::new(body), request.is_upgrade());
        *outgoing.method_mut() = request.method.clone();
        *outgoing.uri_mut() = url.target(&request.document).ok_or(Failure::OriginDown)?;
        *outgoing.headers_mut() = self.told(url, &mut request).0;
        let options = Options {
            timeout: SILENCE,
            connection,
        };
        let sent = self.client.send(&url.origin, outgoing, options).await;
        let (head, body) = sent
            .map_err(|error| self.failure(url, &error))?
            .into_parts();
        let mut fields = Fields(head.headers);
        let body = match head.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Body::EMPTY,
            _ if request.method == Method::HEAD => {
                let length = fields.text(header::CONTENT_LENGTH);
                Body::withheld(length.and_then(|length| length.parse().ok()))
            }
            _ => body,
        };
        fields.prepare_to_forward(is_upgrade && head.status == StatusCode::SWITCHING_PROTOCOLS);
        fields.remove(header::CONTENT_LENGTH);
        let location = fields.text(header::LOCATION);
        if let Some(path) = location.and_then(|location| self.own_path(url, &request, location)) {
            fields.set(header::LOCATION, path);
        }
        Ok(Response {
            status: head.status,
            fields,
            body,
            outcome: Outcome::passed(Forward::Bypass, None),
        })
    }

    fn failure(&self, url: &BaseUrl, error: &OriginError) -> Failure {
        let failure = match error {
            OriginError::Upload(_) => return Failure::UploadBroken,
            OriginError::Timeout(_) => Failure::OriginSlow,
            OriginError::HeadTooLarge => Failure::OriginHeadTooLarge,
            OriginError::Malformed(_) | OriginError::UnaskedUpgrade => Failure::OriginMalformed,
            _ => Failure::OriginDown,
        };
        tracing::warn!(site = self.site, origin = %url.origin, "a request to the origin failed: {error}");
        failure
    }

    /// Takes the request's fields, and adds what the origin is told about the client.
    fn told(&self, url: &BaseUrl, request: &mut Request) -> Fields {
        let mut fields = std::mem::take(&mut request.fields);
        for name in FORWARDING.into_iter().chain(["host", "content-length"]) {
            fields.remove(name);
        }
        let host = request.host.as_deref().unwrap_or(&self.site);
        // An origin that is named by its address has no name of its own for its virtual hosts to go by.
        if url.name == "localhost" || url.name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            fields.set(header::HOST, host);
        }
        // A server's own name is no part of the cache key, so it must not shape a response that may be stored.
        let used = request
            .server_name
            .as_deref()
            .filter(|_| !request.is_read());
        let scheme = if request.client.https {
            "https"
        } else {
            "http"
        };
        let mut tell = |name, value: &str| fields.set(HeaderName::from_static(name), value);
        tell("x-forwarded-host", used.unwrap_or(host));
        tell("x-forwarded-proto", scheme);
        if let Some(address) = request.client.address {
            tell("x-forwarded-for", &address.to_string());
        }
        fields.append(header::VIA, HeaderValue::from_static(VIA));
        fields
    }

    /// The path of a redirect to the origin's own port, which clients cannot reach. Servers build such a URL from
    /// their own address, or, as nginx does, from the name that they were asked for.
    fn own_path(&self, url: &BaseUrl, request: &Request, location: &str) -> Option<String> {
        let (scheme, rest) = location.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find('/')?);
        let (authority, https) = (authority.parse::<Authority>().ok()?, url.https);
        let port = authority.port_u16().unwrap_or(if https { 443 } else { 80 });
        let asked = request.host.as_deref().unwrap_or(&self.site);
        let is = |name: &str| authority.host().eq_ignore_ascii_case(name);
        // The site's name with the usual port is where clients are meant to go, as from HTTP to HTTPS.
        let is_origin = is(&url.name)
            || asked
                .parse::<Authority>()
                .is_ok_and(|asked| is(asked.host()))
                && (authority.port().is_some() || !https);
        let is_same_port =
            port == url.port && scheme.eq_ignore_ascii_case(if https { "https" } else { "http" });
        let path = path.strip_prefix(&url.path)?;
        // Browsers take `//` and `/\` for the start of another host's name.
        let is_path = path.starts_with('/') && !path[1..].starts_with(['/', '\\']);
        (is_origin && is_same_port && is_path).then(|| path.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use worldtree_outbound::origins::Origins;

    use super::*;

    fn origin(url: &str) -> Origin {
        Origin::new(
            "site.test",
            url,
            Arc::new(Origins::default()),
            Clock::system(),
        )
    }

    #[test]
    fn only_a_redirect_to_the_origins_own_port_is_made_relative() {
        let table = "
            http://10.0.0.5:8000      http://10.0.0.5:8000/a?b       /a?b
            http://10.0.0.5:8000      http://Alias.test:8000/docs/   /docs/
            http://10.0.0.5           http://alias.test/docs/        /docs/
            http://10.0.0.5:8000/app  http://10.0.0.5:8000/app/a     /a
            http://10.0.0.5:8000/app  http://10.0.0.5:8000/apple     -
            http://10.0.0.5:8000      http://alias.test:7480/a       -
            http://10.0.0.5:8000      http://other.test:8000/a       -
            http://10.0.0.5           https://alias.test/a           -
            https://10.0.0.5          https://alias.test/a           -
            http://10.0.0.5:8000      http://10.0.0.5:8000//other/a  -";
        let mut request = Request::new(Method::GET, "/", Fields::default());
        request.host = Some("alias.test:7480".into());
        for row in table.trim().lines() {
            let cells = Vec::from_iter(row.split_whitespace());
            let origin = origin(cells[0]);
            let path = origin.own_path(origin.url.as_ref().unwrap(), &request, cells[1]);
            assert_eq!(path.as_deref().unwrap_or("-"), cells[2], "{row}");
        }
    }

    #[test]
    fn the_origin_is_told_the_clients_host_unless_that_names_one_server() {
        let table = "
            http://10.0.0.5     GET   alias.test:81  -             alias.test:81  alias.test:81
            http://app.example  GET   alias.test:81  -             -              alias.test:81
            http://localhost    GET   -              a.site.test   site.test      site.test
            http://[::1]        POST  -              a.site.test   site.test      a.site.test";
        for row in table.trim().lines() {
            let cells = Vec::from_iter(row.split_whitespace());
            let given = |index: usize| (cells[index] != "-").then(|| cells[index].into());
            let forged = Fields::of([("host", "forged"), ("x-forwarded-host", "forged")]);
            let mut request = Request::new(cells[1].parse().unwrap(), "/", forged);
            (request.host, request.server_name) = (given(2), given(3));
            let origin = origin(cells[0]);
            let told = origin.told(origin.url.as_ref().unwrap(), &mut request);
            let told = ["host", "x-forwarded-host"].map(|name| told.text(name).unwrap_or("-"));
            assert_eq!(told, cells[4..], "{row}");
        }
    }
}
