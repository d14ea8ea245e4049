//! Reads one written time, as every instant that it could mean.

use std::sync::LazyLock;

use jiff::civil::Date;
use jiff::tz::Offset;
use regex::{Captures, Regex};

/// Milliseconds since 1970.
pub(super) type Millis = i64;

const DAY: f64 = 86_400_000.0;

/// What a written time could mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Meaning {
    Certain(Millis),
    /// Like `01/02/2015`: read day first, and month first.
    Date([Option<Millis>; 2]),
    /// Like `42005.5`: read as seconds, and as a day.
    Number([Option<Millis>; 2]),
}

/// What a written time says of its zone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Zone {
    Unstated,
    Utc,
    Other,
}

pub(super) fn parse(text: &str) -> Option<(Meaning, Zone)> {
    // Spreadsheets put narrow and no-break spaces into times.
    let text = text.replace(char::is_whitespace, " ").to_ascii_lowercase();
    number(&text).or_else(|| date_and_time(&text))
}

fn number(text: &str) -> Option<(Meaning, Zone)> {
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    if !digits(whole) || !digits(fraction) {
        return None;
    }
    let value: f64 = format!("{whole}.{fraction}").parse().ok()?;
    let packed = ["19", "20"]
        .iter()
        .any(|century| whole.starts_with(century));
    if packed && matches!(whole.len(), 12 | 14) {
        return date_and_time(&format!("{}t{}", &whole[..8], &text[8..]));
    }
    // As seconds, the longer numbers would lie after the year 5000.
    let millis = match value {
        ..1e11 => value * 1e3,
        1e11..1e14 => value,
        1e14..1e17 => value / 1e3,
        1e17..1e20 => value / 1e6,
        _ => return None,
    };
    let as_day = if packed && whole.len() == 8 {
        midnight(&whole[..4], &whole[4..6], &whole[6..])
    } else {
        // Spreadsheets count days from the end of 1899. These lie between 1954 and 2119.
        (20_000.0..80_000.0)
            .contains(&value)
            .then(|| ((value - 25_569.0) * DAY).round() as Millis)
    };
    Some((
        Meaning::Number([Some(millis.round() as Millis), as_day]),
        Zone::Utc,
    ))
}

static DATE_AND_TIME: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?x) ^
        (?: (?:mon|tue|wed|thu|fri|sat|sun) [a-z]* [.,\ ]+ )?
        (?: (?<packed>[0-9]{8})
          | (?<a>[0-9]{1,4}|[a-z]{3,9}) (?:st|nd|rd|th)? (?<separator>[-/.,\ ]+)
            (?<b>[0-9]{1,2}|[a-z]{3,9}) (?:st|nd|rd|th)? [-/.,\ ]+
            (?<c>[0-9]{1,4}) )
        (?: (?: [t_:] | ,?\ + (?:at\ )? )
            (?<hour>[0-9]{1,2}) [:.]? (?<minute>[0-9]{2})
            (?: [:.]? (?<second>[0-9]{2}) (?<fraction>[.,][0-9]+)? )?
            \ * (?: (?<half>[ap]) \.?m\.? )? )?
        \ * (?<utc>z|utc|gmt)?
        (?: (?<sign>[-+]) (?<hours>[0-9]{1,2}) (?: :?(?<minutes>[0-9]{2}) )? (?:\ utc|\[[^\]]*\])? )?
        $";
    Regex::new(pattern).expect("the pattern is valid")
});

fn date_and_time(text: &str) -> Option<(Meaning, Zone)> {
    let parts = DATE_AND_TIME.captures(text)?;
    let (offset, zone) = zone(&parts)?;
    let since_midnight = time_of_day(&parts)? - offset;
    let on = |year, month, day| Some(midnight(year, month, day)? + since_midnight);
    let part = |name| parts.name(name).map_or("", |part| part.as_str());
    let (packed, a, b, c) = (part("packed"), part("a"), part("b"), part("c"));
    let is_word = |part: &str| part.starts_with(char::is_alphabetic);
    let meaning = if !packed.is_empty() {
        Meaning::Certain(on(&packed[..4], &packed[4..6], &packed[6..])?)
    } else if is_word(a) {
        Meaning::Certain(on(c, a, b)?)
    } else if a.len() == 4 {
        Meaning::Certain(on(a, b, c)?)
    } else if is_word(b) || part("separator").starts_with('.') {
        // Wherever dates are written with dots, the day comes before the month.
        Meaning::Certain(on(c, b, a)?)
    } else {
        let readings = [on(c, b, a), on(c, a, b)];
        readings[0].or(readings[1])?;
        Meaning::Date(readings)
    };
    Some((meaning, zone))
}

fn integer(parts: &Captures, name: &str) -> i64 {
    parts
        .name(name)
        .and_then(|part| part.as_str().parse().ok())
        .unwrap_or(0)
}

fn zone(parts: &Captures) -> Option<(Millis, Zone)> {
    let (hours, minutes) = (integer(parts, "hours"), integer(parts, "minutes"));
    let offset = (hours * 60 + minutes) * 60_000;
    let zoned = match parts.name("sign").map(|sign| sign.as_str()) {
        None if parts.name("utc").is_none() => (0, Zone::Unstated),
        _ if offset == 0 => (0, Zone::Utc),
        Some("-") => (-offset, Zone::Other),
        _ => (offset, Zone::Other),
    };
    (hours < 24 && minutes < 60).then_some(zoned)
}

fn time_of_day(parts: &Captures) -> Option<Millis> {
    let [hour, minute, second] = ["hour", "minute", "second"].map(|name| integer(parts, name));
    let hour = match (parts.name("half").map(|half| half.as_str()), hour) {
        (Some("a"), 1..=12) => hour % 12,
        (Some(_), 1..=12) => hour % 12 + 12,
        (None, 0..=23) => hour,
        (None, 24) if minute == 0 && second == 0 => 24,
        _ => return None,
    };
    let fraction = parts
        .name("fraction")
        .map_or("0", |part| &part.as_str()[1..]);
    let millis: i64 = format!("{fraction:0<3.3}").parse().ok()?;
    (minute < 60 && second <= 60).then_some(((hour * 60 + minute) * 60 + second) * 1000 + millis)
}

fn midnight(year: &str, month: &str, day: &str) -> Option<Millis> {
    const MONTHS: &str = "january february march april may june july august september october \
                          november december";
    let named = || {
        MONTHS
            .split(' ')
            .zip(1..)
            .find(|(name, _)| name.starts_with(month))
    };
    let month = month.parse().ok().or_else(|| Some(named()?.1))?;
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (2, year @ 69..) => 1900 + year,
        (2, year) => 2000 + year,
        (4, year) => year,
        _ => return None,
    };
    let date = Date::new(year, month, day.parse().ok()?).ok()?;
    Some(
        Offset::UTC
            .to_timestamp(date.at(0, 0, 0, 0))
            .ok()?
            .as_millisecond(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2015-01-31T13:05:00Z
    const INSTANT: Millis = 1_422_709_500_000;

    fn meaning(text: &str) -> Option<Meaning> {
        parse(text).map(|(meaning, _)| meaning)
    }

    #[test]
    fn spellings_of_one_instant() {
        for text in [
            "2015-01-31T13:05:00Z",
            "2015-01-31t13:05:00.000z",
            "2015-01-31 13:05",
            "2015-01-31 13:05:00 UTC",
            "2015-01-31 13:05:00+00",
            "2015-01-31 13:05:00 +0000 UTC",
            "2015-01-31T18:35:00+05:30",
            "2015-01-31T08:05:00-0500",
            "2015-01-31T14:05:00+01:00[Europe/Paris]",
            "2015/1/31 13:05:00",
            "20150131T130500Z",
            "20150131130500",
            "31.01.2015 13:05",
            "31-Jan-15 13:05",
            "31/Jan/2015:13:05:00 +0000",
            "Sat, 31 Jan 2015 13:05:00 GMT",
            "January 31st, 2015 at 1:05\u{202f}PM",
        ] {
            assert_eq!(meaning(text), Some(Meaning::Certain(INSTANT)), "{text}");
        }
        for text in [
            "1422709500",
            "1422709500,0",
            "1422709500000",
            "1422709500000000",
        ] {
            assert_eq!(
                meaning(text),
                Some(Meaning::Number([Some(INSTANT), None])),
                "{text}"
            );
        }
    }

    #[test]
    fn doubtful_spellings_keep_both_readings() {
        assert_eq!(
            meaning("1/31/15 1:05 pm"),
            Some(Meaning::Date([None, Some(INSTANT)]))
        );
        let (day, month) = (86_400_000, 31 * 86_400_000);
        assert_eq!(
            meaning("01/02/1970 12:00 AM"),
            Some(Meaning::Date([Some(month), Some(day)]))
        );
        assert_eq!(
            meaning("25570"),
            Some(Meaning::Number([Some(25_570_000), Some(day)]))
        );
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in [
            "",
            "soon",
            "13:05",
            "2015-02-30",
            "2015-01-31 25:00",
            "2015-01-31 13:05 pm",
            "2015-01-31 13:05 EST",
            "13/13/2015",
            "1.42E+09",
            "-5",
            "1 foo 2015",
            "１２",
        ] {
            assert_eq!(meaning(text), None, "{text}");
        }
    }
}
