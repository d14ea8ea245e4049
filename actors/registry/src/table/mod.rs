//! The tuples of one shard in key order, with their index. A clone is a snapshot.

mod chosen;
mod numbered;
mod pages;
mod selection;

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::ops::RangeInclusive;
use std::sync::Arc;

use chosen::{Chosen, Pick};
use foldhash::quality::FixedState;
use numbered::Numbered;
use pages::PageMap;
pub(crate) use selection::{Condition, Selection};
use worldtree_mesh::Time;
use worldtree_topology::Sight;
use worldtree_xquery::tree::{Tree, Trees};

use crate::access::Rights;
use crate::key::Key;
use crate::parallel::in_parts;
use crate::stamps::{Stamp, Stamps};
use crate::tuple::{Tuple, element};

/// A tuple with more attributes than this is a candidate for every query on attributes of
/// content, so that indexing one large document does not hold up a shard.
const MAX_TERMS: usize = 256;
/// The term of those tuples.
const WIDE: u32 = 0;
/// The term of the tuples that may be pulled.
const PULLABLE: u32 = 1;
/// Looking a tuple up costs about as much as scanning past this many.
const LOOKUP_COST: usize = 8;

/// A term is a hash of an attribute. Every hit is checked, so a collision costs only time.
fn term(own: bool, name: &str, value: &str) -> u32 {
    (FixedState::default().hash_one((own, name, value)) as u32).max(PULLABLE + 1)
}

/// Links have the table's own order, and the other attributes of `<tuple>` select little.
fn is_indexed(own: bool, name: &str) -> bool {
    !own || name == "type" || name == "ctx"
}

fn terms_of(tuple: &Tuple) -> Vec<u32> {
    let mut pairs = tuple
        .element
        .attribute_pairs()
        .filter(|&(own, name, _)| is_indexed(own, name));
    let mut terms: Vec<u32> = pairs
        .by_ref()
        .take(MAX_TERMS)
        .map(|(own, name, value)| term(own, name, value))
        .collect();
    terms.extend(pairs.next().map(|_| WIDE));
    terms.extend((tuple.pull_at != Time::NEVER).then_some(PULLABLE));
    terms.sort_unstable();
    terms.dedup();
    terms
}

fn entry(term: u32, id: u32) -> u64 {
    u64::from(term) << 32 | u64::from(id)
}

/// A tuple with its id.
type Row<'a> = (u32, &'a Tuple);

/// A tuple as one reader sees it at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub key: Key,
    pub element: Tree,
    pub stamps: Stamps,
    pub edition: u64,
}

/// Who reads, what, and when.
pub(crate) struct Reader {
    pub rights: Rights,
    pub selection: Selection,
    pub slots: RangeInclusive<u8>,
    pub now: Time,
}

impl Reader {
    fn covers(&self, tuple: &Tuple) -> bool {
        self.slots == (0..=u8::MAX) || self.slots.contains(&tuple.key.slot().0)
    }

    /// The element, which is borrowed if that is all of it.
    ///
    /// Deadlines are judged here too, so a query is right even while the shard catches up.
    /// With `is_hit`, the whole element counts as selected.
    fn element<'a>(&self, tuple: &'a Tuple, is_hit: bool) -> Option<Cow<'a, Tree>> {
        let sight = self.rights.sight(tuple);
        if sight == Sight::None || !tuple.is_alive(self.now) || !self.covers(tuple) {
            return None;
        }
        if !tuple.is_cached() || (sight == Sight::All && self.now < tuple.content_due) {
            let is_selected = is_hit || self.selection.admits(&tuple.element);
            return is_selected.then_some(Cow::Borrowed(&tuple.element));
        }
        // Selecting by the hidden content would let a query's errors betray it.
        let bare = element::without_content(&tuple.element);
        self.selection.admits(&bare).then_some(Cow::Owned(bare))
    }

    fn see(&self, tuple: &Tuple) -> Option<Seen> {
        let element = self.element(tuple, false)?;
        let (mut stamps, mut edition) = (tuple.stamps, tuple.edition);
        if matches!(element, Cow::Owned(_)) {
            (stamps.tc, edition) = (Stamp::ZERO, !edition);
        }
        Some(Seen {
            key: tuple.key.clone(),
            element: element.into_owned(),
            stamps,
            edition,
        })
    }
}

/// In which order tuples are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Key,
    /// For a query that only counts them. It is quicker.
    Any,
}

#[derive(Clone, Default)]
pub(crate) struct Table {
    /// By id, so that a renewal compares no keys.
    tuples: Numbered<Arc<Tuple>>,
    ids: PageMap<Key, u32>,
    /// A term and the id of a tuple that has it.
    index: PageMap<u64, ()>,
    len: usize,
}

impl Table {
    /// The id of each is its place. Blocks.
    pub fn of(tuples: &[Arc<Tuple>]) -> Self {
        let parts = in_parts(tuples, |first, tuples| {
            let (mut keys, mut index) = (Vec::with_capacity(tuples.len()), Vec::new());
            for (id, tuple) in (first as u32..).zip(tuples) {
                keys.push((tuple.key.clone(), id));
                index.extend(terms_of(tuple).iter().map(|&term| (entry(term, id), ())));
            }
            keys.sort();
            index.sort_unstable();
            (keys, index)
        });
        let (mut keys, mut index, mut numbered) = (Vec::new(), Vec::new(), Numbered::default());
        for (more_keys, more_entries) in parts {
            keys.extend(more_keys);
            index.extend(more_entries);
        }
        // The stable sort finds the sorted runs, and only merges them.
        keys.sort();
        index.sort();
        for (id, tuple) in (0..).zip(tuples) {
            numbered.set(id, Some(Arc::clone(tuple)));
        }
        Self {
            tuples: numbered,
            ids: PageMap::from_sorted(keys),
            index: PageMap::from_sorted(index),
            len: tuples.len(),
        }
    }

    /// Puts `new` in the place of `old`, which is the tuple that has this id now.
    pub fn replace(&mut self, id: u32, old: Option<&Tuple>, new: Option<&Arc<Tuple>>) {
        match (old, new) {
            (Some(old), None) => {
                self.ids.remove(&old.key);
                self.len -= 1;
            }
            (None, Some(new)) => {
                self.ids.insert(&new.key, id);
                self.len += 1;
            }
            _ => {}
        }
        self.tuples.set(id, new.cloned());
        let indexed = |tuple: &Tuple| (tuple.edition, tuple.pull_at == Time::NEVER);
        let new = new.map(|new| &**new);
        if old.map(indexed) != new.map(indexed) {
            let (before, after) = (
                old.map(terms_of).unwrap_or_default(),
                new.map(terms_of).unwrap_or_default(),
            );
            for &term in before
                .iter()
                .filter(|term| after.binary_search(term).is_err())
            {
                self.index.remove(&entry(term, id));
            }
            for &term in after
                .iter()
                .filter(|term| before.binary_search(term).is_err())
            {
                self.index.insert(&entry(term, id), ());
            }
        }
    }

    pub fn with_link<'a>(&'a self, link: &'a str) -> impl Iterator<Item = &'a Tuple> {
        self.rows_with_link(link).map(|(_, tuple)| tuple)
    }

    fn rows_with_link<'a>(&'a self, link: &'a str) -> impl Iterator<Item = Row<'a>> {
        self.from(link)
            .take_while(move |(_, tuple)| tuple.key.link() == link)
    }

    fn get(&self, id: u32) -> Option<Row<'_>> {
        self.tuples.get(id).map(|tuple| (id, &**tuple))
    }

    /// In key order.
    fn from(&self, link: &str) -> impl Iterator<Item = Row<'_>> + use<'_> {
        let ids = self.ids.from(&Key::first_of(link));
        ids.filter_map(|(_, id)| self.get(*id))
    }

    /// What `reader` sees, in key order.
    pub fn read<'a>(&'a self, reader: &'a Reader) -> impl Iterator<Item = Seen> + 'a {
        self.candidates(&reader.selection, Order::Key)
            .filter_map(|tuple| reader.see(tuple))
    }

    /// The elements alone, for a query. It tests each again, so a collision of terms does no harm.
    pub fn elements(&self, reader: &Reader, order: Order) -> Arc<dyn Trees> {
        let pick = |(id, tuple), is_hit| Some(Pick::of(id, reader.element(tuple, is_hit)?));
        let picks = match self.indexed(&reader.selection, order) {
            Some(hits) => {
                let is_hit = (reader.selection.0.iter()).all(|conditions| conditions.len() == 1)
                    && self.having(WIDE).next().is_none();
                (hits.into_iter().filter_map(|row| pick(row, is_hit))).collect()
            }
            None => self.all(order).filter_map(|row| pick(row, false)).collect(),
        };
        let tuples = self.tuples.clone();
        Arc::new(Chosen { tuples, picks })
    }

    /// The links that `reader` touches and should wait for.
    pub fn touched(&self, reader: &Reader, limit: usize) -> Vec<String> {
        if self.having(PULLABLE).next().is_none() {
            return Vec::new();
        }
        self.links_where(reader, limit, |tuple| tuple.pulls_when_touched(reader.now))
    }

    /// The links that `reader` touches, and that have no content from `oldest` or later.
    pub fn older_than(&self, reader: &Reader, oldest: Stamp) -> Vec<String> {
        self.links_where(reader, usize::MAX, |tuple| {
            tuple.is_older_than(oldest, reader.now)
        })
    }

    /// New content may select a tuple that its old content does not, so only labels count.
    fn links_where(
        &self,
        reader: &Reader,
        limit: usize,
        wanted: impl Fn(&Tuple) -> bool,
    ) -> Vec<String> {
        let labels = reader.selection.by_labels();
        let touched = self.candidates(&labels, Order::Key).filter(|tuple| {
            wanted(tuple)
                && reader.covers(tuple)
                && reader.rights.sight(tuple) == Sight::All
                && labels.admits(&tuple.element)
        });
        let mut links: Vec<String> = touched
            .take(limit)
            .map(|tuple| tuple.key.link().to_owned())
            .collect();
        links.dedup();
        links
    }

    /// All tuples that are selected, and as few others as the index allows.
    fn candidates<'a>(
        &'a self,
        selection: &'a Selection,
        order: Order,
    ) -> Box<dyn Iterator<Item = &'a Tuple> + 'a> {
        match self.indexed(selection, order) {
            Some(hits) => Box::new(hits.into_iter().map(|(_, tuple)| tuple)),
            None => Box::new(self.all(order).map(|(_, tuple)| tuple)),
        }
    }

    fn all(&self, order: Order) -> Box<dyn Iterator<Item = Row<'_>> + '_> {
        match order {
            Order::Key => Box::new(self.from("")),
            Order::Any => Box::new(self.tuples.iter().map(|(id, tuple)| (id, &**tuple))),
        }
    }

    /// The hits of one condition of each alternative, unless a scan is quicker.
    fn indexed<'a>(&'a self, selection: &'a Selection, order: Order) -> Option<Vec<Row<'a>>> {
        let found: Option<Vec<_>> = selection
            .0
            .iter()
            .map(|conditions| self.narrowest(conditions))
            .collect();
        let mut tuples = found?.concat();
        match order {
            Order::Key => tuples.sort_unstable_by(|a, b| a.1.key.cmp(&b.1.key)),
            Order::Any => tuples.sort_unstable_by_key(|(id, _)| *id),
        }
        tuples.dedup_by_key(|(id, _)| *id);
        Some(tuples)
    }

    /// The hits of a condition that has few, unless a scan is quicker.
    fn narrowest<'a>(&'a self, conditions: &'a [Condition]) -> Option<Vec<Row<'a>>> {
        if let Some(links) = conditions
            .iter()
            .find(|condition| condition.own && condition.attribute == "link")
        {
            return Some(
                links
                    .values
                    .iter()
                    .flat_map(|link| self.rows_with_link(link))
                    .collect(),
            );
        }
        let indexed = || {
            conditions
                .iter()
                .filter(|condition| is_indexed(condition.own, &condition.attribute))
        };
        // Counting in rising steps keeps a condition with a million hits from costing a million.
        let most = self.len / LOOKUP_COST + 1;
        let mut bounds = std::iter::successors(Some(most.min(16)), |&bound| {
            (bound < most).then(|| most.min(bound * 4))
        });
        let best = bounds.find_map(|bound| {
            indexed().find(|condition| self.hits(condition).nth(bound).is_none())
        })?;
        Some(self.hits(best).filter_map(|id| self.get(id)).collect())
    }

    fn hits<'a>(&'a self, condition: &'a Condition) -> impl Iterator<Item = u32> + 'a {
        let terms = condition
            .values
            .iter()
            .map(|value| term(condition.own, &condition.attribute, value));
        terms
            .chain((!condition.own).then_some(WIDE))
            .flat_map(|term| self.having(term))
    }

    fn having(&self, term: u32) -> impl Iterator<Item = u32> + '_ {
        let entries = self.index.from(&entry(term, 0)).map(|&(entry, ())| entry);
        entries
            .take_while(move |&found| found <= entry(term, u32::MAX))
            .map(|entry| entry as u32)
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::RegistryMode;

    use super::*;
    use crate::tuple::tests::Bench;

    fn condition(own: bool, attribute: &str, value: &str) -> Condition {
        Condition {
            own,
            attribute: attribute.into(),
            values: vec![value.into()],
        }
    }

    #[test]
    fn the_index_finds_what_a_scan_finds_and_looks_at_less() {
        let (mut bench, mut table) = (Bench::new(RegistryMode::Push), Table::default());
        for id in 0..400 {
            let padding = if id == 7 {
                "<p a='b'/>".repeat(MAX_TERMS)
            } else {
                String::new()
            };
            bench.tuple = None;
            for rack in [99, id % 40] {
                let old = bench.tuple.clone();
                let content = format!("<content>{padding}<s rack='{rack}'/></content>");
                bench.publish_xml(format!(
                    "<tuple link='a:{id:03}' type='t{}' ctx='c{}'>{content}</tuple>",
                    id % 2,
                    id % 50
                ));
                table.replace(id, old.as_ref(), bench.tuple.clone().map(Arc::new).as_ref());
            }
        }
        table.replace(399, bench.tuple.as_ref(), None);
        let loaded = table.tuples.iter().map(|(_, tuple)| Arc::clone(tuple));
        let loaded = Table::of(&Vec::from_iter(loaded));
        assert!(loaded.index.from(&0).eq(table.index.from(&0)));
        let least = Key::first_of("");
        assert!(loaded.ids.from(&least).eq(table.ids.from(&least)));
        for (alternatives, selected, looked_at) in [
            (vec![vec![condition(true, "link", "a:123")]], 1, 1),
            (vec![vec![condition(true, "ctx", "c49")]], 7, 7),
            (
                vec![vec![
                    condition(true, "type", "t1"),
                    condition(false, "rack", "7"),
                ]],
                10,
                10,
            ),
            (vec![vec![condition(false, "rack", "99")]], 0, 1),
            (
                vec![
                    vec![condition(false, "rack", "0")],
                    vec![condition(true, "ctx", "c0")],
                ],
                16,
                17,
            ),
            (vec![vec![condition(true, "type", "t0")]], 200, 399),
            (vec![vec![condition(true, "type", "none")]], 0, 0),
        ] {
            let reader = Reader {
                rights: Rights::default(),
                selection: Selection(alternatives),
                slots: 0..=255,
                now: Time::ZERO,
            };
            let keys: Vec<Key> = table.read(&reader).map(|seen| seen.key).collect();
            let links = |order| {
                let link = |tree: &Tree| element::attribute(tree, "link").to_owned();
                let elements = table.elements(&reader, order);
                let all = (0..elements.count()).map(|place| elements.at(place).unwrap());
                let mut links = Vec::from_iter(all.map(link));
                links.sort();
                links
            };
            assert!(links(Order::Any).iter().eq(keys.iter().map(Key::link)));
            let all = Selection::all();
            let scanned = table
                .candidates(&all, Order::Key)
                .filter(|tuple| reader.selection.admits(&tuple.element));
            assert!(scanned.map(|tuple| &tuple.key).eq(&keys));
            assert_eq!(
                (
                    keys.len(),
                    table.candidates(&reader.selection, Order::Key).count()
                ),
                (selected, looked_at)
            );
        }
    }

    #[test]
    fn a_tuple_with_over_256_attributes_is_read_by_every_query_on_attributes() {
        for (attributes, looked_at) in [(256, 0), (257, 1)] {
            let (mut bench, mut table) = (Bench::new(RegistryMode::Push), Table::default());
            let content = "<p a='b'/>".repeat(attributes - 2);
            bench.publish_xml(format!(
                "<tuple link='a' type='t' ctx='c'><content>{content}</content></tuple>"
            ));
            table.replace(0, None, bench.tuple.map(Arc::new).as_ref());
            let other = Selection(vec![vec![condition(false, "rack", "7")]]);
            assert_eq!(table.candidates(&other, Order::Key).count(), looked_at);
        }
    }
}
