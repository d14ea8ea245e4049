//! API tokens. Only the hashes of their secrets are stored or sent.

pub(crate) mod file;
mod inbox;
mod set;
mod state;

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;

use super::Right;
pub(crate) use inbox::TokenInbox;
pub(crate) use set::TokenSet;
pub(crate) use state::TokenState;

/// An identity is stored with each address that it owns.
const MAX_IDENTITY_BYTES: usize = 128;
/// Each request tries a token's domains, prefixes and sites in turn.
pub(crate) const MAX_SCOPES: usize = 256;

/// A secret has 256 random bits, so a fast hash without salt is enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SecretHash([u8; 32]);

impl SecretHash {
    fn of(secret: &[u8]) -> Self {
        Self(blake3::hash(secret).into())
    }
}

impl FromStr for SecretHash {
    type Err = blake3::HexError;

    fn from_str(hex: &str) -> Result<Self, Self::Err> {
        blake3::Hash::from_hex(hex).map(|hash| Self(hash.into()))
    }
}

impl fmt::Display for SecretHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from(self.0).fmt(f)
    }
}

/// What the holder of one secret is, and may do.
///
/// Of two versions of one token the lesser holds: the later edit, and then the lesser right.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Token {
    pub hash: SecretHash,
    /// When a host last saw its entry in a file changed by hand.
    pub edited: std::cmp::Reverse<WallTime>,
    pub right: Right,
    pub identity: Arc<str>,
    /// Empty: the whole tree.
    pub domains: Vec<String>,
    /// Prefixes of handles.
    pub handles: Vec<String>,
    pub sites: Vec<String>,
    pub expires: Option<WallTime>,
    /// Zero for a token of version 0.1.
    pub created: WallTime,
}

impl Token {
    /// A new secret, and its token without limits.
    pub(crate) fn issue(identity: &str, right: Right) -> (String, Token) {
        let secret = format!(
            "wt_{:032x}{:032x}",
            rand::random::<u128>(),
            rand::random::<u128>()
        );
        let token = Token {
            hash: SecretHash::of(secret.as_bytes()),
            edited: Default::default(),
            identity: identity.into(),
            right,
            domains: Vec::new(),
            handles: Vec::new(),
            sites: Vec::new(),
            expires: None,
            created: now(),
        };
        (secret, token)
    }

    /// A short name for it that reveals nothing of the secret.
    pub(crate) fn id(&self) -> String {
        self.hash.to_string()[..12].to_owned()
    }

    /// Whether it is for some handles or sites, and so for nothing else.
    pub(crate) fn is_narrowed(&self) -> bool {
        !self.handles.is_empty() || !self.sites.is_empty()
    }

    /// Its limits in words.
    pub(crate) fn scope(&self) -> String {
        let named = |what: &str, names: &[String]| {
            (!names.is_empty()).then(|| format!("{what} {}", names.join(", ")))
        };
        let within = named(" in", &self.domains).unwrap_or_default();
        let entries = if self.is_narrowed() {
            named("handles starting with", &self.handles)
        } else {
            Some("everything".into())
        };
        let parts = [
            entries.map(|entries| entries + &within),
            named("the sites", &self.sites),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

/// Checks an identity, or another name that a token holds.
pub(crate) fn parse_name(text: &str) -> Result<String, String> {
    let odd = |c: char| c.is_control() || matches!(c, '\u{FEFF}' | '\u{FFFD}'..='\u{FFFF}');
    if text.is_empty() || text.trim() != text || text.contains(odd) {
        return Err("it must be printable text, with no space at either end".into());
    }
    Ok(text.to_owned())
}

pub(crate) fn parse_identity(text: &str) -> Result<String, String> {
    if text.len() > MAX_IDENTITY_BYTES {
        return Err(format!(
            "an identity has at most {MAX_IDENTITY_BYTES} bytes"
        ));
    }
    parse_name(text)
}

pub(crate) fn now() -> WallTime {
    wall_time(Timestamp::now())
}

pub(crate) fn wall_time(time: Timestamp) -> WallTime {
    WallTime(time.as_millisecond().try_into().unwrap_or_default())
}

pub(crate) fn timestamp(time: WallTime) -> Timestamp {
    Timestamp::from_millisecond(time.0.cast_signed()).unwrap_or(Timestamp::MAX)
}

/// The tokens that a host accepts, ready for requests.
#[derive(Default)]
pub(crate) struct Keyring(HashMap<SecretHash, Arc<Token>>);

impl Keyring {
    pub(crate) fn new<'a>(tokens: impl Iterator<Item = &'a Token>) -> Keyring {
        let by_hash = tokens.map(|token| (token.hash, Arc::new(token.clone())));
        Keyring(by_hash.collect())
    }

    /// Only hashes are compared, so timing tells nothing about a secret.
    pub(crate) fn find(&self, secret: &[u8]) -> Option<&Arc<Token>> {
        self.0.get(&SecretHash::of(secret))
    }
}
