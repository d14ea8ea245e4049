//! The `array:` functions.

use foldhash::HashSet;

use super::higher_order::{fold_left, fold_right, sorted_indexes};
use super::{Builtin, builtin};
use crate::atomic::Atomic;
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::value::{Array, Item, Sequence, SequenceBuilder};

pub(super) const TABLE: &[Builtin] = &[
    builtin("array:size(array(*)) as xs:integer", |_, args| {
        Ok(array(args)?.len().into())
    }),
    builtin("array:get(array(*), xs:integer) as item()*", |_, args| {
        array(args)?.at(args[1].integer()?).cloned()
    }),
    builtin("array:head(array(*)) as item()*", |_, args| {
        array(args)?.at(1).cloned()
    }),
    builtin("array:tail(array(*)) as array(*)", tail),
    builtin("array:put(array(*), xs:integer, item()*) as array(*)", put),
    builtin("array:append(array(*), item()*) as array(*)", |cx, args| {
        Ok(array(args)?
            .with(cx.budget, usize::MAX, args[1].clone())?
            .into())
    }),
    builtin(
        "array:subarray(array(*), xs:integer, xs:integer) as array(*)",
        subarray,
    )
    .optional(1),
    builtin("array:remove(array(*), xs:integer*) as array(*)", remove),
    builtin(
        "array:insert-before(array(*), xs:integer, item()*) as array(*)",
        insert_before,
    ),
    builtin("array:reverse(array(*)) as array(*)", |cx, args| {
        build(cx, array(args)?.iter().rev())
    }),
    builtin("array:join(array(*)*) as array(*)", |cx, args| {
        build(
            cx,
            args[0].iter().flat_map(Item::array).flat_map(Array::iter),
        )
    }),
    builtin("array:flatten(item()*) as item()*", flatten),
    builtin(
        "array:for-each(array(*), function(item()*) as item()*) as array(*)",
        for_each,
    ),
    builtin(
        "array:filter(array(*), function(item()*) as xs:boolean) as array(*)",
        filter,
    ),
    builtin(
        "array:fold-left(array(*), item()*, function(item()*, item()*) as item()*) as item()*",
        |cx, args| fold_left(cx, array(args)?.iter().cloned(), args),
    ),
    builtin(
        "array:fold-right(array(*), item()*, function(item()*, item()*) as item()*) as item()*",
        |cx, args| fold_right(cx, array(args)?.iter().cloned(), args),
    ),
    builtin(
        "array:for-each-pair(array(*), array(*), function(item()*, item()*) as item()*) as array(*)",
        for_each_pair,
    ),
    builtin(
        "array:sort(array(*), xs:string?, function(item()*) as xs:anyAtomicType*) as array(*)",
        sort,
    )
    .optional(2),
];

fn array(args: &[Sequence]) -> Result<&Array> {
    args[0].one()?.array()
}

fn build<'a>(cx: &Context, members: impl Iterator<Item = &'a Sequence>) -> Result<Sequence> {
    Array::new(cx.budget, members.cloned()).map(Sequence::from)
}

fn tail(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let array = array(args)?;
    array.at(1)?;
    Ok(array.slice(cx.budget, 1..usize::MAX)?.into())
}

fn put(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let array = array(args)?;
    Ok(array
        .with(
            cx.budget,
            Array::index(args[1].integer()?, array.len())?,
            args[2].clone(),
        )?
        .into())
}

fn subarray(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (array, position) = (array(args)?, args[1].integer()?);
    let start = Array::index(position, array.len() + 1)?;
    let end = match args.get(2).map(Sequence::integer).transpose()? {
        Some(..0) => bail!(FOAY0002, "the length of a subarray cannot be negative"),
        Some(length) => Array::index(position.saturating_add(length), array.len() + 1)?,
        None => array.len(),
    };
    Ok(array.slice(cx.budget, start..end)?.into())
}

fn remove(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let array = array(args)?;
    let positions = args[1].atomics().filter_map(Atomic::as_integer);
    let removed = positions
        .map(|position| Array::index(position, array.len()))
        .collect::<Result<HashSet<_>>>()?;
    build(
        cx,
        array
            .iter()
            .enumerate()
            .filter(|(index, _)| !removed.contains(index))
            .map(|(_, member)| member),
    )
}

fn insert_before(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let array = array(args)?;
    let index = Array::index(args[1].integer()?, array.len() + 1)?;
    build(
        cx,
        array
            .iter()
            .take(index)
            .chain([&args[2]])
            .chain(array.iter().skip(index)),
    )
}

fn flatten(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut flat = SequenceBuilder::new(cx.budget);
    flatten_into(cx, &args[0], &mut flat)?;
    flat.finish()
}

fn flatten_into(cx: &Context, items: &[Item], flat: &mut SequenceBuilder) -> Result<()> {
    cx.budget.tick()?;
    items.iter().try_for_each(|item| match item {
        Item::Array(array) => cx.budget.nested(|| {
            array
                .iter()
                .try_for_each(|member| flatten_into(cx, member, flat))
        }),
        other => flat.push(other.clone()),
    })
}

fn for_each(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let results = array(args)?
        .iter()
        .map(|member| cx.call(args[1].one()?, vec![member.clone()]));
    Array::try_new(cx.budget, results).map(Sequence::from)
}

fn filter(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let keep = |member: &Sequence| {
        Ok(cx
            .call(args[1].one()?, vec![member.clone()])?
            .effective_boolean()?
            .then(|| member.clone()))
    };
    Array::try_new(
        cx.budget,
        array(args)?.iter().map(keep).filter_map(Result::transpose),
    )
    .map(Sequence::from)
}

fn for_each_pair(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let pairs = array(args)?.iter().zip(array(&args[1..])?.iter());
    Array::try_new(
        cx.budget,
        pairs.map(|(a, b)| cx.call(args[2].one()?, vec![a.clone(), b.clone()])),
    )
    .map(Sequence::from)
}

fn sort(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let array = array(args)?;
    let order = sorted_indexes(cx, array.iter().cloned(), args)?;
    build(cx, order.into_iter().filter_map(|index| array.get(index)))
}
