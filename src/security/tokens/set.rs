//! The tokens of a cluster, and its revocations.
//!
//! Both only grow, and a revocation beats its token. So sets can be merged in any order and any
//! number of times with the same result, and no old file or returning host revives a token.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;

use super::{SecretHash, Token};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TokenSet {
    pub(super) tokens: BTreeMap<SecretHash, Token>,
    pub(super) revoked: BTreeSet<SecretHash>,
    /// Every token that an identity got up to this time is revoked, also one that the revoker had not heard of.
    pub(super) revoked_identities: BTreeMap<Arc<str>, WallTime>,
}

impl TokenSet {
    /// The tokens that are not revoked.
    pub(crate) fn tokens(&self) -> impl Iterator<Item = &Token> {
        self.tokens.values()
    }

    pub(crate) fn add(&mut self, token: Token) {
        let is_better = self.tokens.get(&token.hash).is_none_or(|had| token < *had);
        if is_better && !self.is_revoked(&token) {
            self.tokens.insert(token.hash, token);
        }
    }

    pub(crate) fn revoke(&mut self, hash: SecretHash) {
        self.tokens.remove(&hash);
        self.revoked.insert(hash);
    }

    pub(crate) fn revoke_identity(&mut self, identity: Arc<str>, until: WallTime) {
        self.revoked_identities
            .entry(identity)
            .and_modify(|time| *time = until.max(*time))
            .or_insert(until);
    }

    /// The time up to which this identity's tokens are revoked.
    pub(crate) fn revoked_until(&self, identity: &str) -> Option<WallTime> {
        self.revoked_identities.get(identity).copied()
    }

    pub(crate) fn merge(&mut self, other: &TokenSet) {
        self.revoked.extend(&other.revoked);
        for (identity, &until) in &other.revoked_identities {
            self.revoke_identity(identity.clone(), until);
        }
        for token in std::mem::take(&mut self.tokens).into_values() {
            self.add(token);
        }
        other.tokens().for_each(|token| self.add(token.clone()));
    }

    /// The identities of the tokens that are here, and not in `other`.
    pub(crate) fn identities_beyond(&self, other: &TokenSet) -> BTreeSet<String> {
        let beyond = self
            .tokens()
            .filter(|token| !other.tokens.contains_key(&token.hash));
        beyond.map(|token| token.identity.to_string()).collect()
    }

    /// The same for equal sets, on every host.
    pub(crate) fn digest(&self) -> String {
        let tokens: Vec<_> = self.tokens().collect();
        let whole = serde_json::json!([tokens, self.revoked, self.revoked_identities]);
        blake3::hash(whole.to_string().as_bytes()).to_hex()[..32].to_owned()
    }

    fn is_revoked(&self, token: &Token) -> bool {
        self.revoked.contains(&token.hash)
            || self.revoked_until(&token.identity) >= Some(token.created)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::Right;

    #[test]
    fn sets_merge_to_the_same_in_every_order_and_revocations_win() {
        let token = |identity, right, created| Token {
            created: WallTime(created),
            ..Token::issue(identity, right).1
        };
        let [ada, new_ada, bob, eve] = [("ada", 5), ("ada", 6), ("bob", 1), ("eve", 1)]
            .map(|(name, at)| token(name, Right::Write, at));
        let lesser_bob = Token {
            right: Right::Read,
            ..bob.clone()
        };
        let mut sets: [TokenSet; 3] = Default::default();
        for token in [ada, bob, eve.clone()] {
            sets[0].add(token);
        }
        sets[1].add(new_ada.clone());
        sets[1].add(lesser_bob.clone());
        sets[1].revoke(eve.hash);
        sets[2].revoke_identity("ada".into(), WallTime(5));
        let merged = [
            [0, 1, 2],
            [0, 2, 1],
            [1, 0, 2],
            [1, 2, 0],
            [2, 0, 1],
            [2, 1, 0],
        ]
        .map(|order| {
            let mut merged = TokenSet::default();
            order
                .into_iter()
                .for_each(|index| merged.merge(&sets[index]));
            merged
        });
        assert!(merged.iter().all(|set| set.digest() == merged[0].digest()));
        assert_ne!(merged[0].digest(), sets[1].digest());
        let left: BTreeSet<_> = merged[0].tokens().collect();
        assert_eq!(left, BTreeSet::from([&new_ada, &lesser_bob]));
    }
}
