//! URI references as RFC 3986 defines them. Unlike a browser's rules, these leave text as it is.

/// The five components of a reference.
#[derive(Clone, Copy)]
struct Parts<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: &'a str,
    query: Option<&'a str>,
    fragment: Option<&'a str>,
}

fn cut(text: &str, mark: char) -> (&str, Option<&str>) {
    text.split_once(mark)
        .map_or((text, None), |(before, after)| (before, Some(after)))
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.'))
}

impl<'a> Parts<'a> {
    fn of(text: &'a str) -> Self {
        let (text, fragment) = cut(text, '#');
        let (text, query) = cut(text, '?');
        let (scheme, text) = match text.split_once(':') {
            Some((scheme, rest)) if is_scheme(scheme) => (Some(scheme), rest),
            _ => (None, text),
        };
        let (authority, path) = match text.strip_prefix("//") {
            Some(rest) => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                (Some(authority), path)
            }
            None => (None, text),
        };
        Self {
            scheme,
            authority,
            path,
            query,
            fragment,
        }
    }

    fn join(self) -> String {
        let marked = |before: &'static str, part: Option<&'a str>, after: &'static str| {
            part.map_or([""; 3], |part| [before, part, after])
        };
        [
            marked("", self.scheme, ":"),
            marked("//", self.authority, ""),
            marked("", Some(self.path), ""),
            marked("?", self.query, ""),
            marked("#", self.fragment, ""),
        ]
        .as_flattened()
        .concat()
    }
}

/// Whether the reference has a scheme.
pub fn is_absolute(reference: &str) -> bool {
    Parts::of(reference).scheme.is_some()
}

/// Whether a relative reference can be resolved against this: absolute, with a path from a root.
pub fn is_base(uri: &str) -> bool {
    let parts = Parts::of(uri);
    parts.scheme.is_some() && (parts.authority.is_some() || parts.path.contains('/'))
}

/// Whether the text could be a reference once the characters that URIs lack are escaped.
pub fn is_valid(reference: &str) -> bool {
    let parts = Parts::of(reference);
    let escaped = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let first_segment = parts.path.split('/').next().unwrap_or("");
    reference.split('%').skip(1).all(escaped)
        && !parts
            .fragment
            .is_some_and(|fragment| fragment.contains('#'))
        && (parts.scheme.is_some() || !first_segment.contains(':'))
}

/// Resolves `reference` against `base`. An absolute reference is returned unchanged.
pub fn resolve(reference: &str, base: &str) -> String {
    let (relative, base) = (Parts::of(reference), Parts::of(base));
    if relative.scheme.is_some() {
        return reference.to_owned();
    }
    let own_root = relative.authority.is_some() || relative.path.starts_with('/');
    let (path, query) = if own_root {
        (remove_dots(relative.path), relative.query)
    } else if relative.path.is_empty() {
        (base.path.to_owned(), relative.query.or(base.query))
    } else {
        let folder = match base.path.rfind('/') {
            Some(slash) => &base.path[..=slash],
            None if base.authority.is_some() => "/",
            None => "",
        };
        (
            remove_dots(&format!("{folder}{}", relative.path)),
            relative.query,
        )
    };
    let authority = relative.authority.or(base.authority);
    Parts {
        scheme: base.scheme,
        authority,
        path: &path,
        query,
        fragment: relative.fragment,
    }
    .join()
}

fn remove_dots(path: &str) -> String {
    let root = usize::from(path.starts_with('/'));
    let mut kept = Vec::new();
    for segment in path.split('/') {
        match segment {
            "." => {}
            ".." => kept.truncate(kept.len().saturating_sub(1).max(root)),
            _ => kept.push(segment),
        }
    }
    if matches!(path.rsplit('/').next(), Some("." | "..")) {
        kept.push("");
    }
    kept.join("/")
}

/// Percent-encodes the UTF-8 of every character other than the ASCII ones that `keep` accepts.
pub fn escape(text: &str, keep: impl Fn(u8) -> bool) -> String {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    let mut escaped = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii() && keep(byte) {
            escaped.push(char::from(byte));
        } else {
            let digits = [
                b'%',
                HEX[usize::from(byte >> 4)],
                HEX[usize::from(byte & 15)],
            ];
            escaped.extend(digits.map(char::from));
        }
    }
    escaped
}
