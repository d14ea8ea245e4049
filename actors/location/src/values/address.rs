//! A contact address, which the service never looks into.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ValueError;

/// Where and how to reach an object.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Address(Arc<str>);

impl Address {
    /// Room for a long URL.
    pub const MAX_BYTES: usize = 1024;

    pub fn parse(text: &str) -> Result<Self, ValueError> {
        if text.is_empty() || text.len() > Self::MAX_BYTES {
            return Err(ValueError::AddressLength(text.len()));
        }
        Ok(Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Address {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        Self::parse(text)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn length_is_bounded() {
        assert!(Address::parse(&"a".repeat(1024)).is_ok());
        assert_eq!(
            Address::parse(&"a".repeat(1025)),
            Err(ValueError::AddressLength(1025))
        );
        assert_eq!(Address::parse(""), Err(ValueError::AddressLength(0)));
    }
}
