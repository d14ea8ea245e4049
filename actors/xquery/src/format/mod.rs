//! Numbers, dates and times as text, by picture strings. The language is English.

mod date;
mod digits;
mod ietf;
mod integer;
mod number;
mod numbering;

pub(crate) use date::format_date_time;
pub(crate) use digits::{Digits, Tie};
pub(crate) use ietf::parse_ietf_date;
pub(crate) use integer::format_integer;
pub(crate) use number::format_number;

use crate::budget::Resource;
use crate::error::{Error, Result};

/// Bytes of a picture, and characters of one field. Real ones are under a hundred.
const MAX_PICTURE: usize = 16 << 10;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

fn check_size(size: usize) -> Result<()> {
    if size <= MAX_PICTURE {
        return Ok(());
    }
    Err(Error::budget(
        Resource::Memory,
        format!("a picture or width is over {MAX_PICTURE} characters"),
    ))
}

/// The digit with this value in the family of `zero`.
fn digit_in(zero: char, value: u8) -> char {
    char::from_u32(zero as u32 + u32::from(value)).unwrap_or(zero)
}
