//! What ties a request to one user, and the reasons for which a response is not shared with others.

use http::header::{self, HeaderMap};

/// The fields of a request by which an origin may know the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub authorization: bool,
    pub cookie: bool,
}

impl Credentials {
    pub const NONE: Self = Self {
        authorization: false,
        cookie: false,
    };
    pub const ALL: Self = Self {
        authorization: true,
        cookie: true,
    };

    pub fn of(request: &HeaderMap) -> Self {
        Self {
            authorization: request.contains_key(header::AUTHORIZATION),
            cookie: request.contains_key(header::COOKIE),
        }
    }
}

/// Whether a request may sign its connection in, so that the origin takes later requests on it for the same user's.
///
/// NTLM and Negotiate (RFC 4559) do. No field says so, so a scheme counts unless it is known to sign one request alone.
pub fn signs_connection_in(request: &HeaderMap) -> bool {
    const PER_REQUEST: [&str; 6] = [
        "basic",
        "bearer",
        "digest",
        "dpop",
        "token",
        "aws4-hmac-sha256",
    ];
    request.get_all(header::AUTHORIZATION).iter().any(|line| {
        let scheme = line.as_bytes().split(|byte| *byte == b' ').next();
        let is = |known: &&str| scheme.is_some_and(|it| it.eq_ignore_ascii_case(known.as_bytes()));
        !PER_REQUEST.iter().any(is)
    })
}

/// Why a response was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unstored {
    /// By the site's `cache`.
    Off,
    /// By the request or the response.
    NoStore,
    Private,
    Status,
    /// It has `Vary: *`.
    Vary,
    NoLifetime,
    SetCookie,
    Authorization,
    Cookie,
    /// The primary, or the document's policy, lets this secondary keep no copy.
    Policy,
}

impl Unstored {
    /// As the `detail` of `Cache-Status`.
    pub fn token(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::Status => "status",
            Self::Vary => "vary",
            Self::NoLifetime => "no-lifetime",
            Self::SetCookie => "set-cookie",
            Self::Authorization => "authorization",
            Self::Cookie => "cookie",
            Self::Policy => "policy",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Fields;

    #[test]
    fn a_scheme_signs_the_connection_in_unless_it_is_known_not_to() {
        let signs = |lines: &[&str]| {
            signs_connection_in(&Fields::of(
                lines.iter().map(|line| ("authorization", line)),
            ))
        };
        for line in [
            "NTLM TlRM",
            "negotiate YII",
            "Kerberos x",
            "Nego2\tx",
            "NTLM",
            "Basics x",
        ] {
            assert!(signs(&[line]) && signs(&["Basic x", line]), "{line}");
        }
        assert!(!signs(&[]) && !signs(&["BASIC eA=="]) && !signs(&["Bearer NTLM"]));
    }
}
