//! A finite number as a row of decimal digits, which rounds exactly whatever its type.

use std::fmt;

/// Which way a value goes that lies exactly between two results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tie {
    ToEven,
    /// Towards positive infinity.
    Up,
}

pub(crate) struct Digits {
    pub negative: bool,
    /// Values from 0 to 9, with no zero at either end. Zero itself has none.
    digits: Vec<u8>,
    /// How many digits stand before the point. It may be negative, or more than there are.
    pub point: i64,
}

impl Digits {
    /// Reads a number as Rust writes one without an exponent.
    pub fn parse(text: &str) -> Self {
        let unsigned = text.trim_start_matches('-');
        let mut digits: Vec<u8> = unsigned
            .bytes()
            .filter(u8::is_ascii_digit)
            .map(|byte| byte - b'0')
            .collect();
        let zeros = digits.iter().take_while(|&&digit| digit == 0).count();
        digits.drain(..zeros);
        let point = unsigned.find('.').unwrap_or(unsigned.len()) as i64 - zeros as i64;
        let mut number = Self {
            negative: text.starts_with('-'),
            digits,
            point,
        };
        number.trim();
        number
    }

    fn trim(&mut self) {
        while self.digits.pop_if(|digit| *digit == 0).is_some() {}
        if self.is_zero() {
            self.point = 0;
        }
    }

    pub fn is_zero(&self) -> bool {
        self.digits.is_empty()
    }

    /// Multiplies by a power of ten.
    pub fn shift(&mut self, places: i64) {
        self.point += places;
        self.trim();
    }

    /// Rounds to `places` after the point, or before it if negative.
    pub fn round(&mut self, places: i64, tie: Tie) {
        let Ok(kept) = usize::try_from(self.point.saturating_add(places)) else {
            self.digits.clear();
            return self.trim();
        };
        let away = match self.digits.get(kept..).unwrap_or(&[]) {
            [5] if tie == Tie::Up => !self.negative,
            [5] => self.digits[..kept]
                .last()
                .is_some_and(|digit| digit % 2 == 1),
            [first, ..] => *first >= 5,
            [] => return,
        };
        self.digits.truncate(kept);
        if away {
            while self.digits.pop_if(|digit| *digit == 9).is_some() {}
            match self.digits.last_mut() {
                Some(digit) => *digit += 1,
                None => (self.digits, self.point) = (vec![1], self.point + 1),
            }
        }
        self.trim();
    }

    fn span(&self, range: std::ops::Range<i64>) -> Vec<u8> {
        let digit = |at: i64| {
            usize::try_from(at)
                .ok()
                .and_then(|at| self.digits.get(at).copied())
        };
        range.map(|at| digit(at).unwrap_or(0)).collect()
    }

    /// The digits before the point, padded to at least `min`.
    pub fn whole(&self, min: usize) -> Vec<u8> {
        self.span((self.point - min as i64).min(0)..self.point)
    }

    /// The digits after the point, padded to at least `min`.
    pub fn fraction(&self, min: usize) -> Vec<u8> {
        self.span(self.point..(self.point + min as i64).max(self.digits.len() as i64))
    }
}

impl fmt::Display for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |digits: Vec<u8>| {
            digits
                .into_iter()
                .map(|digit| char::from(b'0' + digit))
                .collect::<String>()
        };
        let (whole, fraction) = (text(self.whole(1)), text(self.fraction(0)));
        let (sign, point) = (
            if self.negative { "-" } else { "" },
            if fraction.is_empty() { "" } else { "." },
        );
        write!(f, "{sign}{whole}{point}{fraction}")
    }
}
