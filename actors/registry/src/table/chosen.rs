//! The elements that a query reads, lent from a snapshot.
//!
//! Cloning each would write to two reference counts, twice, which costs more than most queries do with a tuple.

use std::borrow::Cow;
use std::sync::Arc;

use worldtree_xquery::tree::{Tree, Trees};

use super::numbered::Numbered;
use crate::tuple::Tuple;

pub(super) enum Pick {
    /// The element of the tuple with this id.
    Whole(u32),
    /// One that was made for this reader.
    Own(Box<Tree>),
}

impl Pick {
    pub fn of(id: u32, element: Cow<'_, Tree>) -> Self {
        match element {
            Cow::Borrowed(_) => Self::Whole(id),
            Cow::Owned(tree) => Self::Own(Box::new(tree)),
        }
    }
}

pub(super) struct Chosen {
    pub tuples: Numbered<Arc<Tuple>>,
    pub picks: Vec<Pick>,
}

impl Trees for Chosen {
    fn count(&self) -> usize {
        self.picks.len()
    }

    fn at(&self, place: usize) -> Option<&Tree> {
        match self.picks.get(place)? {
            Pick::Whole(id) => Some(&self.tuples.get(*id)?.element),
            Pick::Own(tree) => Some(tree),
        }
    }
}
