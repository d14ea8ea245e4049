//! Whether a response may be stored, how old it is, and how long it may be used.

use std::time::Duration;

use actix_web::http::header;
use worldtree_mesh::WallTime;

use super::directives::delta_seconds;
use super::{Directives, Fields};

/// The longest lifetime that is guessed from `Last-Modified`, as caches have long had it.
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);

/// What a response's fields allow a shared cache to do with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rules {
    /// It is fresh while its age is below this.
    pub lifetime: Duration,
    /// It may not be served stale for any reason.
    pub never_stale: bool,
    /// It says so itself, and so is not served by a secondary that can no longer hear of purges either.
    pub must_revalidate: bool,
    /// It may answer a request that has credentials.
    pub for_everyone: bool,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Option<Duration>,
}

impl Rules {
    /// For a file of a folder site, whose primary sees every change: only the policy limits its use.
    pub const WATCHED: Self = Self {
        lifetime: Duration::MAX,
        never_stale: false,
        must_revalidate: false,
        for_everyone: true,
        stale_while_revalidate: Duration::ZERO,
        stale_if_error: None,
    };

    /// The rules for a response to a GET, or `None` if it must not be stored or could never be used again.
    pub fn of(status: u16, fields: &Fields, authorized: bool, received: WallTime) -> Option<Self> {
        let targeted = Directives::targeted(fields);
        let expires = targeted.is_none() && fields.contains_key(header::EXPIRES);
        let said = targeted.unwrap_or_else(|| Directives::of(fields));
        let forbidden = if said.must_understand {
            !is_understood(status)
        } else {
            said.no_store
        };
        let for_everyone = said.public || said.must_revalidate || said.s_maxage.is_some();
        let varies_freely = fields.members(header::VARY).any(|name| name == "*");
        if forbidden
            || said.private
            || (authorized && !for_everyone)
            || varies_freely
            || matches!(status, ..200 | 206 | 304 | 412 | 416)
        {
            return None;
        }
        let date = fields.date(header::DATE).unwrap_or(received);
        let lifetime = match said.s_maxage.or(said.max_age) {
            Some(lifetime) => lifetime,
            None if expires => fields
                .date(header::EXPIRES)
                .map_or(Duration::ZERO, |end| end.since(date)),
            None if said.public || is_heuristic(status) => {
                let unchanged = fields
                    .date(header::LAST_MODIFIED)
                    .map(|modified| date.since(modified));
                (unchanged.unwrap_or_default() / 10).min(MAX_HEURISTIC)
            }
            None => return None,
        };
        let rules = Self {
            lifetime: if said.no_cache {
                Duration::ZERO
            } else {
                lifetime
            },
            never_stale: said.no_cache
                || said.must_revalidate
                || said.proxy_revalidate
                || said.s_maxage.is_some(),
            must_revalidate: said.must_revalidate || said.proxy_revalidate,
            for_everyone,
            stale_while_revalidate: said.stale_while_revalidate.unwrap_or_default(),
            stale_if_error: said.stale_if_error,
        };
        let has_validator =
            fields.contains_key(header::ETAG) || fields.contains_key(header::LAST_MODIFIED);
        let usable_stale =
            !rules.stale_while_revalidate.is_zero() || rules.stale_if_error.is_some();
        if rules.lifetime.is_zero() && !usable_stale {
            // What was never fresh may be one user's page, so not even an outage makes it everyone's.
            return has_validator.then_some(Self {
                never_stale: true,
                ..rules
            });
        }
        Some(rules)
    }

    /// Whether a response of this age may be served if staleness up to `allowance` is accepted.
    pub fn allows(&self, age: Duration, allowance: Duration) -> bool {
        age < self.lifetime || (!self.never_stale && age - self.lifetime < allowance)
    }
}

/// The age of a response when it arrived (RFC 9111, section 4.2.3).
pub(crate) fn initial_age(fields: &Fields, requested: WallTime, received: WallTime) -> Duration {
    let stated = fields
        .members(header::AGE)
        .next()
        .and_then(delta_seconds)
        .unwrap_or_default();
    // `Date` counts whole seconds, so it is compared with a clock that does too.
    let whole_seconds = WallTime(received.0 - received.0 % 1000);
    let apparent = fields
        .date(header::DATE)
        .map(|date| whole_seconds.since(date))
        .unwrap_or_default();
    apparent.max(stated + received.since(requested))
}

fn is_heuristic(status: u16) -> bool {
    matches!(
        status,
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

/// The status codes that RFC 9110 defines.
fn is_understood(status: u16) -> bool {
    matches!(status, 200..=205 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 500..=505)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::http_date;

    const NOW: WallTime = WallTime(1_000_000_000_000);

    fn lifetime(status: u16, authorized: bool, fields: &[(&str, &str)]) -> Option<u64> {
        Rules::of(status, &Fields::of(fields.iter().copied()), authorized, NOW)
            .map(|rules| rules.lifetime.as_secs())
    }

    #[test]
    fn the_most_specific_lifetime_wins() {
        let (later, earlier) = (
            http_date(WallTime(NOW.0 + 30_000)),
            http_date(WallTime(NOW.0 - 200_000)),
        );
        let all = [
            ("cdn-cache-control", "max-age=50"),
            ("cache-control", "max-age=1, s-maxage=40"),
            ("expires", &later),
            ("last-modified", &earlier),
        ];
        let lifetimes: Vec<_> = (0..5)
            .map(|skipped| lifetime(200, false, &all[skipped..]))
            .collect();
        assert_eq!(lifetimes, [Some(50), Some(40), Some(30), Some(20), None]);
    }

    #[test]
    fn what_is_not_for_everyone_is_not_stored() {
        for field in [
            "max-age=60, No-Store",
            "Private, max-age=60",
            r#"max-age=60, private="x""#,
        ] {
            assert_eq!(
                lifetime(200, false, &[("cache-control", field)]),
                None,
                "{field}"
            );
        }
        assert_eq!(
            lifetime(200, true, &[("cache-control", "max-age=60")]),
            None
        );
        assert_eq!(
            lifetime(200, true, &[("cache-control", "max-age=60, public")]),
            Some(60)
        );
        assert_eq!(
            lifetime(
                200,
                false,
                &[("cache-control", "max-age=60"), ("vary", "a, *")]
            ),
            None
        );
        assert_eq!(
            lifetime(
                200,
                false,
                &[
                    ("cache-control", "max-age=60"),
                    ("cdn-cache-control", "private")
                ]
            ),
            None
        );
        assert_eq!(
            lifetime(
                200,
                false,
                &[
                    ("cache-control", "no-store"),
                    ("cdn-cache-control", "max-age=9")
                ]
            ),
            Some(9)
        );
    }

    #[test]
    fn age_takes_the_first_member_and_adds_the_delay() {
        let age = |field| {
            initial_age(&Fields::of([("age", field)]), WallTime(NOW.0 - 2000), NOW).as_secs()
        };
        assert_eq!([age("10, 99"), age("abc"), age("-7")], [12, 2, 2]);
    }
}
