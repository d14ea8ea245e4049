//! `fn:deep-equal`.

use foldhash::HashMap;

use super::{Builtin, builtin};
use crate::atomic::{self, Timezone};
use crate::budget::Budget;
use crate::collation::Collation;
use crate::error::{Result, bail};
use crate::tree::{Cursor, NodeKind};
use crate::value::Item;

pub(super) const TABLE: &[Builtin] = &[builtin(
    "fn:deep-equal(item()*, item()*, xs:string) as xs:boolean",
    |cx, args| {
        deep_equal(
            &args[0],
            &args[1],
            &cx.collation(args.get(2))?,
            cx.timezone(),
            cx.budget,
        )
        .map(Into::into)
    },
)
.optional(1)];

pub fn deep_equal(
    a: &[Item],
    b: &[Item],
    collation: &Collation,
    timezone: Timezone,
    budget: &Budget,
) -> Result<bool> {
    Judge {
        collation,
        timezone,
        budget,
    }
    .sequences(a, b)
}

struct Judge<'a> {
    collation: &'a Collation,
    timezone: Timezone,
    budget: &'a Budget,
}

impl Judge<'_> {
    /// Whether both have as many members, and each pair is `equal`.
    fn pairwise<T>(
        &self,
        mut a: impl Iterator<Item = T>,
        mut b: impl Iterator<Item = T>,
        equal: impl Fn(T, T) -> Result<bool>,
    ) -> Result<bool> {
        self.budget.nested(|| {
            loop {
                self.budget.tick()?;
                match (a.next(), b.next()) {
                    (Some(a), Some(b)) => {
                        if !equal(a, b)? {
                            return Ok(false);
                        }
                    }
                    (a, b) => return Ok(a.is_none() && b.is_none()),
                }
            }
        })
    }

    fn sequences(&self, a: &[Item], b: &[Item]) -> Result<bool> {
        self.pairwise(a.iter(), b.iter(), |a, b| self.items(a, b))
    }

    fn items(&self, a: &Item, b: &Item) -> Result<bool> {
        self.budget.scan(a.heap_size() + b.heap_size())?;
        match (a, b) {
            (Item::Function(_), _) | (_, Item::Function(_)) => {
                bail!(FOTY0015, "functions cannot be compared")
            }
            (Item::Atomic(a), Item::Atomic(b)) => {
                Ok(atomic::deep_equal(a, b, self.collation, self.timezone))
            }
            (Item::Node(a), Item::Node(b)) => self.nodes(a.cursor(), b.cursor()),
            (Item::Array(a), Item::Array(b)) => {
                self.pairwise(a.iter(), b.iter(), |a, b| self.sequences(a, b))
            }
            (Item::Map(a), Item::Map(b)) if a.len() == b.len() => {
                self.budget.ticks(a.len())?;
                let (left, right) = (
                    a.iter().map(|(_, value)| value),
                    a.iter().map_while(|(key, _)| b.get(key)),
                );
                let (left, right): (Vec<_>, Vec<_>) = (left.collect(), right.collect());
                self.pairwise(left.into_iter(), right.into_iter(), |a, b| {
                    self.sequences(a, b)
                })
            }
            _ => Ok(false),
        }
    }

    fn nodes(&self, a: Cursor, b: Cursor) -> Result<bool> {
        self.budget.scan(a.value().len() + b.value().len())?;
        if a.kind() != b.kind() || a.name() != b.name() {
            return Ok(false);
        }
        let counts = |child: &Cursor| matches!(child.kind(), NodeKind::Element | NodeKind::Text);
        match a.kind() {
            NodeKind::Document | NodeKind::Element => Ok(self.attributes(a, b)?
                && self.pairwise(
                    a.children().filter(counts),
                    b.children().filter(counts),
                    |a, b| self.nodes(a, b),
                )?),
            NodeKind::Namespace => Ok(a.value() == b.value()),
            _ => Ok(self.collation.equal(a.value(), b.value())),
        }
    }

    fn attributes(&self, a: Cursor, b: Cursor) -> Result<bool> {
        let mut others: HashMap<_, _> = b
            .attributes()
            .map(|attribute| (attribute.name(), attribute))
            .collect();
        self.budget.ticks(others.len())?;
        for attribute in a.attributes() {
            match others.remove(&attribute.name()) {
                Some(other) if self.nodes(attribute, other)? => {}
                _ => return Ok(false),
            }
        }
        Ok(others.is_empty())
    }
}
