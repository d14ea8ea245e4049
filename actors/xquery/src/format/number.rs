//! The pictures of `fn:format-number`.

use super::integer::{Grouping, invalid};
use super::{Digits, Tie, check_size};
use crate::atomic::Atomic;
use crate::error::Result;

/// The properties of a decimal format.
struct Symbols<'a> {
    point: char,
    grouping: char,
    exponent: char,
    minus: char,
    percent: char,
    per_mille: char,
    zero: char,
    optional: char,
    separator: char,
    infinity: &'a str,
    nan: &'a str,
}

impl<'a> Symbols<'a> {
    fn new(properties: &'a [(String, String)]) -> Self {
        let text = |name: &str| {
            properties
                .iter()
                .find(|(key, _)| key == name)
                .map(|(_, value)| value.as_str())
        };
        let symbol = |name, default| {
            text(name)
                .and_then(|value| value.chars().next())
                .unwrap_or(default)
        };
        Self {
            point: symbol("decimal-separator", '.'),
            grouping: symbol("grouping-separator", ','),
            exponent: symbol("exponent-separator", 'e'),
            minus: symbol("minus-sign", '-'),
            percent: symbol("percent", '%'),
            per_mille: symbol("per-mille", '‰'),
            zero: symbol("zero-digit", '0'),
            optional: symbol("digit", '#'),
            separator: symbol("pattern-separator", ';'),
            infinity: text("infinity").unwrap_or("Infinity"),
            nan: text("NaN").unwrap_or("NaN"),
        }
    }

    fn is_digit(&self, c: char) -> bool {
        (c as u32).wrapping_sub(self.zero as u32) < 10
    }

    fn is_active(&self, c: char) -> bool {
        self.is_digit(c) || [self.optional, self.point, self.grouping].contains(&c)
    }
}

/// One side of the point in a picture.
#[derive(Default)]
struct Side {
    mandatory: usize,
    places: usize,
    marks: Vec<(usize, char)>,
}

impl Side {
    /// Reads the characters outwards from the point.
    fn parse(chars: impl Iterator<Item = char>, symbols: &Symbols<'_>) -> Option<Self> {
        let mut side = Self::default();
        for c in chars {
            if symbols.is_digit(c) && side.places == side.mandatory {
                side.mandatory += 1;
                side.places += 1;
            } else if c == symbols.optional {
                side.places += 1;
            } else if c == symbols.grouping
                && side.places > side.marks.last().map_or(0, |&(at, _)| at)
            {
                side.marks.push((side.places, c));
            } else {
                return None;
            }
        }
        Some(side)
    }
}

/// The picture for numbers of one sign.
struct Picture<'a> {
    prefix: &'a str,
    suffix: &'a str,
    whole: Side,
    fraction: Side,
    /// The least number of digits in the exponent, if there is one.
    exponent: Option<usize>,
    /// The digits before the point that the picture itself demands.
    scaling: usize,
    /// The power of ten that a percent or per-mille sign multiplies by.
    shift: i64,
}

impl<'a> Picture<'a> {
    fn parse(text: &'a str, symbols: &Symbols<'_>) -> Option<Self> {
        let (prefix, rest) = text.split_at(text.find(|c| symbols.is_active(c))?);
        let (active, suffix) =
            rest.split_at(rest.trim_end_matches(|c| !symbols.is_active(c)).len());
        let (mantissa, exponent) = match active.split_once(symbols.exponent) {
            Some((mantissa, digits)) if digits.chars().all(|c| symbols.is_digit(c)) => {
                (mantissa, Some(digits.chars().count()))
            }
            _ => (active, None),
        };
        let (whole, fraction) = mantissa.split_once(symbols.point).unwrap_or((mantissa, ""));
        let (whole, fraction) = (
            Side::parse(whole.chars().rev(), symbols)?,
            Side::parse(fraction.chars(), symbols)?,
        );
        let shift = match (
            text.matches(symbols.percent).count(),
            text.matches(symbols.per_mille).count(),
            exponent,
        ) {
            (0, 0, _) => 0,
            (1, 0, None) => 2,
            (0, 1, None) => 3,
            _ => return None,
        };
        let has_digit = whole.places + fraction.places > 0;
        has_digit.then(|| {
            Self {
                prefix,
                suffix,
                scaling: whole.mandatory,
                whole,
                fraction,
                exponent,
                shift,
            }
            .adjusted()
        })
    }

    /// Makes sure that some digit is always shown.
    fn adjusted(mut self) -> Self {
        if self.whole.mandatory == 0 && self.fraction.places == 0 {
            match self.exponent {
                Some(_) => (self.fraction.mandatory, self.fraction.places) = (1, 1),
                None => self.whole.mandatory = 1,
            }
        }
        if self.exponent.is_some() && self.whole.mandatory == 0 && self.whole.places > 0 {
            self.whole.mandatory = 1;
        }
        if self.whole.mandatory == 0 && self.fraction.mandatory == 0 {
            self.fraction.mandatory = 1;
        }
        self
    }

    fn write(self, mut number: Digits, symbols: &Symbols<'_>, out: &mut String) {
        let scaled = self.exponent.is_some() && !number.is_zero();
        let power = if scaled {
            number.point - self.scaling as i64
        } else {
            0
        };
        number.shift(-power);
        number.round(self.fraction.places as i64, Tie::ToEven);
        let (whole, fraction) = (
            number.whole(self.whole.mandatory),
            number.fraction(self.fraction.mandatory),
        );
        Grouping::repeating(self.whole.marks, self.whole.places).write_whole(
            &whole,
            symbols.zero,
            out,
        );
        if !fraction.is_empty() {
            out.push(symbols.point);
            Grouping::fixed(self.fraction.marks).write_fraction(&fraction, symbols.zero, out);
        }
        if let Some(width) = self.exponent {
            out.push(symbols.exponent);
            out.extend((power < 0).then_some(symbols.minus));
            Grouping::default().write_whole(
                &Digits::parse(&power.to_string()).whole(width),
                symbols.zero,
                out,
            );
        }
    }
}

/// Formats a number. `properties` are those of the decimal format that differ from the defaults.
pub(crate) fn format_number(
    value: &Atomic,
    picture: &str,
    properties: &[(String, String)],
) -> Result<String> {
    check_size(picture.len())?;
    let symbols = Symbols::new(properties);
    let pictures: Option<Vec<_>> = picture
        .split(symbols.separator)
        .map(|part| Picture::parse(part, &symbols))
        .collect();
    let mut pictures = pictures
        .filter(|pictures| pictures.len() <= 2)
        .ok_or_else(|| invalid(picture))?;
    if value.is_nan() {
        return Ok(symbols.nan.to_owned());
    }
    let (negative, mut out) = (value.to_str().starts_with('-'), String::new());
    out.extend((negative && pictures.len() == 1).then_some(symbols.minus));
    let picture = pictures.swap_remove(if negative { pictures.len() - 1 } else { 0 });
    // A percentage is multiplied in the number's own type, where it may round or overflow.
    let (factor, suffix) = (10f32.powi(picture.shift as i32), picture.suffix);
    let (text, shift) = match *value {
        Atomic::Float(value) => ((value * factor).to_string(), 0),
        Atomic::Double(value) => ((value * f64::from(factor)).to_string(), 0),
        _ => (value.to_string(), picture.shift),
    };
    out.push_str(picture.prefix);
    if text.ends_with("inf") {
        out.push_str(symbols.infinity);
    } else {
        let mut number = Digits::parse(&text);
        number.shift(shift);
        picture.write(number, &symbols, &mut out);
    }
    Ok(out + suffix)
}
