//! What a host remembers of tokens: the cluster's, and those that its own file last listed.

use std::cmp::Reverse;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;
use worldtree_mesh::sealed::{self, Unreadable};

use super::file::TokensFile;
use super::{Keyring, Token, TokenSet};

const FORMAT: u32 = 1;
const FILE_NAME: &str = "tokens.state";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TokenState {
    format: u32,
    pub cluster: TokenSet,
    /// The value of `security.tokens` that `listed` was read from.
    named: PathBuf,
    listed: Vec<Token>,
    written: Option<WallTime>,
}

impl Default for TokenState {
    fn default() -> Self {
        Self {
            format: FORMAT,
            cluster: TokenSet::default(),
            named: PathBuf::new(),
            listed: Vec::new(),
            written: None,
        }
    }
}

impl TokenState {
    pub(crate) fn path(data: &Path) -> PathBuf {
        data.join(FILE_NAME)
    }

    pub(crate) fn load(data: &Path) -> Result<Option<Self>, Unreadable> {
        sealed::read(&Self::path(data), FORMAT)
    }

    pub(crate) fn save(&self, data: &Path) -> io::Result<()> {
        sealed::write(&Self::path(data), self)
    }

    /// Takes in the host's own file, and returns the tokens that were revoked by being left out of it.
    ///
    /// An entry that was deleted or changed by hand counts. But an older copy of the file lacks
    /// later tokens without anyone having meant that, so it only adds.
    pub(crate) fn read(&mut self, named: &Path, file: &TokensFile, now: WallTime) -> Vec<Token> {
        let is_older = self.named == named && file.written.is_some() && file.written < self.written;
        let before = std::mem::replace(&mut self.listed, file.set.tokens().cloned().collect());
        (self.named, self.written) = (named.to_owned(), file.written);
        self.cluster.merge(&file.set);
        let mut left_out = Vec::new();
        for old in before.into_iter().filter(|_| !is_older) {
            let Some(in_force) = self.cluster.tokens.get(&old.hash) else {
                continue;
            };
            match file.set.tokens.get(&old.hash) {
                Some(new) if *new == old => {}
                Some(new) => self.cluster.add(Token {
                    edited: Reverse(now.max(WallTime(in_force.edited.0.0 + 1))),
                    ..new.clone()
                }),
                None => {
                    self.cluster.revoke(old.hash);
                    left_out.push(old);
                }
            }
        }
        left_out
    }

    /// Whether the host's own file had any token when it was last read.
    pub(crate) fn has_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    /// While its file is gone, a host refuses the tokens that were in it. It revokes none, since
    /// that is for good and for all hosts, and a file may be gone by mistake or for a moment.
    pub(crate) fn keyring(&self, file_is_gone: bool) -> Keyring {
        let is_suspended = |token: &Token| {
            let listed = self
                .listed
                .binary_search_by_key(&token.hash, |listed| listed.hash);
            file_is_gone && listed.is_ok()
        };
        Keyring::new(self.cluster.tokens().filter(|token| !is_suspended(token)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::Right;

    /// Reads a file that was written at this time, and gives who may do what then.
    fn read(state: &mut TokenState, written: u64, tokens: &[&Token]) -> Vec<String> {
        let mut file = TokensFile {
            written: Some(WallTime(written)),
            ..TokensFile::default()
        };
        tokens.iter().for_each(|&token| file.set.add(token.clone()));
        state.read(Path::new("tokens.yaml"), &file, WallTime(9));
        let mut rights: Vec<_> = (state.cluster.tokens())
            .map(|token| format!("{} {}", token.identity, token.right))
            .collect();
        rights.sort();
        rights
    }

    #[test]
    fn an_edit_by_hand_counts_and_an_older_copy_takes_nothing_back() {
        let [ada, bob, eve] = ["ada", "bob", "eve"].map(|name| Token::issue(name, Right::Write).1);
        let with = |right| Token {
            right,
            ..ada.clone()
        };
        let state = &mut TokenState::default();
        read(state, 2, &[&ada, &bob, &eve]);
        assert_eq!(
            read(state, 2, &[&with(Right::Admin), &bob]),
            ["ada admin", "bob write"]
        );
        assert_eq!(
            read(state, 2, &[&with(Right::Read), &bob]),
            ["ada read", "bob write"]
        );
        assert_eq!(read(state, 1, &[&ada, &eve]), ["ada read", "bob write"]);
        assert_eq!(read(state, 3, &[&ada]), ["ada read", "bob write"]);
    }
}
