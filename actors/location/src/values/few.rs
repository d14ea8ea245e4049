//! A list that nearly always has one item, and is then no larger than that item.
//!
//! A host has several for each object. `SmallVec` would add a word to each, and `Vec` an allocation.

use std::ops::{Deref, DerefMut};
use std::{mem, slice};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Few<T> {
    #[default]
    None,
    One(T),
    /// At least two.
    #[expect(clippy::box_collection, reason = "the box is a third of the size")]
    Many(Box<Vec<T>>),
}

impl<T> Few<T> {
    pub fn insert(&mut self, place: usize, item: T) {
        *self = match mem::take(self) {
            Self::None => Self::One(item),
            Self::One(first) if place == 0 => vec![item, first].into(),
            Self::One(first) => vec![first, item].into(),
            Self::Many(mut items) => {
                items.insert(place, item);
                Self::Many(items)
            }
        };
    }

    pub fn push(&mut self, item: T) {
        self.insert(self.len(), item);
    }

    pub fn retain(&mut self, mut keeps: impl FnMut(&T) -> bool) {
        *self = match mem::take(self) {
            Self::One(item) if keeps(&item) => Self::One(item),
            Self::None | Self::One(_) => Self::None,
            Self::Many(mut items) => {
                items.retain(keeps);
                Self::from(*items)
            }
        };
    }
}

impl<T> From<Vec<T>> for Few<T> {
    fn from(mut items: Vec<T>) -> Self {
        match items.len() {
            0 | 1 => items.pop().map_or(Self::None, Self::One),
            _ => Self::Many(Box::new(items)),
        }
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::None => &[],
            Self::One(item) => slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

impl<T> DerefMut for Few<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::None => &mut [],
            Self::One(item) => slice::from_mut(item),
            Self::Many(items) => items,
        }
    }
}

impl<T: Serialize> Serialize for Few<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Few<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from)
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::stable_hash;

    use super::*;

    #[test]
    fn it_holds_and_sends_what_a_vector_would() {
        let (mut few, mut model) = (Few::None, Vec::new());
        for step in 0..2000_u64 {
            let random = stable_hash(&step.to_le_bytes());
            if random >> 63 == 0 {
                let place = random as usize % (model.len() + 1);
                few.insert(place, random);
                model.insert(place, random);
            } else {
                few.retain(|item| item % 3 != step % 3);
                model.retain(|item| item % 3 != step % 3);
            }
            assert_eq!(*few, model);
            let sent = rmp_serde::to_vec(&model).unwrap();
            assert_eq!(rmp_serde::to_vec(&few).unwrap(), sent);
            assert_eq!(rmp_serde::from_slice::<Few<u64>>(&sent).unwrap(), few);
        }
    }
}
