//! Which requests a stored response answers: content codings, `Vary`, and the scheme.

use actix_web::http::header::{self, HeaderMap, HeaderValue};
use bytes::Bytes;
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

    pub(crate) fn token(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Brotli => "br",
        }
    }
}

/// The requests for a document that one of its responses may answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Selector {
    Any,
    /// Those that prefer this coding.
    Coding(Coding),
    /// Those with the same scheme, and the same values of the fields that `Vary` names.
    Like {
        https: bool,
        fields: Vec<Selecting>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Selecting {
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
    pub fn for_origin(request: &Fields, https: bool, response: &Fields) -> Self {
        let mut names: Vec<String> = response
            .members(header::VARY)
            .map(str::to_ascii_lowercase)
            .collect();
        names.sort();
        names.dedup();
        let selecting = |name: String| Selecting {
            value: joined(request, &name).map(Bytes::from),
            name,
        };
        Self::Like {
            https,
            fields: names.into_iter().map(selecting).collect(),
        }
    }

    pub fn matches(&self, request: &HeaderMap, is_https: bool) -> bool {
        match self {
            Self::Any => true,
            Self::Coding(coding) => *coding == Coding::preferred(request),
            Self::Like { https, fields } => {
                *https == is_https && fields.iter().all(|field| field.matches(request))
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

    /// The fields and the scheme of a request that this selector matches.
    pub fn example(&self) -> (Fields, bool) {
        match self {
            Self::Any => (Fields::default(), false),
            Self::Coding(coding) => (Fields::of([("accept-encoding", coding.token())]), false),
            Self::Like { https, fields } => (
                Fields::of(
                    fields
                        .iter()
                        .filter_map(|field| Some((&field.name, field.value.as_ref()?))),
                ),
                *https,
            ),
        }
    }
}

impl Selecting {
    fn matches(&self, request: &HeaderMap) -> bool {
        let lines: &[HeaderValue] = request.get_all(self.name.as_str()).as_slice();
        match (&self.value, lines) {
            (None, lines) => lines.is_empty(),
            (Some(stored), [line]) if line.as_bytes() == stored => true,
            (Some(stored), _) => joined(request, &self.name)
                .is_some_and(|value| normal(&self.name, &value) == normal(&self.name, stored)),
        }
    }
}

fn joined(request: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let lines: Vec<&[u8]> = request.get_all(name).map(HeaderValue::as_bytes).collect();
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
        let selector = Selector::for_origin(
            &request,
            false,
            &Fields::of([("vary", "Accept-Language, Cookie, Foo")]),
        );
        let matches =
            |fields: &[(&str, &str)]| selector.matches(&Fields::of(fields.iter().copied()), false);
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
        assert!(!selector.matches(&request, true));
        assert!(selector.matches(&selector.example().0, false));
    }
}
