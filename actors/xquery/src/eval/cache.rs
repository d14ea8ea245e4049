//! Keeps what the optimiser found worth keeping, for as long as it stays right.
//!
//! A kept result is checked against the variables and the context node that it came from each
//! time it is used. So the optimiser's choice of what to keep affects speed, never an answer.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::join::Index;
use super::{Focus, Frame};
use crate::error::Result;
use crate::program::{Anchor, Cache, Expr};
use crate::value::{Item, Sequence};

/// Made on first use, since most function calls have none.
#[derive(Default)]
pub(super) struct Caches(RefCell<Option<HashMap<usize, Entry>>>);

struct Entry {
    made_at: u64,
    anchor: Position,
    kept: Kept,
}

/// Identifies a node; no two nodes of a process ever share one.
type Position = (u64, u32, u32);

#[derive(Clone)]
pub(super) enum Kept {
    /// It was asked for once. Keeping it pays only from the second time.
    Seen,
    Value(Sequence),
    Index(Rc<Index>),
}

/// The node that a result belongs to. Under any other context item nothing is kept.
fn anchor(cache: &Cache, focus: &Focus) -> Option<Position> {
    match (cache.anchor, focus.item) {
        (Anchor::Nothing, _) => Some(Position::default()),
        (Anchor::Root, Some(Item::Node(node))) => Some(node.cursor().root().position()),
        (Anchor::Item, Some(Item::Node(node))) => Some(node.position()),
        _ => None,
    }
}

impl Frame<'_> {
    /// What depends on no local variable outlives the call that computed it.
    fn store(&self, cache: &Cache) -> &RefCell<Option<HashMap<usize, Entry>>> {
        if cache.variables.is_empty() {
            &self.unit.caches.0
        } else {
            &self.caches.0
        }
    }

    pub(super) fn kept(&self, cache: &Cache, focus: &Focus) -> Option<Kept> {
        let store = self.store(cache).borrow();
        let entry = store.as_ref()?.get(&cache.id)?;
        let current = Some(entry.anchor) == anchor(cache, focus)
            && !self.changed_since(&cache.variables, entry.made_at);
        current.then(|| entry.kept.clone())
    }

    pub(super) fn keep(&self, cache: &Cache, focus: &Focus, kept: Kept) {
        if let Some(anchor) = anchor(cache, focus) {
            let entry = Entry {
                made_at: self.now(),
                anchor,
                kept,
            };
            self.store(cache)
                .borrow_mut()
                .get_or_insert_default()
                .insert(cache.id, entry);
        }
    }

    /// Notes a use, and says whether it is the first since the result last changed.
    pub(super) fn is_first_use(&self, cache: &Cache, focus: &Focus) -> bool {
        let first = self.kept(cache, focus).is_none();
        if first {
            self.keep(cache, focus, Kept::Seen);
        }
        first
    }

    #[inline(never)]
    pub(super) fn memo(&self, cache: &Cache, e: &Expr, focus: &Focus) -> Result<Sequence> {
        if let Some(Kept::Value(value)) = self.kept(cache, focus) {
            return Ok(value);
        }
        let value = self.eval(e, focus)?.kept(self.budget)?;
        self.keep(cache, focus, Kept::Value(value.clone()));
        Ok(value)
    }
}
