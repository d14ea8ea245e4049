//! The pictures of `fn:format-integer`, which the fields of a date use too.

use super::{Digits, check_size, digit_in, numbering};
use crate::atomic::excerpt;
use crate::error::{Error, Result, err};
use crate::regex::{digit_zero, is_alphanumeric};

/// Where separators go in a row of digits.
#[derive(Clone, Default)]
pub(super) struct Grouping {
    /// Each separator, with the number of digits between it and the point, nearest first.
    marks: Vec<(usize, char)>,
    regular: bool,
}

impl Grouping {
    /// Separators that repeat for ever if they are evenly spaced over all `places` of the picture.
    pub fn repeating(marks: Vec<(usize, char)>, places: usize) -> Self {
        let regular = marks.first().is_some_and(|&(step, mark)| {
            let even = marks
                .iter()
                .enumerate()
                .all(|(at, &found)| found == ((at + 1) * step, mark));
            step > 0 && even && places <= (marks.len() + 1) * step
        });
        Self { marks, regular }
    }

    pub fn fixed(marks: Vec<(usize, char)>) -> Self {
        Self {
            marks,
            regular: false,
        }
    }

    fn mark_at(&self, distance: usize) -> Option<char> {
        let distance = match self.marks.first() {
            Some(&(step, _)) if self.regular && distance > 0 && distance.is_multiple_of(step) => {
                step
            }
            _ => distance,
        };
        let found = self
            .marks
            .binary_search_by_key(&distance, |&(at, _)| at)
            .ok()?;
        Some(self.marks[found].1).filter(|_| distance > 0)
    }

    /// Writes digits that end at the point.
    pub fn write_whole(&self, digits: &[u8], zero: char, out: &mut String) {
        for (at, &digit) in digits.iter().enumerate() {
            out.push(digit_in(zero, digit));
            out.extend(self.mark_at(digits.len() - at - 1));
        }
    }

    /// Writes digits that start at the point.
    pub fn write_fraction(&self, digits: &[u8], zero: char, out: &mut String) {
        for (at, &digit) in digits.iter().enumerate() {
            out.extend(self.mark_at(at));
            out.push(digit_in(zero, digit));
        }
    }
}

/// A picture of digits, such as `#,##0`.
#[derive(Clone)]
pub(super) struct DigitPattern {
    pub zero: char,
    pub mandatory: usize,
    /// Mandatory and optional digits together.
    pub places: usize,
    pub marks: Vec<(usize, char)>,
}

pub(super) fn invalid(picture: &str) -> Error {
    err!(FODF1310, "\"{}\" is not a valid picture", excerpt(picture))
}

impl DigitPattern {
    pub const PLAIN: Self = Self {
        zero: '0',
        mandatory: 1,
        places: 1,
        marks: Vec::new(),
    };

    /// `None` means that the token has no digit, and so is some other kind of numbering.
    pub fn parse(token: &str) -> Result<Option<Self>> {
        let Some(zero) = token.chars().find_map(digit_zero) else {
            return Ok(None);
        };
        let mut pattern = Self {
            zero,
            mandatory: 0,
            places: 0,
            marks: Vec::new(),
        };
        let after_digit =
            |pattern: &Self| pattern.places > pattern.marks.last().map_or(0, |&(at, _)| at);
        for c in token.chars().rev() {
            match digit_zero(c) {
                Some(family) if family == zero && pattern.places == pattern.mandatory => {
                    pattern.mandatory += 1;
                    pattern.places += 1;
                }
                None if c == '#' => pattern.places += 1,
                None if !is_alphanumeric(c) && after_digit(&pattern) => {
                    pattern.marks.push((pattern.places, c))
                }
                _ => return Err(invalid(token)),
            }
        }
        if after_digit(&pattern) {
            Ok(Some(pattern))
        } else {
            Err(invalid(token))
        }
    }

    pub fn format(&self, value: u128, ordinal: bool) -> String {
        let mut text = String::new();
        let digits = Digits::parse(&value.to_string()).whole(self.mandatory);
        Grouping::repeating(self.marks.clone(), self.places)
            .write_whole(&digits, self.zero, &mut text);
        if ordinal {
            text.push_str(numbering::ordinal_suffix(value));
        }
        text
    }
}

pub(crate) fn format_integer(value: i128, picture: &str) -> Result<String> {
    check_size(picture.len())?;
    let (token, modifier) = picture.rsplit_once(';').unwrap_or((picture, ""));
    if token.is_empty() || !is_modifier(modifier) {
        return Err(invalid(picture));
    }
    let (magnitude, ordinal) = (value.unsigned_abs(), modifier.starts_with('o'));
    let text = match DigitPattern::parse(token)? {
        Some(pattern) => pattern.format(magnitude, ordinal),
        None => numbering::in_sequence(token, magnitude, ordinal)
            .unwrap_or_else(|| DigitPattern::PLAIN.format(magnitude, ordinal)),
    };
    Ok(if value < 0 { format!("-{text}") } else { text })
}

/// `c` or `o` with an optional variant in brackets, then `a` or `t`. Each part is optional.
fn is_modifier(modifier: &str) -> bool {
    let rest = modifier.strip_suffix(['a', 't']).unwrap_or(modifier);
    let is_variant = |text: &str| text.len() > 2 && text.starts_with('(') && text.ends_with(')');
    rest.is_empty()
        || rest
            .strip_prefix(['c', 'o'])
            .is_some_and(|variant| variant.is_empty() || is_variant(variant))
}
