//! The `map:` functions.

use foldhash::HashMap;

use super::higher_order::call_each;
use super::{Builtin, builtin};
use crate::atomic::{Atomic, Key, excerpt};
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::value::{Array, Item, Map, Sequence, SequenceBuilder};

pub(super) const TABLE: &[Builtin] = &[
    builtin("map:size(map(*)) as xs:integer", |_, args| {
        Ok(map(args)?.len().into())
    }),
    builtin("map:keys(map(*)) as xs:anyAtomicType*", |cx, args| {
        Sequence::collect(cx.budget, map(args)?.iter().map(|(key, _)| key.clone()))
    }),
    builtin(
        "map:contains(map(*), xs:anyAtomicType) as xs:boolean",
        |cx, args| Ok(get(cx, args)?.is_some().into()),
    ),
    builtin(
        "map:get(map(*), xs:anyAtomicType) as item()*",
        |cx, args| Ok(get(cx, args)?.cloned().into()),
    ),
    builtin(
        "map:put(map(*), xs:anyAtomicType, item()*) as map(*)",
        |cx, args| put(cx, map(args)?.clone(), &args[1..]),
    ),
    builtin(
        "map:entry(xs:anyAtomicType, item()*) as map(*)",
        |cx, args| put(cx, Map::default(), args),
    ),
    builtin("map:remove(map(*), xs:anyAtomicType*) as map(*)", remove),
    builtin("map:merge(map(*)*, map(*)) as map(*)", merge).optional(1),
    builtin("map:find(item()*, xs:anyAtomicType) as array(*)", find),
    builtin(
        "map:for-each(map(*), function(xs:anyAtomicType, item()*) as item()*) as item()*",
        for_each,
    ),
];

fn map(args: &[Sequence]) -> Result<&Map> {
    args[0].one()?.map()
}

fn get<'a>(cx: &Context, args: &'a [Sequence]) -> Result<Option<&'a Sequence>> {
    let key = args[1].one()?.atomic()?;
    cx.budget.scan(key.heap_size())?;
    Ok(map(args)?.get(key))
}

fn put(cx: &Context, mut map: Map, entry: &[Sequence]) -> Result<Sequence> {
    map.insert(
        cx.budget,
        entry[0].one()?.atomic()?.clone(),
        entry[1].clone(),
    )?;
    Ok(map.into())
}

fn remove(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut map = map(args)?.clone();
    args[1]
        .atomics()
        .try_for_each(|key| map.remove(cx.budget, key))?;
    Ok(map.into())
}

fn merge(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let option = args
        .get(1)
        .map(|options| options.one()?.map())
        .transpose()?
        .and_then(|options| options.option("duplicates"));
    let option = option
        .map(|option| cx.coerce(option.clone(), "xs:string"))
        .transpose()?;
    let policy = option.as_ref().map_or("use-first", Sequence::str);
    if !["reject", "use-first", "use-last", "use-any", "combine"].contains(&policy) {
        bail!(
            FOJS0005,
            "`{}` is not a way to handle duplicates",
            excerpt(policy)
        );
    }
    let [first, rest @ ..] = &*args[0] else {
        return Ok(Map::default().into());
    };
    let mut merged = first.map()?.clone();
    // Values are gathered apart, since growing one in the map would copy it each time.
    let mut combined = HashMap::<Key, (&Atomic, SequenceBuilder)>::default();
    for other in rest {
        for (key, value) in other.map()?.iter() {
            cx.budget.scan(key.heap_size())?;
            match (merged.get(key), policy) {
                (None, _) | (_, "use-last") => merged
                    .insert(cx.budget, key.clone(), value.clone())
                    .map(drop)?,
                (_, "reject") => bail!(
                    FOJS0003,
                    "the key `{}` occurs twice",
                    excerpt(&key.to_str())
                ),
                (_, "combine") => {
                    let more = combined
                        .entry(Key::same_key(key))
                        .or_insert_with(|| (key, SequenceBuilder::counting(cx.budget)));
                    more.1.extend(value)?;
                }
                _ => {}
            }
        }
    }
    for (key, more) in combined.into_values() {
        let value = Sequence::concat(
            cx.budget,
            merged.get(key).into_iter().chain([&more.finish()?]),
        )?;
        merged.insert(cx.budget, key.clone(), value)?;
    }
    Ok(merged.into())
}

fn find(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut found = Array::new(cx.budget, [])?;
    search(cx, &args[0], args[1].one()?.atomic()?, &mut found)?;
    Ok(found.into())
}

fn search(cx: &Context, items: &[Item], key: &Atomic, found: &mut Array) -> Result<()> {
    cx.budget.ticks(1 + items.len())?;
    cx.budget.nested(|| {
        items.iter().try_for_each(|item| match item {
            Item::Array(array) => array
                .iter()
                .try_for_each(|member| search(cx, member, key, found)),
            Item::Map(map) => {
                cx.budget.scan(key.heap_size())?;
                if let Some(value) = map.get(key) {
                    *found = found.with(cx.budget, found.len(), value.clone())?;
                }
                map.iter()
                    .try_for_each(|(_, value)| search(cx, value, key, found))
            }
            _ => Ok(()),
        })
    })
}

fn for_each(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    call_each(
        cx,
        &args[1],
        map(args)?
            .iter()
            .map(|(key, value)| vec![key.clone().into(), value.clone()]),
    )
}
