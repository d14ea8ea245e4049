//! Functions on dates, times and durations.

use std::time::UNIX_EPOCH;

use super::{Builtin, builtin};
use crate::atomic::{Atomic, AtomicType, DateTime, Decimal, Duration, Timezone};
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::format::parse_ietf_date;
use crate::value::Sequence;

const MINUTE: i128 = 60_000_000_000;

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:current-dateTime() as xs:dateTimeStamp", |cx, _| {
        current(cx, AtomicType::DateTimeStamp)
    }),
    builtin("fn:current-date() as xs:date", |cx, _| {
        current(cx, AtomicType::Date)
    }),
    builtin("fn:current-time() as xs:time", |cx, _| {
        current(cx, AtomicType::Time)
    }),
    builtin("fn:implicit-timezone() as xs:dayTimeDuration", |cx, _| {
        Ok(offset(cx.timezone()).into())
    }),
    builtin("fn:dateTime(xs:date?, xs:time?) as xs:dateTime?", combine),
    builtin(
        "fn:parse-ietf-date(xs:string?) as xs:dateTime?",
        |_, args| {
            Ok(args[0]
                .first()
                .map(|_| parse_ietf_date(args[0].str()))
                .transpose()?
                .into())
        },
    ),
    builtin(
        "fn:years-from-duration(xs:duration?) as xs:integer?",
        |_, args| of_span(args, |span| span.months() / 12),
    ),
    builtin(
        "fn:months-from-duration(xs:duration?) as xs:integer?",
        |_, args| of_span(args, |span| span.months() % 12),
    ),
    builtin(
        "fn:days-from-duration(xs:duration?) as xs:integer?",
        |_, args| of_span(args, |span| span.nanos() / MINUTE / 60 / 24),
    ),
    builtin(
        "fn:hours-from-duration(xs:duration?) as xs:integer?",
        |_, args| of_span(args, |span| span.nanos() / MINUTE / 60 % 24),
    ),
    builtin(
        "fn:minutes-from-duration(xs:duration?) as xs:integer?",
        |_, args| of_span(args, |span| span.nanos() / MINUTE % 60),
    ),
    builtin(
        "fn:seconds-from-duration(xs:duration?) as xs:decimal?",
        |_, args| of_span(args, |span| in_seconds((span.nanos() % MINUTE) as i64)),
    ),
    builtin("fn:year-from-dateTime(xs:dateTime?) as xs:integer?", year),
    builtin("fn:year-from-date(xs:date?) as xs:integer?", year),
    builtin("fn:month-from-dateTime(xs:dateTime?) as xs:integer?", month),
    builtin("fn:month-from-date(xs:date?) as xs:integer?", month),
    builtin("fn:day-from-dateTime(xs:dateTime?) as xs:integer?", day),
    builtin("fn:day-from-date(xs:date?) as xs:integer?", day),
    builtin("fn:hours-from-dateTime(xs:dateTime?) as xs:integer?", hours),
    builtin("fn:hours-from-time(xs:time?) as xs:integer?", hours),
    builtin(
        "fn:minutes-from-dateTime(xs:dateTime?) as xs:integer?",
        minutes,
    ),
    builtin("fn:minutes-from-time(xs:time?) as xs:integer?", minutes),
    builtin(
        "fn:seconds-from-dateTime(xs:dateTime?) as xs:decimal?",
        seconds,
    ),
    builtin("fn:seconds-from-time(xs:time?) as xs:decimal?", seconds),
    builtin(
        "fn:timezone-from-dateTime(xs:dateTime?) as xs:dayTimeDuration?",
        timezone,
    ),
    builtin(
        "fn:timezone-from-date(xs:date?) as xs:dayTimeDuration?",
        timezone,
    ),
    builtin(
        "fn:timezone-from-time(xs:time?) as xs:dayTimeDuration?",
        timezone,
    ),
    builtin(
        "fn:adjust-dateTime-to-timezone(xs:dateTime?, xs:dayTimeDuration?) as xs:dateTime?",
        adjust,
    )
    .optional(1),
    builtin(
        "fn:adjust-date-to-timezone(xs:date?, xs:dayTimeDuration?) as xs:date?",
        adjust,
    )
    .optional(1),
    builtin(
        "fn:adjust-time-to-timezone(xs:time?, xs:dayTimeDuration?) as xs:time?",
        adjust,
    )
    .optional(1),
];

fn moment(argument: &Sequence) -> Option<DateTime> {
    if let Atomic::DateTime(value, _) = argument.atomic()? {
        Some(*value)
    } else {
        None
    }
}

fn span(argument: &Sequence) -> Option<Duration> {
    if let Atomic::Duration(value, _) = argument.atomic()? {
        Some(*value)
    } else {
        None
    }
}

fn of_span<T: Into<Sequence>>(args: &[Sequence], part: fn(Duration) -> T) -> Result<Sequence> {
    Ok(span(&args[0]).map(part).into())
}

fn offset(timezone: Timezone) -> Atomic {
    Atomic::Duration(
        Duration::from_minutes(timezone),
        AtomicType::DayTimeDuration,
    )
}

fn in_seconds(nanos: i64) -> Atomic {
    Atomic::Decimal(Decimal::new(nanos, 9).normalize())
}

/// Defines the body of the functions that give one whole field of a date or time.
macro_rules! fields {
    ($($function:ident: $field:ident),+) => {$(
        fn $function(_: &Context, args: &[Sequence]) -> Result<Sequence> {
            Ok(moment(&args[0]).map(|value| Atomic::integer(value.$field)).into())
        }
    )+};
}

fields!(year: year, month: month, day: day, hours: hour, minutes: minute);

fn seconds(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(moment(&args[0])
        .map(|value| in_seconds(i64::from(value.second) * 1_000_000_000 + i64::from(value.nanos)))
        .into())
}

fn timezone(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(moment(&args[0])
        .and_then(|value| value.timezone)
        .map(offset)
        .into())
}

fn current(cx: &Context, of: AtomicType) -> Result<Sequence> {
    let nanos = match cx.now().duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Ok(Atomic::DateTime(
        DateTime::from_unix_nanos(nanos, cx.timezone())?.restrict(of),
        of,
    )
    .into())
}

fn combine(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    let Some((date, time)) = moment(&args[0]).zip(moment(&args[1])) else {
        return Ok(Sequence::EMPTY);
    };
    if date
        .timezone
        .zip(time.timezone)
        .is_some_and(|(a, b)| a != b)
    {
        bail!(FORG0008, "the date and the time are in different timezones");
    }
    let (
        DateTime {
            year, month, day, ..
        },
        timezone,
    ) = (date, date.timezone.or(time.timezone));
    Ok(Atomic::DateTime(
        DateTime {
            year,
            month,
            day,
            timezone,
            ..time
        },
        AtomicType::DateTime,
    )
    .into())
}

fn adjust(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let timezone = match args
        .get(1)
        .map(|argument| span(argument).map(Duration::nanos))
    {
        None => Some(cx.timezone()),
        Some(Some(nanos)) if nanos % MINUTE != 0 || nanos.abs() > 14 * 60 * MINUTE => {
            bail!(
                FODT0003,
                "a timezone is a whole number of minutes, at most 14 hours from UTC"
            )
        }
        Some(nanos) => nanos.map(|nanos| (nanos / MINUTE) as Timezone),
    };
    let Some(Atomic::DateTime(value, of)) = args[0].atomic() else {
        return Ok(Sequence::EMPTY);
    };
    Ok(Atomic::DateTime(value.adjust(timezone)?.restrict(*of), of.primitive()).into())
}
