//! An ordered map whose clones share their pages, so that a snapshot costs one reference count.
//!
//! It is a B+tree. A page is changed in place unless a snapshot holds it too. Pages are wide and
//! have little slack, because the index has some ten entries for each tuple.

use std::slice;
use std::sync::Arc;

/// A page is split beyond this size. Copying one must stay cheap.
const PAGE_BYTES: usize = 1536;
/// A page's allocation grows by this many entries.
const GROWTH: usize = 8;

#[derive(Clone)]
enum Page<K, V> {
    Entries(Vec<(K, V)>),
    /// Each key is at most the least key under its page, except that the first is not used.
    Pages(Vec<(K, Arc<Page<K, V>>)>),
}

#[derive(Clone)]
pub(crate) struct PageMap<K, V>(Arc<Page<K, V>>);

impl<K, V> Default for PageMap<K, V> {
    fn default() -> Self {
        Self(Arc::new(Page::Entries(Vec::new())))
    }
}

const fn capacity<T>() -> usize {
    PAGE_BYTES / size_of::<T>()
}

fn child_for<K: Ord, T>(pages: &[(K, T)], key: &K) -> usize {
    pages[1..].partition_point(|(least, _)| least <= key)
}

/// Inserts, and returns the upper half if that overfills the page.
fn place<T>(items: &mut Vec<T>, at: usize, item: T) -> Option<Vec<T>> {
    if items.len() == items.capacity() {
        items.reserve_exact(GROWTH);
    }
    items.insert(at, item);
    let upper = (items.len() > capacity::<T>()).then(|| items.split_off(items.len() / 2))?;
    items.shrink_to_fit();
    Some(upper)
}

impl<K: Ord + Clone, V: Clone> Page<K, V> {
    /// Returns a new right neighbour if the page had to be split.
    fn insert(&mut self, key: &K, value: V) -> Option<(K, Arc<Self>)> {
        match self {
            Self::Entries(entries) => match entries.binary_search_by(|(other, _)| other.cmp(key)) {
                Ok(at) => {
                    entries[at].1 = value;
                    None
                }
                Err(at) => place(entries, at, (key.clone(), value))
                    .map(|upper| (upper[0].0.clone(), Arc::new(Self::Entries(upper)))),
            },
            Self::Pages(pages) => {
                let at = child_for(pages, key);
                let neighbour = Arc::make_mut(&mut pages[at].1).insert(key, value)?;
                place(pages, at + 1, neighbour)
                    .map(|upper| (upper[0].0.clone(), Arc::new(Self::Pages(upper))))
            }
        }
    }

    fn remove(&mut self, key: &K) {
        match self {
            Self::Entries(entries) => {
                if let Ok(at) = entries.binary_search_by(|(other, _)| other.cmp(key)) {
                    entries.remove(at);
                }
                if entries.capacity() > entries.len() + 4 * GROWTH {
                    entries.shrink_to(entries.len() + GROWTH);
                }
            }
            Self::Pages(pages) => {
                let at = child_for(pages, key);
                Arc::make_mut(&mut pages[at].1).remove(key);
                if pages[at].1.is_empty() {
                    pages.remove(at);
                }
            }
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Entries(entries) => entries.is_empty(),
            Self::Pages(pages) => pages.is_empty(),
        }
    }
}

/// Puts `items` on full pages, each with its least key.
fn pack<K: Clone, T, P>(items: Vec<(K, T)>, page: impl Fn(Vec<(K, T)>) -> P) -> Vec<(K, Arc<P>)> {
    let mut items = items.into_iter();
    let next = || {
        let full = Vec::from_iter(items.by_ref().take(capacity::<(K, T)>()));
        Some((full.first()?.0.clone(), Arc::new(page(full))))
    };
    std::iter::from_fn(next).collect()
}

impl<K: Ord + Clone, V: Clone> PageMap<K, V> {
    /// The keys must rise.
    pub fn from_sorted(entries: Vec<(K, V)>) -> Self {
        let mut pages = pack(entries, Page::Entries);
        while pages.len() > 1 {
            pages = pack(pages, Page::Pages);
        }
        (pages.pop()).map_or_else(Self::default, |(_, root)| Self(root))
    }

    pub fn insert(&mut self, key: &K, value: V) {
        if let Some(upper) = Arc::make_mut(&mut self.0).insert(key, value) {
            self.0 = Arc::new(Page::Pages(vec![(upper.0.clone(), self.0.clone()), upper]));
        }
    }

    pub fn remove(&mut self, key: &K) {
        Arc::make_mut(&mut self.0).remove(key);
        // A root keeps two pages or more, so one removal cannot empty it.
        while let Page::Pages(pages) = &*self.0
            && let [(_, only)] = &pages[..]
        {
            self.0 = only.clone();
        }
    }

    /// The entries in order, from `least` on.
    pub fn from(&self, least: &K) -> Entries<'_, K, V> {
        let (mut above, mut page) = (Vec::new(), &*self.0);
        loop {
            match page {
                Page::Pages(pages) => {
                    let at = child_for(pages, least);
                    above.push(pages[at + 1..].iter());
                    page = &pages[at].1;
                }
                Page::Entries(entries) => {
                    return Entries {
                        above,
                        here: entries[entries.partition_point(|(key, _)| key < least)..].iter(),
                    };
                }
            }
        }
    }
}

type Siblings<'a, K, V> = slice::Iter<'a, (K, Arc<Page<K, V>>)>;

pub(crate) struct Entries<'a, K, V> {
    above: Vec<Siblings<'a, K, V>>,
    here: slice::Iter<'a, (K, V)>,
}

impl<'a, K, V> Iterator for Entries<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.here.next() {
                return Some(entry);
            }
            match self.above.last_mut()?.next().map(|(_, page)| &**page) {
                Some(Page::Entries(entries)) => self.here = entries.iter(),
                Some(Page::Pages(pages)) => self.above.push(pages.iter()),
                None => drop(self.above.pop()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use worldtree_topology::stable_hash;

    use super::*;

    #[test]
    fn it_agrees_with_the_standard_map_and_snapshots_stay_as_they_were() {
        // Wide keys make narrow pages, and so a deep tree.
        let wide = |n: u64| [n; 24];
        let (mut map, mut model, mut snapshots) = (PageMap::default(), BTreeMap::new(), Vec::new());
        for step in 0..12_000_u64 {
            let random = stable_hash(&step.to_le_bytes());
            let key = wide(random % 600);
            // Phases of growth alternate with phases that empty the map.
            if step / 3000 % 2 == 0 && random >> 62 != 0 {
                map.insert(&key, step);
                model.insert(key, step);
            } else {
                map.remove(&key);
                model.remove(&key);
            }
            let next = map.from(&key).next().map(|(key, value)| (key, value));
            assert_eq!(next, model.range(key..).next());
            if step % 1100 == 0 {
                map = PageMap::from_sorted(model.clone().into_iter().collect());
            }
            if step % 250 == 0 {
                snapshots.push((map.clone(), model.clone(), key));
            }
        }
        for (map, model, key) in snapshots {
            for least in [wide(0), key] {
                assert!(
                    map.from(&least)
                        .map(|(key, value)| (key, value))
                        .eq(model.range(least..))
                );
            }
        }
    }
}
