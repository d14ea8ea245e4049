//! Reads and replaces attributes without making nodes, for a host that keeps very many trees.

use std::sync::Arc;

use super::{NodeKind, Tree};

impl Tree {
    /// Every attribute in document order: whether it is the root's, its local name and its value.
    pub fn attribute_pairs(&self) -> impl Iterator<Item = (bool, &str, &str)> {
        let attributes = self
            .records
            .iter()
            .filter(|record| record.kind == NodeKind::Attribute);
        attributes.filter_map(|record| {
            Some((
                record.parent == 0,
                record.name.as_ref()?.local(),
                self.text_of(record),
            ))
        })
    }

    /// A copy in which the root's attributes from number `first` on have these values.
    ///
    /// Where each value is as long as the one it replaces, the copy shares all but the text.
    /// Values for which there is no attribute are left unused.
    #[must_use]
    pub fn with_root_attributes(&self, first: usize, values: &[&str]) -> Self {
        let header = (1..self.records[0].body(0) as usize)
            .filter(|&at| self.records[at].kind == NodeKind::Attribute);
        let mut records = Arc::clone(&self.records);
        let mut text = String::with_capacity(
            self.text.len() + values.iter().map(|value| value.len()).sum::<usize>(),
        );
        let mut copied = 0;
        for (at, value) in header.skip(first).zip(values) {
            let old = &self.records[at];
            text.push_str(&self.text[copied..old.offset as usize]);
            text.push_str(value);
            copied = (old.offset + old.length) as usize;
            let growth = (value.len() as u32).wrapping_sub(old.length);
            if growth != 0 {
                let records = Arc::make_mut(&mut records);
                records[at].length = value.len() as u32;
                for later in records[at + 1..]
                    .iter_mut()
                    .filter(|record| !record.is_container())
                {
                    later.offset = later.offset.wrapping_add(growth);
                }
            }
        }
        text.push_str(&self.text[copied..]);
        Self {
            records,
            text: text.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{ReadOptions, parse_xml_str};
    use super::*;

    fn tree(xml: &str) -> Tree {
        parse_xml_str(
            xml,
            ReadOptions {
                element_root: true,
                ..ReadOptions::default()
            },
        )
        .unwrap()
    }

    #[test]
    fn values_of_any_length_take_the_place_of_the_old() {
        let old = tree("<t a='1' b='22' c='333'><u d='4'>five</u></t>");
        assert_eq!(
            old.with_root_attributes(1, &["long", ""]),
            tree("<t a='1' b='long' c=''><u d='4'>five</u></t>")
        );
        let same = old.with_root_attributes(0, &["9", "88"]);
        assert!(Arc::ptr_eq(&old.records, &same.records));
        let pairs: Vec<_> = same.attribute_pairs().collect();
        assert_eq!(
            pairs,
            [
                (true, "a", "9"),
                (true, "b", "88"),
                (true, "c", "333"),
                (false, "d", "4")
            ]
        );
    }
}
