//! Functions that take functions, or tell about them.

use std::cmp::Ordering;

use super::{Builtin, builtin};
use crate::atomic::{self, Atomic};
use crate::error::{Result, bail};
use crate::eval::{Context, sort};
use crate::value::{Item, Sequence, SequenceBuilder};

pub(super) const TABLE: &[Builtin] = &[
    builtin(
        "fn:function-lookup(xs:QName, xs:integer) as function(*)?",
        lookup,
    )
    .focus()
    .impure(),
    builtin("fn:function-name(function(*)) as xs:QName?", name),
    builtin("fn:function-arity(function(*)) as xs:integer", |_, args| {
        Ok(args[0].one()?.arity().into())
    }),
    builtin(
        "fn:for-each(item()*, function(item()) as item()*) as item()*",
        for_each,
    ),
    builtin(
        "fn:filter(item()*, function(item()) as xs:boolean) as item()*",
        filter,
    ),
    builtin(
        "fn:fold-left(item()*, item()*, function(item()*, item()) as item()*) as item()*",
        |cx, args| fold_left(cx, items(&args[0]), args),
    ),
    builtin(
        "fn:fold-right(item()*, item()*, function(item(), item()*) as item()*) as item()*",
        |cx, args| fold_right(cx, items(&args[0]), args),
    ),
    builtin(
        "fn:for-each-pair(item()*, item()*, function(item(), item()) as item()*) as item()*",
        for_each_pair,
    ),
    builtin(
        "fn:sort(item()*, xs:string?, function(item()) as xs:anyAtomicType*) as item()*",
        sort,
    )
    .optional(2),
    builtin(
        "fn:load-xquery-module(xs:string, map(*)) as map(*)",
        |cx, args| cx.load_module(args),
    )
    .optional(1)
    .impure(),
    builtin("fn:transform(map(*)) as map(*)", |_, _| {
        bail!(FOXT0004, "XSLT is not available")
    })
    .impure(),
    builtin("fn:apply(function(*), array(*)) as item()*", apply),
];

fn items(sequence: &Sequence) -> impl DoubleEndedIterator<Item = Sequence> {
    sequence.iter().cloned().map(Sequence::from)
}

fn lookup(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    match (args[0].atomic(), usize::try_from(args[1].integer()?)) {
        (Some(Atomic::QName(name)), Ok(arity)) => cx.function(name, arity),
        _ => Ok(Sequence::EMPTY),
    }
}

fn name(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    let Item::Function(function) = args[0].one()? else {
        return Ok(Sequence::EMPTY);
    };
    Ok(function.name().cloned().map(Atomic::QName).into())
}

/// Calls `function` on each list of arguments, and puts the results in a row.
pub(super) fn call_each(
    cx: &Context,
    function: &Sequence,
    calls: impl Iterator<Item = Vec<Sequence>>,
) -> Result<Sequence> {
    let mut results = SequenceBuilder::new(cx.budget);
    for arguments in calls {
        results.extend(&cx.call(function.one()?, arguments)?)?;
    }
    results.finish()
}

fn for_each(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    call_each(cx, &args[1], items(&args[0]).map(|item| vec![item]))
}

fn for_each_pair(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    call_each(
        cx,
        &args[2],
        items(&args[0])
            .zip(items(&args[1]))
            .map(|(a, b)| vec![a, b]),
    )
}

fn filter(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut kept = SequenceBuilder::new(cx.budget);
    for item in args[0].iter() {
        if cx
            .call(args[1].one()?, vec![item.clone().into()])?
            .effective_boolean()?
        {
            kept.push(item.clone())?;
        }
    }
    kept.finish()
}

pub(super) fn fold_left(
    cx: &Context,
    mut values: impl Iterator<Item = Sequence>,
    args: &[Sequence],
) -> Result<Sequence> {
    values.try_fold(args[1].clone(), |folded, value| {
        cx.call(args[2].one()?, vec![folded, value])
    })
}

pub(super) fn fold_right(
    cx: &Context,
    mut values: impl DoubleEndedIterator<Item = Sequence>,
    args: &[Sequence],
) -> Result<Sequence> {
    values.try_rfold(args[1].clone(), |folded, value| {
        cx.call(args[2].one()?, vec![value, folded])
    })
}

/// The order of `values` under the collation and key function that may follow in `args`.
pub(super) fn sorted_indexes(
    cx: &Context,
    values: impl Iterator<Item = Sequence>,
    args: &[Sequence],
) -> Result<Vec<usize>> {
    let collation = cx.collation(args.get(1))?;
    let (mut keys, mut memory) = (Vec::new(), cx.budget.hold(0)?);
    for value in values {
        let key = match args.get(2) {
            Some(function) => cx.call(function.one()?, vec![value])?,
            None => value.atomized(cx.budget)?,
        };
        memory.grow(key.footprint())?;
        keys.push(key);
    }
    sort::permutation(cx.budget, keys.len(), |a, b| {
        for (a, b) in keys[a].atomics().zip(keys[b].atomics()) {
            match sort::order(cx.budget, a, b, &collation, cx.timezone()) {
                Ok(Ordering::Equal) => {}
                // Equal values need no order, even if their type has none.
                Err(error)
                    if error.spent().is_none()
                        && atomic::deep_equal(a, b, &collation, cx.timezone()) => {}
                order => return order,
            }
        }
        Ok(keys[a].len().cmp(&keys[b].len()))
    })
}

fn sort(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let order = sorted_indexes(cx, items(&args[0]), args)?;
    Sequence::collect(
        cx.budget,
        order.into_iter().map(|index| args[0][index].clone()),
    )
}

fn apply(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (function, arguments) = (args[0].one()?, args[1].one()?.array()?);
    if function.arity() != Some(arguments.len()) {
        bail!(
            FOAP0001,
            "the function does not take {} arguments",
            arguments.len()
        );
    }
    cx.call(function, arguments.iter().cloned().collect())
}
