//! Collations: by code point, ASCII without case, and the Unicode Collation Algorithm.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, MaxVariable, Strength};
use icu_collator::preferences::{CollationCaseFirst, CollationNumericOrdering};
use icu_collator::{CollatorBorrowed, CollatorPreferences};
use icu_locale_core::Locale;
use icu_normalizer::properties::CanonicalCombiningClassMapBorrowed;

use crate::budget::Budget;
use crate::error::{Result, bail, err};

pub const CODEPOINT_URI: &str = "http://www.w3.org/2005/xpath-functions/collation/codepoint";
const HTML_URI: &str =
    "http://www.w3.org/2005/xpath-functions/collation/html-ascii-case-insensitive";
const UCA_URI: &str = "http://www.w3.org/2013/collation/UCA";

/// A way to compare strings.
#[derive(Clone, Debug, Default)]
pub enum Collation {
    #[default]
    Codepoint,
    AsciiCaseless,
    Unicode(Arc<Unicode>),
}

/// A tailoring of the Unicode Collation Algorithm.
#[derive(Debug)]
pub struct Unicode {
    uri: String,
    collator: CollatorBorrowed<'static>,
    numeric: bool,
}

/// Where a match may lie.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    Anywhere,
    Start,
    End,
}

impl Collation {
    /// The collation with this absolute URI, or FOCH0002.
    pub fn from_uri(uri: &str) -> Result<Self> {
        match uri.split_once('?').unwrap_or((uri, "")) {
            _ if uri == CODEPOINT_URI => Ok(Self::Codepoint),
            _ if uri == HTML_URI => Ok(Self::AsciiCaseless),
            (UCA_URI, parameters) => Ok(Self::Unicode(Arc::new(Unicode::new(uri, parameters)?))),
            _ => bail!(FOCH0002, "the collation '{uri}' is not known"),
        }
    }

    pub fn uri(&self) -> &str {
        match self {
            Self::Codepoint => CODEPOINT_URI,
            Self::AsciiCaseless => HTML_URI,
            Self::Unicode(unicode) => &unicode.uri,
        }
    }

    #[inline]
    pub fn is_codepoint(&self) -> bool {
        matches!(self, Self::Codepoint)
    }

    #[inline]
    pub fn compare(&self, a: &str, b: &str) -> Ordering {
        match self {
            Self::Codepoint => a.cmp(b),
            Self::AsciiCaseless => {
                let fold = |byte: u8| byte.to_ascii_lowercase();
                a.bytes().map(fold).cmp(b.bytes().map(fold))
            }
            Self::Unicode(unicode) => unicode.collator.compare(a, b),
        }
    }

    #[inline]
    pub fn equal(&self, a: &str, b: &str) -> bool {
        if self.is_codepoint() {
            a == b
        } else {
            self.compare(a, b).is_eq()
        }
    }

    /// Bytes that compare as the text does under this collation.
    pub fn key<'a>(&self, text: &'a str) -> Cow<'a, [u8]> {
        match self {
            Self::Codepoint => text.as_bytes().into(),
            Self::AsciiCaseless => text.as_bytes().to_ascii_lowercase().into(),
            Self::Unicode(unicode) => {
                let mut key = Vec::new();
                let Ok(()) = unicode.collator.write_sort_key_to(text, &mut key);
                key.into()
            }
        }
    }

    /// The first, shortest part of `text` that matches `part`.
    pub fn find(
        &self,
        text: &str,
        part: &str,
        anchor: Anchor,
        budget: &Budget,
    ) -> Result<Option<Range<usize>>> {
        let start = match (self, anchor) {
            (Self::Unicode(unicode), _) if unicode.numeric => {
                bail!(
                    FOCH0004,
                    "a numeric collation cannot match parts of strings"
                )
            }
            (Self::Unicode(_), _) => return self.find_units(text, part, anchor, budget),
            (Self::AsciiCaseless, _) => {
                let (text, part) = (text.to_ascii_lowercase(), part.to_ascii_lowercase());
                return Self::Codepoint.find(&text, &part, anchor, budget);
            }
            (_, Anchor::Anywhere) => text.find(part),
            (_, Anchor::Start) => text.starts_with(part).then_some(0),
            (_, Anchor::End) => text.strip_suffix(part).map(str::len),
        };
        budget.scan(text.len())?;
        Ok(start.map(|start| start..start + part.len()))
    }

    fn find_units(
        &self,
        text: &str,
        part: &str,
        anchor: Anchor,
        budget: &Budget,
    ) -> Result<Option<Range<usize>>> {
        let (units, wanted) = (self.units(text, budget)?, self.units(part, budget)?);
        if wanted.is_empty() {
            return Ok(Some(0..0));
        }
        let Some(last) = units.len().checked_sub(wanted.len()) else {
            return Ok(None);
        };
        let starts = match anchor {
            Anchor::Anywhere => 0..=last,
            Anchor::Start => 0..=0,
            Anchor::End => last..=last,
        };
        for start in starts {
            let window = &units[start..start + wanted.len()];
            let same = window
                .iter()
                .zip(&wanted)
                .take_while(|(a, b)| a.1 == b.1)
                .count();
            budget.ticks(1 + same)?;
            if same == wanted.len() {
                return Ok(Some(window[0].0.start..window[same - 1].0.end));
            }
        }
        Ok(None)
    }

    /// Each character with its combining marks, and its key. Ignorable ones are left out.
    fn units(&self, text: &str, budget: &Budget) -> Result<Vec<(Range<usize>, Vec<u8>)>> {
        const BYTES_PER_UNIT: usize = 64;
        budget.fits(text.len().saturating_mul(BYTES_PER_UNIT))?;
        let (classes, ignorable) = (CanonicalCombiningClassMapBorrowed::new(), self.key(""));
        let starters = text
            .char_indices()
            .skip(1)
            .filter(|&(_, c)| classes.get_u8(c) == 0);
        let (mut units, mut start) = (Vec::new(), 0);
        for end in starters.map(|(at, _)| at).chain([text.len()]) {
            budget.ticks(8)?;
            let key = self.key(&text[start..end]);
            if key != ignorable {
                units.push((start..end, key.into_owned()));
            }
            start = end;
        }
        Ok(units)
    }
}

impl Unicode {
    fn new(uri: &str, parameters: &str) -> Result<Self> {
        let pairs = || {
            parameters
                .split(';')
                .filter_map(|pair| pair.split_once('='))
        };
        let last = |key| {
            pairs()
                .rfind(|&(name, _)| name == key)
                .map(|(_, value)| value)
        };
        let locale = last("lang").and_then(|tag| Locale::try_from_str(tag).ok());
        let mut preferences = locale.map(CollatorPreferences::from).unwrap_or_default();
        let mut options = CollatorOptions::default();
        for (name, value) in pairs() {
            if !apply(name, value, &mut preferences, &mut options) && last("fallback") == Some("no")
            {
                bail!(
                    FOCH0002,
                    "the collation parameter {name}={value} is not supported"
                );
            }
        }
        // "Blanked" is "shifted" without the fourth level, where the shifted characters count.
        if last("alternate") == Some("blanked") && options.strength == Some(Strength::Quaternary) {
            options.strength = Some(Strength::Tertiary);
        }
        let collator = CollatorBorrowed::try_new(preferences, options)
            .map_err(|error| err!(FOCH0002, "the collation '{uri}' is not available: {error}"))?;
        Ok(Self {
            uri: uri.to_owned(),
            collator,
            numeric: last("numeric") == Some("yes"),
        })
    }
}

/// Applies one parameter of a UCA URI, and says whether it is supported.
fn apply(
    name: &str,
    value: &str,
    preferences: &mut CollatorPreferences,
    options: &mut CollatorOptions,
) -> bool {
    match (name, value) {
        ("strength", "primary" | "1") => options.strength = Some(Strength::Primary),
        ("strength", "secondary" | "2") => options.strength = Some(Strength::Secondary),
        ("strength", "tertiary" | "3") => options.strength = Some(Strength::Tertiary),
        ("strength", "quaternary" | "4") => options.strength = Some(Strength::Quaternary),
        ("strength", "identical" | "5") => options.strength = Some(Strength::Identical),
        ("maxVariable", "space") => options.max_variable = Some(MaxVariable::Space),
        ("maxVariable", "punct") => options.max_variable = Some(MaxVariable::Punctuation),
        ("maxVariable", "symbol") => options.max_variable = Some(MaxVariable::Symbol),
        ("maxVariable", "currency") => options.max_variable = Some(MaxVariable::Currency),
        ("alternate", "non-ignorable") => {
            options.alternate_handling = Some(AlternateHandling::NonIgnorable)
        }
        ("alternate", "shifted" | "blanked") => {
            options.alternate_handling = Some(AlternateHandling::Shifted)
        }
        ("caseLevel", "yes") => options.case_level = Some(CaseLevel::On),
        ("caseLevel", "no") => options.case_level = Some(CaseLevel::Off),
        ("caseFirst", "upper") => preferences.case_first = Some(CollationCaseFirst::Upper),
        ("caseFirst", "lower") => preferences.case_first = Some(CollationCaseFirst::Lower),
        ("numeric", "yes") => preferences.numeric_ordering = Some(CollationNumericOrdering::True),
        ("numeric", "no") => preferences.numeric_ordering = Some(CollationNumericOrdering::False),
        ("lang", _) => return Locale::try_from_str(value).is_ok(),
        ("fallback" | "normalization", "yes" | "no") | ("backwards", "no") => {}
        _ => return false,
    }
    true
}
