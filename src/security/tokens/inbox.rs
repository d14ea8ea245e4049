//! Where other threads read the tokens in force, and leave those that they have learned of.

use std::sync::Arc;

use parking_lot::Mutex;

use super::TokenSet;

#[derive(Clone, Default)]
pub(crate) struct TokenInbox(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    known: Arc<TokenSet>,
    heard: Option<TokenSet>,
}

impl TokenInbox {
    pub(crate) fn known(&self) -> Arc<TokenSet> {
        self.0.lock().known.clone()
    }

    pub(crate) fn hear(&self, tokens: &TokenSet) {
        self.0.lock().heard.get_or_insert_default().merge(tokens);
    }

    /// What has been heard since the last call.
    pub(crate) fn take_heard(&self) -> Option<TokenSet> {
        self.0.lock().heard.take()
    }

    pub(crate) fn publish(&self, known: TokenSet) {
        self.0.lock().known = Arc::new(known);
    }
}
