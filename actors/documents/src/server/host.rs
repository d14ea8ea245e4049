//! The name and port that a client used, in the one spelling that origins are told and that copies are kept under.

use std::borrow::Cow;

use http::header;
use http::request::Parts;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`Host` must be a name, with or without a port")]
pub(super) struct BadHost;

/// In lower case, without a final dot, and without the scheme's usual port. Empty if the client named none.
pub(super) fn used(head: &Parts, https: bool) -> Result<Cow<'_, str>, BadHost> {
    let text = match (head.uri.authority(), head.headers.get(header::HOST)) {
        (Some(authority), _) => authority.as_str(),
        (None, Some(field)) => field.to_str().map_err(|_| BadHost)?,
        (None, None) => "",
    };
    let (name, port) = split(text);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    let is_name = match name
        .strip_prefix('[')
        .and_then(|name| name.strip_suffix(']'))
    {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.bytes().all(allowed),
    };
    if !is_name || !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(BadHost);
    }
    let number = (!port.is_empty()).then(|| port.parse::<u16>());
    let number = number.transpose().map_err(|_| BadHost)?;
    let number = number.filter(|number| *number != if https { 443 } else { 80 });
    let name = name.trim_end_matches('.');
    let is_plain = !name.bytes().any(|byte| byte.is_ascii_uppercase());
    Ok(match number {
        None if is_plain => name.into(),
        None => name.to_ascii_lowercase().into(),
        Some(_)
            if is_plain && name.len() + 1 + port.len() == text.len() && !port.starts_with('0') =>
        {
            text.into()
        }
        Some(number) => format!("{}:{number}", name.to_ascii_lowercase()).into(),
    })
}

/// The path and the query.
pub(super) fn target(head: &Parts) -> &str {
    (head.uri.path_and_query()).map_or("", |target| target.as_str())
}

/// The name, and the port if there is one.
pub(super) fn split(host: &str) -> (&str, &str) {
    let parts = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'));
    parts.unwrap_or((host, ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_host_are_one_and_nothing_else_passes() {
        let read = |host: &str, https| {
            let request = http::Request::get("/").header("host", host).body(());
            used(&request.unwrap().into_parts().0, https).map(String::from)
        };
        for (host, https, normal) in [
            ("Site.Test.:080", false, "site.test"),
            ("site.test:", false, "site.test"),
            ("site.test:80", true, "site.test:80"),
            ("site.test.:0443", false, "site.test:443"),
            ("[::1]", false, "[::1]"),
            ("[::1]:7480", false, "[::1]:7480"),
        ] {
            assert_eq!(read(host, https).unwrap(), normal);
        }
        for host in ["a:80@b", "a:1:2", "a:65536", "a:+1", "a/b", "[a]", "a:1<b>"] {
            assert_eq!(read(host, false), Err(BadHost), "{host}");
        }
    }
}
