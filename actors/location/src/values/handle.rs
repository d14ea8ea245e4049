//! The location-independent name of an object.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{Bound, RangeInclusive};
use std::str::FromStr;

use arcstr::ArcStr;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use worldtree_topology::{Slot, stable_hash};

use super::ValueError;

/// An object handle, with its ASCII letters in lower case.
///
/// Handles sort by hash first, so the handles of one slot are neighbours in an ordered map.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    hash: u64,
    text: ArcStr,
}

impl Handle {
    /// As long as a DNS name.
    pub const MAX_BYTES: usize = 255;
    /// Only the product itself writes handles that start with this.
    pub const RESERVED_PREFIX: &str = "worldtree:";

    const MACHINE_PREFIX: &str = "worldtree:machine:";

    /// The object whose one instance stands for a machine. Its address is found whatever its health.
    pub fn of_machine(name: &str) -> Result<Self, ValueError> {
        Self::parse(&format!("{}{name}", Self::MACHINE_PREFIX))
    }

    pub fn is_machine(&self) -> bool {
        self.text.starts_with(Self::MACHINE_PREFIX)
    }

    pub fn parse(text: &str) -> Result<Self, ValueError> {
        if text.is_empty() || text.len() > Self::MAX_BYTES {
            return Err(ValueError::HandleLength(text.len()));
        }
        if let Some(control) = text.chars().find(|c| c.is_control()) {
            return Err(ValueError::HandleControl(control));
        }
        if matches!(text, "." | "..") {
            return Err(ValueError::HandleDots);
        }
        let text = match text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => ArcStr::from(text.to_ascii_lowercase()),
            false => ArcStr::from(text),
        };
        Ok(Self {
            hash: stable_hash(text.as_bytes()),
            text,
        })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_reserved(&self) -> bool {
        self.text.starts_with(Self::RESERVED_PREFIX)
    }

    pub fn slot(&self) -> Slot {
        Slot::of(self.hash)
    }

    pub(crate) fn stable_hash(&self) -> u64 {
        self.hash
    }

    /// The bounds between which an ordered map keeps the handles of `slots`.
    pub(crate) fn bounds(slots: &RangeInclusive<u8>) -> (Bound<Self>, Bound<Self>) {
        let below = |slot: u8| Self {
            hash: u64::from(slot) << 56,
            text: ArcStr::new(),
        };
        let end = slots.end().checked_add(1).map(below);
        (
            Bound::Included(below(*slots.start())),
            end.map_or(Bound::Unbounded, Bound::Excluded),
        )
    }
}

impl Hash for Handle {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl FromStr for Handle {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        Self::parse(text)
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl Serialize for Handle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Handle {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::RangeBounds;

    use super::*;

    #[test]
    fn only_ascii_case_is_ignored() {
        assert_eq!(Handle::parse("Printer"), Handle::parse("pRINTER"));
        assert_ne!(Handle::parse("Ö"), Handle::parse("ö"));
        assert!(Handle::parse("WorldTree:site:x").unwrap().is_reserved());
    }

    #[test]
    fn length_is_counted_in_bytes() {
        assert!(Handle::parse(&"a".repeat(255)).is_ok());
        assert_eq!(
            Handle::parse(&"ö".repeat(128)),
            Err(ValueError::HandleLength(256))
        );
        assert_eq!(Handle::parse(""), Err(ValueError::HandleLength(0)));
    }

    #[test]
    fn controls_and_dot_segments_are_refused() {
        assert_eq!(
            Handle::parse("a\u{85}"),
            Err(ValueError::HandleControl('\u{85}'))
        );
        assert_eq!(Handle::parse(".."), Err(ValueError::HandleDots));
        assert!(Handle::parse("...").is_ok());
    }

    #[test]
    fn bounds_hold_exactly_the_handles_of_their_slots() {
        for number in 0..2000 {
            let handle = Handle::parse(&number.to_string()).unwrap();
            for slots in [0..=0, 0..=127, 128..=255, 255..=255] {
                assert_eq!(
                    Handle::bounds(&slots).contains(&handle),
                    slots.contains(&handle.slot().0)
                );
            }
        }
    }
}
