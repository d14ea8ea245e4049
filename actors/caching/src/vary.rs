//! Which requests a stored response answers: content codings, `Vary`, the scheme and the host.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use super::Fields;

/// The content codings in which a folder site's files are served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Coding {
    #[default]
    Identity,
    Gzip,
    Brotli,
}

impl Coding {
    /// The coding that a request likes best; among equals, the smallest.
    pub fn preferred(request: &HeaderMap) -> Self {
        let (mut brotli, mut gzip, mut identity, mut other) = (None, None, None, None);
        let lines = request
            .get_all(header::ACCEPT_ENCODING)
            .into_iter()
            .filter_map(|line| line.to_str().ok());
        for member in lines.flat_map(|line| line.split(',')) {
            let (name, parameter) = member.split_once(';').unwrap_or((member, ""));
            let weight = parameter
                .split_once('=')
                .map_or(1.0, |(_, weight)| weight.trim().parse().unwrap_or(0.0_f32));
            let is = |known: &str| name.trim().eq_ignore_ascii_case(known);
            match () {
                () if is("br") => brotli = Some(weight),
                () if is("gzip") || is("x-gzip") => gzip = Some(weight),
                () if is("identity") => identity = Some(weight),
                () if is("*") => other = Some(weight),
                () => {}
            }
        }
        let [brotli, gzip, identity] =
            [brotli, gzip, identity].map(|weight| weight.or(other).unwrap_or(0.0));
        if brotli > 0.0 && brotli >= gzip.max(identity) {
            Self::Brotli
        } else if gzip > 0.0 && gzip >= identity {
            Self::Gzip
        } else {
            Self::Identity
        }
    }

    pub fn token(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Brotli => "br",
        }
    }
}

/// What tells two requests for one document apart.
#[derive(Clone, Copy, Debug)]
pub struct RequestKey<'a> {
    pub fields: &'a HeaderMap,
    pub https: bool,
    /// The name and port that the origin is told. `None` is the site's own name.
    pub host: Option<&'a str>,
}

/// The requests for a document that one of its responses may answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selector {
    Any,
    /// Those that prefer this coding.
    Coding(Coding),
    /// Those with the same scheme and host, and the same values of the fields that `Vary` names.
    Like {
        https: bool,
        #[serde(default)]
        host: Option<String>,
        fields: Vec<Selecting>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selecting {
    name: String,
    /// As the request had it, with its lines joined.
    value: Option<Bytes>,
}

impl Selector {
    /// For a response of a folder site.
    pub fn for_file(request: &Fields, response: &Fields) -> Self {
        if response.contains_key(header::VARY) {
            Self::Coding(Coding::preferred(request))
        } else {
            Self::Any
        }
    }

    /// For a response of an origin server.
    pub fn for_origin(request: RequestKey<'_>, response: &Fields) -> Self {
        let mut names: Vec<String> = response
            .members(header::VARY)
            .map(str::to_ascii_lowercase)
            .collect();
        names.sort();
        names.dedup();
        let selecting = |name: String| Selecting {
            value: joined(request.fields, &name).map(Bytes::from),
            name,
        };
        Self::Like {
            https: request.https,
            host: request.host.map(str::to_owned),
            fields: names.into_iter().map(selecting).collect(),
        }
    }

    pub fn matches(&self, request: RequestKey<'_>) -> bool {
        match self {
            Self::Any => true,
            Self::Coding(coding) => *coding == Coding::preferred(request.fields),
            Self::Like {
                https,
                host,
                fields,
            } => {
                (*https, host.as_deref()) == (request.https, request.host)
                    && fields.iter().all(|field| field.matches(request.fields))
            }
        }
    }

    /// Whether two requests would get the same response, if responses go on varying as this one did.
    pub fn groups(&self, one: &HeaderMap, other: &HeaderMap) -> bool {
        match self {
            Self::Any => true,
            Self::Coding(_) => Coding::preferred(one) == Coding::preferred(other),
            Self::Like { fields, .. } => fields
                .iter()
                .all(|field| joined(one, &field.name) == joined(other, &field.name)),
        }
    }

    /// The fields, the scheme and the host of a request that this selector matches.
    pub fn example(&self) -> (Fields, bool, Option<&str>) {
        match self {
            Self::Any => (Fields::default(), false, None),
            Self::Coding(coding) => {
                let fields = Fields::of([("accept-encoding", coding.token())]);
                (fields, false, None)
            }
            Self::Like {
                https,
                host,
                fields,
            } => {
                let given =
                    (fields.iter()).filter_map(|one| Some((&one.name, one.value.as_ref()?)));
                (Fields::of(given), *https, host.as_deref())
            }
        }
    }
}

impl Selecting {
    fn matches(&self, request: &HeaderMap) -> bool {
        let mut lines = request.get_all(self.name.as_str()).into_iter();
        match (&self.value, lines.next(), lines.next()) {
            (None, first, _) => first.is_none(),
            (Some(stored), Some(line), None) if line.as_bytes() == stored => true,
            (Some(stored), ..) => joined(request, &self.name)
                .is_some_and(|value| normal(&self.name, &value) == normal(&self.name, stored)),
        }
    }
}

/// CGI, WSGI and PHP take `A_B` for `A-B`, so a request with the one is not like a request with neither.
fn joined(request: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let mut lines = Vec::from_iter(request.get_all(name).iter().map(HeaderValue::as_bytes));
    for (other, value) in request {
        let other = other.as_str();
        if other != name && other.contains('_') && other.replace('_', "-") == name {
            lines.extend([other.as_bytes(), value.as_bytes()]);
        }
    }
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}

/// A field's members without the differences that carry no meaning (RFC 9111, section 4.1).
fn normal(name: &str, value: &[u8]) -> Vec<Vec<u8>> {
    let text = std::str::from_utf8(value)
        .ok()
        .filter(|_| !matches!(name, "cookie" | "authorization" | "user-agent"));
    let Some(text) = text else {
        return vec![value.to_vec()];
    };
    let mut members: Vec<Vec<u8>> = super::fields::split_list(text)
        .map(|member| member.as_bytes().to_vec())
        .collect();
    if matches!(
        name,
        "accept-encoding" | "accept-language" | "accept-charset"
    ) {
        for member in &mut members {
            member.make_ascii_lowercase();
            member.retain(|byte| !byte.is_ascii_whitespace());
        }
        members.sort();
    }
    members
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_decide_the_coding() {
        let preferred = |field| Coding::preferred(&Fields::of([("accept-encoding", field)]));
        assert_eq!(preferred("gzip, deflate, br, zstd"), Coding::Brotli);
        assert_eq!(preferred("br;q=0.5, GZIP"), Coding::Gzip);
        assert_eq!(preferred("*, br; q=0"), Coding::Gzip);
        assert_eq!(preferred("gzip;q=0.1, identity"), Coding::Identity);
        assert_eq!(preferred(""), Coding::Identity);
    }

    #[test]
    fn a_response_answers_only_requests_like_its_own() {
        let request = Fields::of([("accept-language", "en, de"), ("cookie", "a=1, 2")]);
        let key = RequestKey {
            fields: &request,
            https: false,
            host: Some("example.org:8080"),
        };
        let selector =
            Selector::for_origin(key, &Fields::of([("vary", "Accept-Language, Cookie, Foo")]));
        let matches = |fields: &[(&str, &str)]| {
            let fields = &Fields::of(fields.iter().copied());
            selector.matches(RequestKey { fields, ..key })
        };
        assert!(matches(&[
            ("accept-language", "DE"),
            ("accept-language", "en"),
            ("cookie", "a=1, 2"),
            ("bar", "1")
        ]));
        assert!(!matches(&[
            ("accept-language", "en, de"),
            ("cookie", "a=1,2")
        ]));
        assert!(!matches(&[
            ("accept-language", "en, de"),
            ("cookie", "a=1, 2"),
            ("foo", "")
        ]));
        assert!(!selector.matches(RequestKey { https: true, ..key }));
        assert!(!selector.matches(RequestKey { host: None, ..key }));
        let (fields, https, host) = &selector.example();
        assert!(selector.matches(RequestKey {
            fields,
            https: *https,
            host: *host
        }));
    }
}
