//! Functions that reduce a sequence to one value.

use std::cmp::Ordering;

use super::{Builtin, builtin};
use crate::atomic::{self, ArithOp, Atomic, AtomicType};
use crate::error::{Error, Result, bail};
use crate::eval::Context;
use crate::value::Sequence;

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:count(item()*) as xs:integer", |_, args| {
        Ok(args[0].len().into())
    }),
    builtin("fn:sum(xs:anyAtomicType*) as xs:anyAtomicType", sum),
    builtin(
        "fn:sum(xs:anyAtomicType*, xs:anyAtomicType?) as xs:anyAtomicType?",
        sum,
    ),
    builtin("fn:avg(xs:anyAtomicType*) as xs:anyAtomicType?", average),
    builtin(
        "fn:min(xs:anyAtomicType*, xs:string) as xs:anyAtomicType?",
        |cx, args| extreme(cx, args, Ordering::Less),
    )
    .optional(1),
    builtin(
        "fn:max(xs:anyAtomicType*, xs:string) as xs:anyAtomicType?",
        |cx, args| extreme(cx, args, Ordering::Greater),
    )
    .optional(1),
];

/// The values, with untyped ones read as numbers.
fn values<'a>(cx: &'a Context, items: &'a Sequence) -> impl Iterator<Item = Result<Atomic>> {
    items.atomics().map(|value| {
        cx.budget.scan(value.heap_size())?;
        if matches!(value, Atomic::Untyped(_)) {
            value.cast(AtomicType::Double)
        } else {
            Ok(value.clone())
        }
    })
}

fn as_invalid_argument(error: Error) -> Error {
    if error.code() == "XPTY0004" {
        error.with_code("FORG0006")
    } else {
        error
    }
}

fn total(cx: &Context, items: &Sequence) -> Result<Option<Atomic>> {
    values(cx, items).try_fold(None, |total, value| {
        let value = value?;
        if !value.is_numeric()
            && !matches!(
                value.type_of(),
                AtomicType::YearMonthDuration | AtomicType::DayTimeDuration
            )
        {
            bail!(
                FORG0006,
                "values of type {} cannot be added up",
                value.type_of()
            );
        }
        match total {
            None => Ok(Some(value)),
            Some(total) => atomic::arithmetic(ArithOp::Add, &total, &value, cx.timezone())
                .map(Some)
                .map_err(as_invalid_argument),
        }
    })
}

fn sum(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let zero = || args.get(1).cloned().unwrap_or_else(|| 0usize.into());
    Ok(total(cx, &args[0])?.map_or_else(zero, Sequence::from))
}

fn average(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let count = Atomic::integer(args[0].len() as i128);
    let divide = |total| atomic::arithmetic(ArithOp::Div, &total, &count, cx.timezone());
    Ok(total(cx, &args[0])?.map(divide).transpose()?.into())
}

fn extreme(cx: &Context, args: &[Sequence], wanted: Ordering) -> Result<Sequence> {
    let collation = cx.collation(args.get(1))?;
    let (mut best, mut widest) = (None::<Atomic>, None);
    for value in values(cx, &args[0]) {
        let value = value?;
        widest = match (widest, value.type_of().primitive()) {
            (Some(AtomicType::Double), _) => widest,
            (_, wide @ (AtomicType::Double | AtomicType::Float | AtomicType::String)) => Some(wide),
            _ => widest,
        };
        let order = atomic::order(
            &value,
            best.as_ref().unwrap_or(&value),
            &collation,
            cx.timezone(),
        );
        if order.map_err(as_invalid_argument)? == Some(wanted) || best.is_none() || value.is_nan() {
            best = Some(value);
        }
    }
    match (best, widest) {
        (Some(best), Some(widest)) if !best.type_of().derives_from(widest) => {
            best.cast(widest).map(Sequence::from)
        }
        (best, _) => Ok(best.into()),
    }
}
