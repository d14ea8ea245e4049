//! Builds maps and arrays, and looks into them.

use super::{Focus, Frame};
use crate::atomic::{Atomic, AtomicType};
use crate::error::{Result, bail};
use crate::program::Expr;
use crate::value::{Array, Item, Map, Sequence, SequenceBuilder};

/// What a map or an array holds under `key`.
pub(super) fn member<'i>(container: &'i Item, key: &Atomic) -> Result<Option<&'i Sequence>> {
    match (container, key) {
        (Item::Map(map), _) => Ok(map.get(key)),
        (Item::Array(array), Atomic::Integer(position, _)) => array.at(*position).map(Some),
        (Item::Array(_), Atomic::Untyped(_)) => member(container, &key.cast(AtomicType::Integer)?),
        (Item::Array(_), _) => bail!(
            XPTY0004,
            "a position in an array is an integer, not {}",
            key.type_of()
        ),
        _ => bail!(
            XPTY0004,
            "`?` looks into a map or an array, not {}",
            container.describe()
        ),
    }
}

impl Frame<'_> {
    #[inline(never)]
    pub(super) fn lookup(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        let containers = self.eval(&args[0], focus)?;
        let keys = args.get(1).filter(|_| !containers.is_empty());
        let keys = keys
            .map(|keys| self.eval(keys, focus)?.atomized(self.budget))
            .transpose()?;
        let mut found = SequenceBuilder::new(self.budget);
        for container in containers.iter() {
            let mut add = |value: &Sequence| self.budget.tick().and_then(|()| found.extend(value));
            match (container, &keys) {
                (Item::Map(_) | Item::Array(_), Some(keys)) => {
                    for key in keys.atomics() {
                        self.budget.scan(key.heap_size())?;
                        let value = member(container, key)?.unwrap_or(const { &Sequence::EMPTY });
                        if containers.len() == 1 && keys.len() == 1 {
                            return Ok(value.clone());
                        }
                        add(value)?;
                    }
                }
                (Item::Map(map), None) => map.iter().try_for_each(|(_, value)| add(value))?,
                (Item::Array(array), None) => array.iter().try_for_each(add)?,
                _ => bail!(
                    XPTY0004,
                    "`?` looks into a map or an array, not {}",
                    container.describe()
                ),
            }
        }
        found.finish()
    }

    #[inline(never)]
    pub(super) fn map(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        let mut map = Map::default();
        for entry in args.chunks_exact(2) {
            let Some(key) = self.atom(&entry[0], focus)? else {
                bail!(XPTY0004, "the key of a map entry cannot be empty");
            };
            if !map.insert(self.budget, key.clone(), self.eval(&entry[1], focus)?)? {
                bail!(
                    XQDY0137,
                    "the map has the key `{}` twice",
                    crate::atomic::excerpt(&key.to_str())
                );
            }
        }
        Ok(map.into())
    }

    #[inline(never)]
    pub(super) fn square_array(&self, members: &[Expr], focus: &Focus) -> Result<Sequence> {
        Array::try_new(
            self.budget,
            members.iter().map(|member| self.eval(member, focus)),
        )
        .map(Sequence::from)
    }

    #[inline(never)]
    pub(super) fn curly_array(&self, members: &Expr, focus: &Focus) -> Result<Sequence> {
        Array::new(
            self.budget,
            self.eval(members, focus)?
                .iter()
                .cloned()
                .map(Sequence::from),
        )
        .map(Sequence::from)
    }
}
