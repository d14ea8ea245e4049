//! Which tuples a query can need.

use serde::{Deserialize, Serialize};
use worldtree_xquery::tree::Tree;

/// An attribute that has one of some values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Condition {
    /// Whether it is on `<tuple>` itself, as against anywhere below it.
    pub own: bool,
    /// Its local name.
    pub attribute: String,
    /// Sorted.
    pub values: Vec<String>,
}

impl Condition {
    fn holds(&self, element: &Tree) -> bool {
        // The tuple's own attributes come first.
        let mut pairs = element
            .attribute_pairs()
            .take_while(|&(own, ..)| own || !self.own);
        pairs.any(|(own, name, value)| {
            own == self.own
                && name == self.attribute
                && self
                    .values
                    .binary_search_by(|listed| listed.as_str().cmp(value))
                    .is_ok()
        })
    }
}

/// The tuples that meet all conditions of any one alternative.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Selection(pub Vec<Vec<Condition>>);

impl Selection {
    pub fn all() -> Self {
        Self(vec![Vec::new()])
    }

    pub fn admits(&self, element: &Tree) -> bool {
        self.0
            .iter()
            .any(|conditions| conditions.iter().all(|condition| condition.holds(element)))
    }

    /// The tuples that could be selected once their content is pulled.
    pub fn by_labels(&self) -> Self {
        let is_label =
            |condition: &&Condition| condition.own && !condition.attribute.starts_with('T');
        Self(
            self.0
                .iter()
                .map(|conditions| conditions.iter().filter(is_label).cloned().collect())
                .collect(),
        )
    }
}
