//! What an origin is told of a request, and what is made of its response.

use std::net::IpAddr;

use http::uri::Authority;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use worldtree_caching::Fields;
use worldtree_topology::Source;

use super::BaseUrl;
use crate::body::Body;
use crate::message::{Request, Response, notes};
use crate::naming::path_of;
use crate::outcome::{Forward, Outcome};
use crate::rules::Mount;

const VIA: &str = "1.1 worldtree";
/// A request that has passed this many primaries is going round in a circle.
const MAX_PRIMARIES_PASSED: usize = 4;
/// Fields in which a proxy speaks for the client. An origin believes them, so a client must not set them.
const FORWARDING: [&str; 7] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-real-ip",
];

pub(super) fn goes_in_a_circle(request: &Request) -> bool {
    let passed = request
        .fields
        .members(header::VIA)
        .filter(|hop| *hop == VIA);
    passed.count() >= MAX_PRIMARIES_PASSED
}

/// CGI, WSGI and PHP take `X_Real_IP` for `X-Real-IP`.
fn is_disguised(name: &str) -> bool {
    let mut ours =
        FORWARDING
            .into_iter()
            .chain(["x-request-id", "content-length", "transfer-encoding"]);
    name.contains('_') && ours.any(|ours| name.replace('_', "-") == ours)
}

/// One request to one origin.
pub(super) struct Forwarding<'a> {
    pub site: &'a str,
    pub mount: &'a Mount,
    pub url: &'a BaseUrl,
    pub request: &'a Request,
}

impl Forwarding<'_> {
    pub fn request(&self, body: Body) -> Option<http::Request<Body>> {
        let mut outgoing = http::Request::new(body);
        *outgoing.method_mut() = self.request.method.clone();
        *outgoing.uri_mut() =
            (self.url).target(&self.mount.inner(path_of(&self.request.document)))?;
        *outgoing.headers_mut() = self.told().0;
        Some(outgoing)
    }

    pub fn response(&self, response: http::Response<Body>) -> Response {
        let (head, body) = response.into_parts();
        let mut fields = Fields(head.headers);
        let body = match head.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Body::EMPTY,
            _ if self.request.method == Method::HEAD => {
                let length = fields.text(header::CONTENT_LENGTH);
                Body::withheld(length.and_then(|length| length.parse().ok()))
            }
            _ => body,
        };
        fields.prepare_to_forward(
            self.request.is_upgrade() && head.status == StatusCode::SWITCHING_PROTOCOLS,
        );
        fields.remove(header::CONTENT_LENGTH);
        notes::take(&mut fields);
        if let Some(path) = fields
            .text(header::LOCATION)
            .and_then(|location| self.own_path(location))
        {
            fields.set(header::LOCATION, path);
        }
        Response {
            status: head.status,
            fields,
            body,
            outcome: Outcome::passed(Forward::Bypass, None),
        }
    }

    /// The request's fields, with what the origin is told about the client.
    fn told(&self) -> Fields {
        let Self { url, request, .. } = self;
        let mut fields = request.fields.clone();
        fields.remove_where(|name| {
            FORWARDING.contains(&name)
                || matches!(name, "host" | "content-length")
                || is_disguised(name)
        });
        let host = request.host.as_deref().unwrap_or(self.site);
        // An origin that is named by its address, or is one of a service's, has no name of its own to go by.
        if matches!(self.mount.source, Source::Service(_))
            || url.name == "localhost"
            || url.name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        {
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
        if !self.mount.strip.is_empty() {
            tell("x-forwarded-prefix", &self.mount.strip);
        }
        if let Some(address) = request.client.address {
            tell("x-forwarded-for", &address.to_string());
        }
        fields.append(header::VIA, HeaderValue::from_static(VIA));
        fields
    }

    /// The path of a redirect to the origin's own port, which clients cannot reach. Servers build such a URL from
    /// their own address, or, as nginx does, from the name that they were asked for.
    fn own_path(&self, location: &str) -> Option<String> {
        let Self { url, request, .. } = self;
        let (scheme, rest) = location.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find('/')?);
        let (authority, https) = (authority.parse::<Authority>().ok()?, url.https);
        let port = authority.port_u16().unwrap_or(if https { 443 } else { 80 });
        let asked = request.host.as_deref().unwrap_or(self.site);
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
        (is_origin && is_same_port && is_path).then(|| format!("{}{path}", self.mount.strip))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn forwarding<T>(url: &str, request: &Request, ask: impl Fn(Forwarding<'_>) -> T) -> T {
        ask(Forwarding {
            site: "site.test",
            mount: &Mount::new(String::new(), &Source::Origins(vec![url.into()]), ""),
            url: &BaseUrl::parse(url).unwrap(),
            request,
        })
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
            let path = forwarding(cells[0], &request, |it| it.own_path(cells[1]));
            assert_eq!(path.as_deref().unwrap_or("-"), cells[2], "{row}");
        }
    }

    #[test]
    fn an_underscore_does_not_let_a_client_speak_for_the_proxy() {
        let fields = Fields::of([
            ("x_forwarded_for", "a"),
            ("x-real_ip", "a"),
            ("x_request_id", "a"),
            ("api_key", "a"),
        ]);
        let request = Request::new(Method::GET, "/", fields);
        let told = forwarding("http://10.0.0.5", &request, |it| it.told());
        assert_eq!(
            Vec::from_iter(told.keys().filter(|name| name.as_str().contains('_'))),
            ["api_key"]
        );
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
            let told = forwarding(cells[0], &request, |it| it.told());
            let told = ["host", "x-forwarded-host"].map(|name| told.text(name).unwrap_or("-"));
            assert_eq!(told, cells[4..], "{row}");
        }
    }
}
