//! Reads `Cache-Control` and `CDN-Cache-Control`.

use std::time::Duration;

use http::header;

use super::Fields;

/// Where RFC 9111 caps a number of seconds.
const MAX_SECONDS: u64 = 1 << 31;

/// The cache directives of a request or a response. Unknown ones are ignored.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
}

/// A number of seconds as HTTP writes it: digits and nothing else.
pub(super) fn delta_seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| Duration::from_secs(text.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS)))
}

impl Directives {
    /// The directives of `Cache-Control`. Of two with one name the first counts, and a bad number counts as zero.
    pub fn of(fields: &Fields) -> Self {
        let mut directives = Self::default();
        for member in fields.members(header::CACHE_CONTROL) {
            let (name, argument) = member
                .split_once('=')
                .map_or((member, None), |(name, value)| (name, Some(value)));
            let seconds = argument.map(|text| {
                let unquoted = text
                    .strip_prefix('"')
                    .and_then(|text| text.strip_suffix('"'));
                delta_seconds(unquoted.unwrap_or(text)).unwrap_or_default()
            });
            directives.note(&name.trim_end().to_ascii_lowercase(), seconds);
        }
        directives
    }

    /// Those of a request, where `Pragma` stands in for a missing `Cache-Control`.
    pub fn of_request(fields: &Fields) -> Self {
        let mut asked = Self::of(fields);
        if !fields.contains_key(header::CACHE_CONTROL) {
            asked.no_cache = fields.has_member(header::PRAGMA, "no-cache");
        }
        asked
    }

    /// The directives of `CDN-Cache-Control`, unless it is absent, empty or not a dictionary (RFC 9213).
    pub fn targeted(fields: &Fields) -> Option<Self> {
        let members: Vec<&str> = fields.members("cdn-cache-control").collect();
        let mut directives = Self::default();
        // In a dictionary the last of two members with one name counts.
        for member in members.iter().rev() {
            let bare = member.split(';').next()?;
            let (name, value) = bare
                .split_once('=')
                .map_or((bare, None), |(name, value)| (name, Some(value)));
            if !is_key(name) || !value.is_none_or(is_item) {
                return None;
            }
            let seconds = value.and_then(delta_seconds);
            let takes_seconds = matches!(
                name,
                "max-age" | "s-maxage" | "stale-while-revalidate" | "stale-if-error"
            );
            if value != Some("?0") && (seconds.is_some() || !takes_seconds) {
                directives.note(name, seconds);
            }
        }
        (!members.is_empty()).then_some(directives)
    }

    fn note(&mut self, name: &str, seconds: Option<Duration>) {
        let first = |slot: &mut Option<Duration>, bare: Duration| {
            slot.get_or_insert(seconds.unwrap_or(bare));
        };
        match name {
            "max-age" => first(&mut self.max_age, Duration::ZERO),
            "s-maxage" => first(&mut self.s_maxage, Duration::ZERO),
            "stale-while-revalidate" => first(&mut self.stale_while_revalidate, Duration::ZERO),
            "stale-if-error" => first(&mut self.stale_if_error, Duration::ZERO),
            "min-fresh" => first(&mut self.min_fresh, Duration::ZERO),
            "max-stale" => first(&mut self.max_stale, Duration::MAX),
            "no-store" => self.no_store = true,
            // With field names as arguments these two are read as without, which RFC 9111 allows.
            "no-cache" => self.no_cache = true,
            "private" => self.private = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }
}

fn is_key(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_lowercase() || c == '*')
        && name.bytes().all(|byte| {
            byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-.*".contains(&byte)
        })
}

fn is_item(value: &str) -> bool {
    match value.as_bytes() {
        [b'"', .., b'"'] | [b'(', .., b')'] | [b':', .., b':'] | b"?0" | b"?1" => true,
        [b'-' | b'0'..=b'9', rest @ ..] => rest
            .iter()
            .all(|byte| byte.is_ascii_digit() || *byte == b'.'),
        [first, rest @ ..] => {
            (first.is_ascii_alphabetic() || *first == b'*') && rest.iter().all(u8::is_ascii_graphic)
        }
        [] => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn max_age(field: &str) -> Option<u64> {
        Directives::of(&Fields::of([("cache-control", field)]))
            .max_age
            .map(|age| age.as_secs())
    }

    #[test]
    fn max_age_is_read_in_every_spelling() {
        assert_eq!(max_age("MaX-aGe=0060"), Some(60));
        assert_eq!(max_age(r#"x="max-age=9", max-age="1", max-age=5"#), Some(1));
        assert_eq!(
            max_age("max-age=99999999999999999999999"),
            Some(MAX_SECONDS)
        );
        assert_eq!(max_age("max-age=-5"), Some(0));
        assert_eq!(max_age("public"), None);
    }

    #[test]
    fn a_targeted_field_counts_only_if_it_is_a_dictionary() {
        let read = |field| Directives::targeted(&Fields::of([("cdn-cache-control", field)]));
        assert_eq!(
            read("max-age=1, x;y=2, max-age=60").unwrap().max_age,
            Some(Duration::from_secs(60))
        );
        assert_eq!(
            read(r#"max-age="60", no-store=?0"#),
            Some(Directives::default())
        );
        for broken in [
            "",
            "Max-Age=60",
            "max-age =60",
            "max-age= 60",
            "max-age=60, &&",
        ] {
            assert_eq!(read(broken), None, "{broken}");
        }
    }
}
