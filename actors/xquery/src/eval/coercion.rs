//! The function conversion rules: makes a value fit a declared type, or says why it cannot.

use std::sync::Arc;

use super::Frame;
use crate::atomic::{Atomic, AtomicType};
use crate::error::{Error, Result, bail, err};
use crate::types::{ItemType, SequenceType, Signature};
use crate::value::{Callable, Function, Item, Sequence, SequenceBuilder};

/// Names a value in a message. It runs only when there is an error.
type Role<'r> = &'r dyn Fn() -> String;

#[cold]
pub(super) fn mismatch(role: &str, wanted: &SequenceType, value: &[Item]) -> Error {
    let found = match value {
        [] => "empty".to_owned(),
        [item] => item.describe(),
        [first, ..] => format!(
            "a sequence of {} items that starts with {}",
            value.len(),
            first.describe()
        ),
    };
    err!(XPTY0004, "{role} must be {wanted}, but is {found}")
}

/// Applies the casts and promotions that an argument gets.
fn promote(value: Atomic, wanted: AtomicType) -> Result<Atomic> {
    let promotes = match (&value, wanted) {
        (Atomic::Untyped(_), AtomicType::QName | AtomicType::Notation) => {
            bail!(XPTY0117, "an untyped value is not converted to {wanted}")
        }
        (Atomic::Untyped(_), AtomicType::AnyAtomic | AtomicType::Untyped) => false,
        (Atomic::Untyped(_), _) | (Atomic::AnyUri(_), AtomicType::String) => true,
        (Atomic::Integer(..) | Atomic::Decimal(_), AtomicType::Float) => true,
        (_, AtomicType::Double) => value.is_numeric(),
        _ => false,
    };
    if promotes {
        value.cast(wanted)
    } else {
        Ok(value)
    }
}

impl Frame<'_> {
    #[inline]
    pub(super) fn coerce(
        &self,
        value: Sequence,
        wanted: &SequenceType,
        role: Role,
    ) -> Result<Sequence> {
        if !matches!(wanted.item, ItemType::Function(Some(_)))
            && wanted.matches(&value, self.budget)?
        {
            return Ok(value);
        }
        self.convert_items(&value, wanted, role)
    }

    #[inline(never)]
    fn convert_items(
        &self,
        value: &Sequence,
        wanted: &SequenceType,
        role: Role,
    ) -> Result<Sequence> {
        let mut converted = SequenceBuilder::new(self.budget);
        for item in value.iter() {
            match &wanted.item {
                ItemType::Atomic(kind) => item.atomize(self.budget, &mut |atom| {
                    converted.push(promote(atom, *kind)?)
                })?,
                ItemType::Function(Some(signature))
                    if item.arity() == Some(signature.parameters.len()) =>
                {
                    converted.push(self.with_signature(item, signature)?)?;
                }
                _ => return Err(mismatch(&role(), wanted, value)),
            }
        }
        let converted = converted.finish()?;
        match wanted.matches(&converted, self.budget)? {
            true => Ok(converted),
            false => Err(mismatch(&role(), wanted, &converted)),
        }
    }

    fn with_signature(&self, item: &Item, signature: &Arc<Signature>) -> Result<Function> {
        let name = match item {
            Item::Function(function) if Arc::ptr_eq(function.signature(), signature) => {
                return Ok(function.clone());
            }
            Item::Function(function) => function.name().cloned(),
            _ => None,
        };
        Function::new(
            self.budget,
            name,
            Arc::clone(signature),
            Callable::Coerced(item.clone()),
        )
    }
}
