//! Property maps, which tell an object's replicas apart (section 4.3 of the paper).

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Few, ValueError};

/// A string of up to 64 bits. The leftmost is property 1, and missing ones are 0.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
// Without padding, so that a forwarding pointer with its one map takes two words.
#[repr(C, packed)]
pub struct PropertyMap {
    bits: u64,
    /// How many digits the user wrote, so that the map reads back as it was given.
    digits: u8,
}

impl PropertyMap {
    pub const MAX_DIGITS: usize = 64;

    pub fn is_empty(&self) -> bool {
        self.digits == 0
    }

    pub(crate) fn bits(&self) -> u64 {
        self.bits
    }
}

impl FromStr for PropertyMap {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        if let Some(other) = text.chars().find(|c| !matches!(c, '0' | '1')) {
            return Err(ValueError::PropertyDigit(other));
        }
        if text.len() > Self::MAX_DIGITS {
            return Err(ValueError::PropertyLength(text.len()));
        }
        let ones = text.bytes().enumerate().filter(|(_, digit)| *digit == b'1');
        Ok(Self {
            bits: ones.map(|(place, _)| 1 << place).sum(),
            digits: text.len() as u8,
        })
    }
}

impl fmt::Display for PropertyMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (0..self.digits.min(Self::MAX_DIGITS as u8)).try_for_each(|place| {
            f.write_char(if self.bits >> place & 1 == 1 {
                '1'
            } else {
                '0'
            })
        })
    }
}

impl fmt::Debug for PropertyMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// Which properties a client cares about, and the values it wants for them. The default takes any.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Filter {
    pub mask: PropertyMap,
    pub want: PropertyMap,
}

impl Filter {
    pub fn matches(&self, map: PropertyMap) -> bool {
        self.mask.bits & map.bits == self.mask.bits & self.want.bits
    }
}

/// The distinct maps of the enabled addresses behind a pointer or a cached reference.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Maps {
    /// In order, so that equal sets are equal values.
    Listed(Few<PropertyMap>),
    /// Too many to list: any filter may match.
    Any,
}

impl Maps {
    /// Bounds the size of a pointer. Past it lookups stay right, but cannot skip the branch.
    const MAX_LISTED: usize = 64;

    pub fn may_match(&self, filter: &Filter) -> bool {
        match self {
            Self::Listed(maps) => maps.iter().any(|map| filter.matches(*map)),
            Self::Any => true,
        }
    }

    /// Whether this has a map that `earlier` lacks, as far as can be told.
    pub fn exceeds(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Any, _) => true,
            (_, Self::Any) => false,
            (Self::Listed(now), Self::Listed(then)) => now.iter().any(|map| !then.contains(map)),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match other {
            Self::Listed(maps) => maps.iter().for_each(|map| self.add(*map)),
            Self::Any => *self = Self::Any,
        }
    }

    pub fn listed(&self) -> Option<&[PropertyMap]> {
        match self {
            Self::Listed(maps) => Some(maps),
            Self::Any => None,
        }
    }

    fn add(&mut self, map: PropertyMap) {
        let Self::Listed(maps) = self else { return };
        match maps.binary_search(&map) {
            Ok(_) => {}
            Err(_) if maps.len() >= Self::MAX_LISTED => *self = Self::Any,
            Err(place) => maps.insert(place, map),
        }
    }
}

impl Default for Maps {
    fn default() -> Self {
        Self::Listed(Few::None)
    }
}

impl FromIterator<PropertyMap> for Maps {
    fn from_iter<I: IntoIterator<Item = PropertyMap>>(maps: I) -> Self {
        let mut all = Self::default();
        maps.into_iter().for_each(|map| all.add(map));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(text: &str) -> PropertyMap {
        text.parse().unwrap()
    }

    #[test]
    fn a_map_reads_back_as_written() {
        for text in ["", "0", "0100", &"1".repeat(64)] {
            assert_eq!(map(text).to_string(), text);
        }
        assert_eq!(
            "1".repeat(65).parse::<PropertyMap>(),
            Err(ValueError::PropertyLength(65))
        );
        assert_eq!(
            "012".parse::<PropertyMap>(),
            Err(ValueError::PropertyDigit('2'))
        );
    }

    #[test]
    fn only_masked_properties_count_and_missing_ones_are_zero() {
        let filter = Filter {
            mask: map("0110"),
            want: map("0100"),
        };
        for (text, matches) in [
            ("0100", true),
            ("1101", true),
            ("01", true),
            ("0110", false),
            ("", false),
        ] {
            assert_eq!(filter.matches(map(text)), matches, "{text}");
        }
    }

    #[test]
    fn too_many_maps_match_anything() {
        let numbered = |count: u32| {
            (0..count)
                .map(|n| map(&format!("0{n:08b}")))
                .collect::<Maps>()
        };
        let first_set = Filter {
            mask: map("1"),
            want: map("1"),
        };
        assert!(!numbered(64).may_match(&first_set));
        assert!(numbered(65).may_match(&first_set));
    }
}
