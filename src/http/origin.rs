//! Keeps web pages from driving an API that has no tokens.
//!
//! A page on another site gives itself away by `Origin`. One that has pointed its own
//! name at this machine (DNS rebinding) gives itself away by `Host`.

use std::net::IpAddr;

/// Whether a `Host` header is `localhost`, an IP address, or a name that `known` accepts in lower case.
pub(super) fn is_own_host(header: &str, known: impl Fn(&str) -> bool) -> bool {
    let name = split_port(header).0;
    if let Some(inner) = name
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        return inner.parse::<IpAddr>().is_ok();
    }
    let name = name.strip_suffix('.').unwrap_or(name);
    name.parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || known(&name.to_ascii_lowercase())
}

/// Whether a page at `origin` was served by the API at `host`.
///
/// A plain listener also accepts its `https` origin, since a proxy in front may speak TLS for it.
pub(super) fn is_own_origin(origin: &str, host: &str, secure: bool) -> bool {
    let (authority, default_port) = match origin.split_once("://") {
        Some(("https", authority)) => (authority, 443),
        Some(("http", authority)) if !secure => (authority, 80),
        _ => return false,
    };
    let (theirs, ours) = (split_port(authority), split_port(host));
    theirs.0.eq_ignore_ascii_case(ours.0)
        && theirs.1.unwrap_or(default_port) == ours.1.unwrap_or(default_port)
}

fn split_port(authority: &str) -> (&str, Option<u16>) {
    let split = authority
        .rsplit_once(':')
        .and_then(|(name, port)| Some((name, Some(port.parse().ok()?))));
    split.unwrap_or((authority, None))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts() {
        let own = |header| is_own_host(header, |name| name == "tree.example.org");
        for header in [
            "localhost",
            "LocalHost.:7400",
            "127.0.0.1:7400",
            "[::1]",
            "[::1]:7400",
            "Tree.Example.org:80",
        ] {
            assert!(own(header), "{header}");
        }
        for header in [
            "",
            "example.org",
            "localhost.example.org",
            "127.0.0.1.example.org",
            "localhost:80@example.org",
            "[example.org]",
        ] {
            assert!(!own(header), "{header}");
        }
    }

    #[test]
    fn origins() {
        assert!(is_own_origin(
            "http://localhost:7400",
            "LOCALHOST:7400",
            false
        ));
        assert!(is_own_origin(
            "https://tree.example.org",
            "tree.example.org:443",
            false
        ));
        assert!(!is_own_origin(
            "http://localhost:7400",
            "localhost:7400",
            true
        ));
        for origin in [
            "null",
            "",
            "http://localhost",
            "http://localhost:7480",
            "http://127.0.0.1:7400",
            "ftp://localhost:7400",
        ] {
            assert!(!is_own_origin(origin, "localhost:7400", false), "{origin}");
        }
    }
}
