//! Whether a response may be stored, how old it is, and how long it may be used.

use std::time::Duration;

use http::header;
use worldtree_topology::Caching;
use worldtree_topology::WallTime;

use super::directives::delta_seconds;
use super::{Credentials, Directives, Fields, Unstored};

/// The longest lifetime that is guessed from `Last-Modified`, as caches have long had it.
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);

/// What a response's fields allow a shared cache to do with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// It is fresh while its age is below this.
    pub lifetime: Duration,
    /// It may not be served stale for any reason.
    pub never_stale: bool,
    /// It says so itself, and so is not served by a secondary that can no longer hear of purges either.
    pub must_revalidate: bool,
    /// It may answer a request that has `Authorization`.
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

    /// The rules for the response to a GET that came with `credentials`, or why it is not to be stored.
    pub fn of(
        caching: Caching,
        credentials: Credentials,
        status: u16,
        fields: &Fields,
        received: WallTime,
    ) -> Result<Self, Unstored> {
        let targeted = Directives::targeted(fields);
        let is_targeted = targeted.is_some();
        let said = targeted.unwrap_or_else(|| Directives::of(fields));
        let forbidden = if said.must_understand {
            !is_understood(status)
        } else {
            said.no_store
        };
        match () {
            () if caching == Caching::Off => return Err(Unstored::Off),
            () if forbidden => return Err(Unstored::NoStore),
            () if said.private => return Err(Unstored::Private),
            () if matches!(status, ..200 | 206 | 304 | 412 | 416) => return Err(Unstored::Status),
            () if fields.members(header::VARY).any(|name| name == "*") => {
                return Err(Unstored::Vary);
            }
            () => {}
        }
        let date = fields.date(header::DATE).unwrap_or(received);
        let expires = (!is_targeted && fields.contains_key(header::EXPIRES)).then(|| {
            let end = fields.date(header::EXPIRES);
            end.map_or(Duration::ZERO, |end| end.since(date))
        });
        let is_standard = caching == Caching::Standard;
        let lifetime = match (said.s_maxage.or(said.max_age).or(expires), caching) {
            (Some(stated), _) => stated,
            (None, Caching::For(vouched)) if is_heuristic(status) => vouched,
            (None, Caching::Standard) if said.public || is_heuristic(status) => {
                let modified = fields.date(header::LAST_MODIFIED).unwrap_or(date);
                (date.since(modified) / 10).min(MAX_HEURISTIC)
            }
            (None, _) => return Err(Unstored::NoLifetime),
        };
        // RFC 9111 also takes `must-revalidate` for this, but frameworks send that with personal pages.
        let is_public = said.public
            || said.s_maxage.is_some()
            || if is_standard {
                said.must_revalidate
            } else {
                is_targeted
            };
        let mut rules = Self {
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
            for_everyone: is_public,
            stale_while_revalidate: said.stale_while_revalidate.unwrap_or_default(),
            stale_if_error: said.stale_if_error,
        };
        let usable_stale = !rules.never_stale
            && (!rules.stale_while_revalidate.is_zero() || rules.stale_if_error.is_some());
        if rules.lifetime.is_zero() && !usable_stale {
            let has_validator =
                fields.contains_key(header::ETAG) || fields.contains_key(header::LAST_MODIFIED);
            if !(is_standard && has_validator) {
                return Err(Unstored::NoLifetime);
            }
            // What was never fresh may be one user's page, so not even an outage makes it everyone's.
            rules.never_stale = true;
        }
        match () {
            () if is_public => Ok(rules),
            () if credentials.authorization => Err(Unstored::Authorization),
            () if !is_standard && fields.contains_key(header::SET_COOKIE) => {
                Err(Unstored::SetCookie)
            }
            () if caching == Caching::Safe && credentials.cookie => Err(Unstored::Cookie),
            () => Ok(rules),
        }
    }

    /// Whether a response of this age may be served if staleness up to `allowance` is accepted.
    pub fn allows(&self, age: Duration, allowance: Duration) -> bool {
        age < self.lifetime || (!self.never_stale && age - self.lifetime < allowance)
    }
}

/// The age of a response when it arrived (RFC 9111, section 4.2.3).
pub fn initial_age(fields: &Fields, requested: WallTime, received: WallTime) -> Duration {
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
    use crate::http_date;

    const NOW: WallTime = WallTime(1_000_000_000_000);

    fn lifetime(status: u16, authorized: bool, fields: &[(&str, &str)]) -> Option<u64> {
        let credentials = Credentials {
            authorization: authorized,
            cookie: true,
        };
        let fields = Fields::of(fields.iter().copied());
        let rules = Rules::of(Caching::Standard, credentials, status, &fields, NOW);
        rules.ok().map(|rules| rules.lifetime.as_secs())
    }

    /// Each row is a request's field, the response's fields, and the lifetime or the refusal under
    /// `safe`, `{for: 600s}` and `standard`.
    #[test]
    fn each_value_of_cache_stores_what_the_manual_says() {
        let table = "
            -             | last-modified: Mon, 06 Jan 1997 00:00:00 GMT | no-lifetime 600 86400
            cookie        | last-modified: Mon, 06 Jan 1997 00:00:00 GMT | no-lifetime 600 86400
            authorization | etag: x                                      | no-lifetime authorization authorization
            -             | etag: x; set-cookie: a                       | no-lifetime set-cookie 0
            -             | etag: x; cache-control: no-cache             | no-lifetime no-lifetime 0
            -             | etag: x; cache-control: max-age=0            | no-lifetime no-lifetime 0
            -             | etag: x; expires: 0                          | no-lifetime no-lifetime 0
            -             | cache-control: public                        | no-lifetime 600 no-lifetime
            -             | cache-control: stale-if-error=9              | no-lifetime 600 0
            -             | cache-control: max-age=0, stale-if-error=9   | 0 0 0
            -             | cache-control: private                       | private private private
            -             | cache-control: no-store                      | no-store no-store no-store
            -             | cache-control: max-age=60                    | 60 60 60
            -             | expires: Sun, 09 Sep 2001 01:47:40 GMT       | 60 60 60
            -             | cache-control: max-age=60; vary: *           | vary vary vary
            -             | cache-control: max-age=60; set-cookie: a     | set-cookie set-cookie 60
            cookie        | cache-control: max-age=60                    | cookie 60 60
            cookie        | cache-control: max-age=60; vary: cookie      | cookie 60 60
            authorization | cache-control: max-age=60, must-revalidate   | authorization authorization 60
            authorization | cache-control: s-maxage=60; set-cookie: a    | 60 60 60
            cookie        | cache-control: max-age=60, public            | 60 60 60
            cookie        | cdn-cache-control: max-age=60; set-cookie: a | 60 60 60
            cookie        | cdn-cache-control: &; cache-control: max-age=60 | cookie 60 60";
        let vouched = Caching::For(Duration::from_secs(600));
        for row in table.trim().lines() {
            let cells: Vec<_> = row.split('|').map(str::trim).collect();
            let credentials = Credentials::of(&Fields::of([(cells[0], "x")]));
            let fields = Fields::of(
                cells[1]
                    .split("; ")
                    .filter_map(|line| line.split_once(": ")),
            );
            let under = |caching| match Rules::of(caching, credentials, 200, &fields, NOW) {
                Ok(rules) => rules.lifetime.as_secs().to_string(),
                Err(reason) => reason.token().to_owned(),
            };
            let verdicts = [Caching::Safe, vouched, Caching::Standard].map(under);
            assert_eq!(verdicts.join(" "), cells[2], "{row}");
            assert_eq!(under(Caching::Off), "off");
        }
        let error = Rules::of(vouched, Credentials::ALL, 500, &Fields::default(), NOW);
        assert_eq!(error, Err(Unstored::NoLifetime));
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
