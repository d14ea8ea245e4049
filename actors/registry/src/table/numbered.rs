//! An array whose clones share their pages, so that a snapshot costs one reference count.

use std::sync::Arc;

/// A change under a snapshot copies one page at each of the three levels, so they are narrow.
const PAGE: usize = 64;
const BOOK: usize = 128 * PAGE;

type Shared<T> = Arc<Vec<T>>;

/// Values by small numbers, which should have few gaps.
#[derive(Clone)]
pub(super) struct Numbered<V>(Shared<Shared<Arc<[Option<V>; PAGE]>>>);

impl<V> Default for Numbered<V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

fn entry<T: Clone>(list: &mut Shared<T>, at: usize, blank: impl FnMut() -> T) -> &mut T {
    let list = Arc::make_mut(list);
    if list.len() <= at {
        list.resize_with(at + 1, blank);
    }
    &mut list[at]
}

impl<V: Clone> Numbered<V> {
    pub fn get(&self, number: u32) -> Option<&V> {
        let at = number as usize;
        self.0.get(at / BOOK)?.get(at % BOOK / PAGE)?[at % PAGE].as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &V)> {
        let books = (0..).step_by(BOOK).zip(self.0.iter());
        let pages = books.flat_map(|(first, book)| (first..).step_by(PAGE).zip(book.iter()));
        let places = pages.flat_map(|(first, page)| (first..).zip(page.iter()));
        places.filter_map(|(number, value)| Some((number, value.as_ref()?)))
    }

    pub fn set(&mut self, number: u32, value: Option<V>) {
        let at = number as usize;
        let book = entry(&mut self.0, at / BOOK, Arc::default);
        let page = entry(book, at % BOOK / PAGE, || Arc::new([const { None }; PAGE]));
        Arc::make_mut(page)[at % PAGE] = value;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_number_has_its_own_place_and_a_snapshot_stays_as_it_was() {
        let (mut array, numbers) = (Numbered::default(), 0..2 * BOOK as u32 + 1);
        numbers.clone().rev().for_each(|n| array.set(n, Some(n)));
        let snapshot = array.clone();
        numbers.clone().step_by(3).for_each(|n| array.set(n, None));
        for n in numbers.clone() {
            assert_eq!(snapshot.get(n), Some(&n));
            assert_eq!(array.get(n), (n % 3 != 0).then_some(&n));
        }
        assert!(array.iter().all(|(number, value)| number == *value));
        assert_eq!(snapshot.iter().count(), numbers.len());
        assert_eq!((array.get(numbers.end), array.get(u32::MAX)), (None, None));
    }
}
