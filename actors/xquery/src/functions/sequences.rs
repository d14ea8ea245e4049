//! Functions on sequences, truth values and the focus, and those that raise or report.

use std::sync::Arc;

use foldhash::HashSet;

use super::{Builtin, builtin};
use crate::atomic::{self, Atomic, CompareOp, Key};
use crate::error::{Error, Result};
use crate::eval::{Context, subsequence_range};
use crate::name::{QName, ns};
use crate::types::Occurrence;
use crate::value::{Sequence, SequenceBuilder};

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:true() as xs:boolean", |_, _| Ok(true.into())),
    builtin("fn:false() as xs:boolean", |_, _| Ok(false.into())),
    builtin("fn:boolean(item()*) as xs:boolean", |_, args| {
        Ok(args[0].effective_boolean()?.into())
    }),
    builtin("fn:not(item()*) as xs:boolean", |_, args| {
        Ok((!args[0].effective_boolean()?).into())
    }),
    builtin("fn:position() as xs:integer", |cx, _| {
        Ok(cx.position()?.into())
    })
    .focus(),
    builtin("fn:last() as xs:integer", |cx, _| Ok(cx.size()?.into())).focus(),
    builtin("fn:empty(item()*) as xs:boolean", |_, args| {
        Ok(args[0].is_empty().into())
    }),
    builtin("fn:exists(item()*) as xs:boolean", |_, args| {
        Ok((!args[0].is_empty()).into())
    }),
    builtin("fn:head(item()*) as item()?", |_, args| {
        Ok(args[0].slice(0..1))
    }),
    builtin("fn:tail(item()*) as item()*", |_, args| {
        Ok(args[0].slice(1..usize::MAX))
    }),
    builtin("fn:unordered(item()*) as item()*", |_, args| {
        Ok(args[0].clone())
    }),
    builtin("fn:reverse(item()*) as item()*", |cx, args| {
        Sequence::collect(cx.budget, args[0].iter().rev().cloned())
    }),
    builtin(
        "fn:insert-before(item()*, xs:integer, item()*) as item()*",
        insert_before,
    ),
    builtin("fn:remove(item()*, xs:integer) as item()*", remove),
    builtin(
        "fn:subsequence(item()*, xs:double, xs:double) as item()*",
        subsequence,
    )
    .optional(1),
    builtin("fn:zero-or-one(item()*) as item()?", |_, args| {
        counted(
            &args[0],
            Occurrence::Optional,
            "FORG0003",
            "at most one item",
        )
    }),
    builtin("fn:one-or-more(item()*) as item()+", |_, args| {
        counted(&args[0], Occurrence::Many, "FORG0004", "at least one item")
    }),
    builtin("fn:exactly-one(item()*) as item()", |_, args| {
        counted(&args[0], Occurrence::One, "FORG0005", "exactly one item")
    }),
    builtin("fn:data(item()*) as xs:anyAtomicType*", data)
        .optional(1)
        .focus(),
    builtin(
        "fn:distinct-values(xs:anyAtomicType*, xs:string) as xs:anyAtomicType*",
        distinct_values,
    )
    .optional(1),
    builtin(
        "fn:index-of(xs:anyAtomicType*, xs:anyAtomicType, xs:string) as xs:integer*",
        index_of,
    )
    .optional(1),
    builtin("fn:error(xs:QName?, xs:string, item()*) as item()*", error)
        .optional(3)
        .impure(),
    builtin("fn:trace(item()*, xs:string) as item()*", trace)
        .optional(1)
        .impure(),
];

/// The index, from 0, nearest to a position from 1.
fn clamp(position: i128, length: usize) -> usize {
    position.saturating_sub(1).clamp(0, length as i128) as usize
}

fn insert_before(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (before, after) = args[0].split_at(clamp(args[1].integer()?, args[0].len()));
    Sequence::collect(
        cx.budget,
        before.iter().chain(args[2].iter()).chain(after).cloned(),
    )
}

fn remove(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (items, position) = (&args[0], args[1].integer()?);
    match clamp(position, items.len()) {
        index if position < 1 || index == items.len() => Ok(items.clone()),
        0 => Ok(items.slice(1..usize::MAX)),
        index => Sequence::collect(
            cx.budget,
            items[..index].iter().chain(&items[index + 1..]).cloned(),
        ),
    }
}

fn subsequence(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(args[0].slice(subsequence_range(
        args[1].double()?,
        args.get(2).map(Sequence::double).transpose()?,
    )))
}

fn counted(items: &Sequence, occurrence: Occurrence, code: &str, wanted: &str) -> Result<Sequence> {
    match occurrence.allows(items.len()) {
        true => Ok(items.clone()),
        false => Err(Error::new(
            code,
            format!("expected {wanted}, found {}", items.len()),
        )),
    }
}

fn data(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    match args.first() {
        Some(items) => items.atomized(cx.budget),
        None => Sequence::from(cx.item()?.clone()).atomized(cx.budget),
    }
}

fn distinct_values(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let collation = cx.collation(args.get(1))?;
    let (mut seen, mut distinct) = (HashSet::default(), SequenceBuilder::new(cx.budget));
    let mut memory = cx.budget.hold(0)?;
    for value in args[0].atomics() {
        cx.budget.scan(value.heap_size())?;
        if seen.insert(Key::equality(value, &collation, cx.timezone())) {
            memory.grow(2 * size_of::<Key>())?;
            distinct.push(value.clone())?;
        }
    }
    distinct.finish()
}

fn index_of(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (wanted, collation) = (args[1].one()?.atomic()?, cx.collation(args.get(2))?);
    let mut positions = SequenceBuilder::new(cx.budget);
    for (position, value) in (1usize..).zip(args[0].atomics()) {
        cx.budget.scan(value.heap_size() + wanted.heap_size())?;
        if atomic::value_compare(CompareOp::Eq, value, wanted, &collation, cx.timezone())
            .unwrap_or(false)
        {
            positions.push(position)?;
        }
    }
    positions.finish()
}

fn error(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    let name = match args.first().and_then(Sequence::atomic) {
        Some(Atomic::QName(name)) => name.clone(),
        _ => QName::new(ns::ERR, "err", "FOER0000"),
    };
    let error = Error::named(
        name,
        args.get(1).map_or("error() was called", Sequence::str),
    );
    Err(error.with_value(Arc::new(args.get(2).cloned().unwrap_or_default())))
}

fn trace(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    cx.host()
        .trace(args.get(1).map_or("", Sequence::str), &args[0]);
    cx.budget.check()?;
    Ok(args[0].clone())
}
