//! Which bytes of a response a request asks for.

use std::fmt;
use std::ops::Range;

use http::header;

use super::Fields;
use super::conditional::range_applies;

/// Ranges in one request. More are a way to waste a server's time, and get the whole body.
const MAX_RANGES: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    Whole,
    /// In ascending order, and apart from each other.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

impl Selection {
    /// The selection from a 200 with a body of `length` bytes. A `Range` that cannot be read is ignored.
    pub fn of(request: &Fields, response: &Fields, length: u64) -> Self {
        let asked = request
            .text(header::RANGE)
            .filter(|_| length > 0 && range_applies(request, response));
        asked
            .and_then(|text| Self::parse(text, length))
            .unwrap_or(Self::Whole)
    }

    fn parse(text: &str, length: u64) -> Option<Self> {
        let (unit, list) = text.split_once('=')?;
        let members: Vec<&str> = super::fields::split_list(list)
            .take(MAX_RANGES + 1)
            .collect();
        if !unit.eq_ignore_ascii_case("bytes") || members.is_empty() || members.len() > MAX_RANGES {
            return None;
        }
        let mut ranges = members
            .into_iter()
            .map(|member| one_range(member, length))
            .collect::<Option<Vec<_>>>()?;
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        Some(if ranges.is_empty() {
            Self::Unsatisfiable
        } else {
            Self::Parts(ranges)
        })
    }
}

/// The part of a body that a 206 has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    pub range: Range<u64>,
    /// Of the whole body.
    pub length: u64,
}

impl ContentRange {
    /// `None` unless the field names one range within a known length.
    pub fn of(response: &Fields) -> Option<Self> {
        let (unit, rest) = response.text(header::CONTENT_RANGE)?.split_once(' ')?;
        let (range, length) = rest.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let [first, last, length] = [first, last, length].map(|text| text.parse::<u64>().ok());
        let (first, last, length) = (first?, last?, length?);
        (unit.eq_ignore_ascii_case("bytes") && first <= last && last < length).then(|| Self {
            range: first..last + 1,
            length,
        })
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { range, length } = self;
        write!(f, "bytes {}-{}/{length}", range.start, range.end - 1)
    }
}

fn one_range(member: &str, length: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    match member.split_once('-')? {
        ("", suffix) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, "") => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_content_range_counts_only_if_it_lies_within_a_known_length() {
        let read = |text: &str| ContentRange::of(&Fields::of([("content-range", text)]));
        assert_eq!(read("Bytes 5-9/10").unwrap().to_string(), "bytes 5-9/10");
        for odd in ["bytes 5-10/10", "bytes 5-9/*", "bytes */10", "bytes 9-5/10"] {
            assert_eq!(read(odd), None, "{odd}");
        }
    }

    #[test]
    fn ranges_are_clamped_sorted_and_joined() {
        let select =
            |text: &str| Selection::of(&Fields::of([("range", text)]), &Fields::default(), 100);
        assert_eq!(
            select("bytes=-5, 0-1,1-3, 90-91"),
            Selection::Parts(vec![0..4, 90..92, 95..100])
        );
        assert_eq!(
            select("BYTES=0-0,50-99999999999999999999999"),
            Selection::Parts(vec![0..1, 50..100])
        );
        assert_eq!(select("bytes=100-,-0"), Selection::Unsatisfiable);
        for ignored in ["bytes=5-1", "lines=1-2", "bytes=", "bytes=a-b"] {
            assert_eq!(select(ignored), Selection::Whole, "{ignored}");
        }
        let many = |count: usize| format!("bytes={}", "0-1,".repeat(count));
        assert_ne!(select(&many(MAX_RANGES)), Selection::Whole);
        assert_eq!(select(&many(MAX_RANGES + 1)), Selection::Whole);
    }
}
