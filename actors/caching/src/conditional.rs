//! Validators: answers a client's conditional request, and makes one for the server upstream.

use http::header;

use super::Fields;

/// What a request's conditions make of a response that would be a 200.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precondition {
    Proceed,
    NotModified,
    Failed,
}

/// What a later `If-Modified-Since` than a response's own date proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dates {
    /// That the client is up to date, as RFC 9110 has it.
    Rising,
    /// Nothing. A deployment that is rolled back brings older files, so only the very date counts.
    Unordered,
}

fn opaque(tag: &str) -> &str {
    tag.strip_prefix("W/").unwrap_or(tag)
}

fn strongly_equal(one: &str, other: &str) -> bool {
    one == other && !one.starts_with("W/")
}

/// Evaluates the conditions in the order of RFC 9110, section 13.2.2.
pub(crate) fn precondition(request: &Fields, response: &Fields, dates: Dates) -> Precondition {
    let etag = response.text(header::ETAG);
    let any = |name, equal: fn(&str, &str) -> bool| {
        request
            .members(name)
            .any(|tag| tag == "*" || etag.is_some_and(|etag| equal(tag, etag)))
    };
    let modified_after = |name| {
        let since = request.date(name)?;
        Some(
            response
                .date(header::LAST_MODIFIED)
                .or_else(|| response.date(header::DATE))?
                > since,
        )
    };
    let failed = if request.contains_key(header::IF_MATCH) {
        !any(header::IF_MATCH, strongly_equal)
    } else {
        modified_after(header::IF_UNMODIFIED_SINCE) == Some(true)
    };
    let unchanged = if request.contains_key(header::IF_NONE_MATCH) {
        any(header::IF_NONE_MATCH, |one, other| {
            opaque(one) == opaque(other)
        })
    } else if dates == Dates::Unordered {
        let since = request.date(header::IF_MODIFIED_SINCE);
        since.is_some() && since == response.date(header::LAST_MODIFIED)
    } else {
        modified_after(header::IF_MODIFIED_SINCE) == Some(false)
    };
    match (failed, unchanged) {
        (true, _) => Precondition::Failed,
        (false, true) => Precondition::NotModified,
        (false, false) => Precondition::Proceed,
    }
}

/// Whether `If-Range`, if there is one, names exactly this version.
pub(super) fn range_applies(request: &Fields, response: &Fields) -> bool {
    let Some(condition) = request.text(header::IF_RANGE) else {
        return !request.contains_key(header::IF_RANGE);
    };
    match request.date(header::IF_RANGE) {
        // A date is a strong validator only once its second is over: the file could change again within it.
        Some(date) => {
            response.date(header::LAST_MODIFIED) == Some(date)
                && response.date(header::DATE).is_some_and(|sent| sent > date)
        }
        None => response
            .text(header::ETAG)
            .is_some_and(|etag| strongly_equal(condition, etag)),
    }
}

/// What names exactly these bytes, so that ranges of different responses may be joined (RFC 9111, section 3.4).
pub fn strong_validator(response: &Fields) -> Option<&str> {
    match response.text(header::ETAG) {
        Some(etag) => Some(etag).filter(|etag| !etag.starts_with("W/")),
        None => (response.date(header::LAST_MODIFIED)? < response.date(header::DATE)?)
            .then(|| response.text(header::LAST_MODIFIED))?,
    }
}

/// Adds to a request the conditions under which the `stored` response is still right.
pub fn validators(stored: &Fields, request: &mut Fields) {
    for (has, asks) in [
        (header::ETAG, header::IF_NONE_MATCH),
        (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
    ] {
        if let Some(value) = stored.get(has) {
            request.insert(asks, value.clone());
        }
    }
}

/// Whether a 304 speaks of the stored response (RFC 9111, section 4.3.4).
pub fn confirms(not_modified: &Fields, stored: &Fields) -> bool {
    match (not_modified.text(header::ETAG), stored.text(header::ETAG)) {
        (Some(said), Some(held)) => opaque(said) == opaque(held),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MONDAY: &str = "Mon, 06 Jan 2020 00:00:00 GMT";
    const TUESDAY: &str = "Tue, 07 Jan 2020 00:00:00 GMT";

    #[test]
    fn tags_come_before_dates() {
        let response = Fields::of([("etag", "\"a\""), ("last-modified", TUESDAY)]);
        let check = |request: &[(&str, &str)]| {
            precondition(
                &Fields::of(request.iter().copied()),
                &response,
                Dates::Rising,
            )
        };
        assert_eq!(
            check(&[
                ("if-none-match", "\"b\", W/\"a\""),
                ("if-modified-since", MONDAY)
            ]),
            Precondition::NotModified
        );
        assert_eq!(
            check(&[("if-none-match", "\"b\""), ("if-modified-since", TUESDAY)]),
            Precondition::Proceed
        );
        assert_eq!(
            check(&[("if-modified-since", TUESDAY)]),
            Precondition::NotModified
        );
        assert_eq!(
            check(&[("if-modified-since", "soon")]),
            Precondition::Proceed
        );
        assert_eq!(check(&[("if-match", "W/\"a\"")]), Precondition::Failed);
        assert_eq!(
            check(&[("if-unmodified-since", MONDAY)]),
            Precondition::Failed
        );
    }

    #[test]
    fn only_a_strong_tag_or_a_past_date_names_the_bytes() {
        let named = |fields: &[(&str, &str)]| {
            strong_validator(&Fields::of(fields.iter().copied())).map(str::to_owned)
        };
        let (modified, later) = (("last-modified", MONDAY), ("date", TUESDAY));
        assert_eq!(named(&[("etag", "\"a\"")]).unwrap(), "\"a\"");
        assert_eq!(named(&[modified, later]).unwrap(), MONDAY);
        assert_eq!(named(&[modified, later, ("etag", "W/\"a\"")]), None);
        assert_eq!(named(&[modified, ("date", MONDAY)]), None);
    }

    #[test]
    fn a_range_needs_a_strong_validator() {
        let applies = |condition, etag, date| {
            let response = Fields::of([("etag", etag), ("last-modified", MONDAY), ("date", date)]);
            range_applies(&Fields::of([("if-range", condition)]), &response)
        };
        assert!(applies("\"a\"", "\"a\"", MONDAY));
        assert!(!applies("W/\"a\"", "W/\"a\"", TUESDAY));
        assert!(applies(MONDAY, "\"a\"", TUESDAY));
        assert!(!applies(MONDAY, "\"a\"", MONDAY));
    }
}
