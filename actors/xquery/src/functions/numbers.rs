//! Functions on numbers, and the `math` namespace.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::{Builtin, builtin};
use crate::atomic::{Atomic, AtomicType, Decimal, negate, numeric_operand};
use crate::budget::Budget;
use crate::error::Result;
use crate::eval::Context;
use crate::format::{Digits, Tie};
use crate::value::{Function, Item, Map, Sequence};

/// Digits after the point that write out any double exactly.
const EXACT_PLACES: usize = 1074;

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:number(xs:anyAtomicType?) as xs:double", number)
        .optional(1)
        .focus(),
    builtin("fn:abs(xs:numeric?) as xs:numeric?", |_, args| {
        Ok(args[0].atomic().map(abs).transpose()?.into())
    }),
    builtin("fn:ceiling(xs:numeric?) as xs:numeric?", |_, args| {
        to_whole(args, Decimal::ceil, f64::ceil)
    }),
    builtin("fn:floor(xs:numeric?) as xs:numeric?", |_, args| {
        to_whole(args, Decimal::floor, f64::floor)
    }),
    builtin(
        "fn:round(xs:numeric?, xs:integer) as xs:numeric?",
        |cx, args| round(cx, args, Tie::Up),
    )
    .optional(1),
    builtin(
        "fn:round-half-to-even(xs:numeric?, xs:integer) as xs:numeric?",
        |cx, args| round(cx, args, Tie::ToEven),
    )
    .optional(1),
    builtin(
        "fn:random-number-generator(xs:anyAtomicType?) as map(xs:string, item())",
        random,
    )
    .optional(1),
    builtin("math:pi() as xs:double", |_, _| {
        Ok(std::f64::consts::PI.into())
    }),
    builtin("math:exp(xs:double?) as xs:double?", |_, args| {
        math(args, f64::exp)
    }),
    builtin("math:exp10(xs:double?) as xs:double?", |_, args| {
        math(args, |x| 10f64.powf(x))
    }),
    builtin("math:log(xs:double?) as xs:double?", |_, args| {
        math(args, f64::ln)
    }),
    builtin("math:log10(xs:double?) as xs:double?", |_, args| {
        math(args, f64::log10)
    }),
    builtin("math:sqrt(xs:double?) as xs:double?", |_, args| {
        math(args, f64::sqrt)
    }),
    builtin("math:sin(xs:double?) as xs:double?", |_, args| {
        math(args, f64::sin)
    }),
    builtin("math:cos(xs:double?) as xs:double?", |_, args| {
        math(args, f64::cos)
    }),
    builtin("math:tan(xs:double?) as xs:double?", |_, args| {
        math(args, f64::tan)
    }),
    builtin("math:asin(xs:double?) as xs:double?", |_, args| {
        math(args, f64::asin)
    }),
    builtin("math:acos(xs:double?) as xs:double?", |_, args| {
        math(args, f64::acos)
    }),
    builtin("math:atan(xs:double?) as xs:double?", |_, args| {
        math(args, f64::atan)
    }),
    builtin(
        "math:atan2(xs:double, xs:double) as xs:double",
        |_, args| binary(args, f64::atan2),
    ),
    builtin(
        "math:pow(xs:double?, xs:numeric) as xs:double?",
        |_, args| binary(args, f64::powf),
    ),
];

fn double(argument: &Sequence) -> Option<f64> {
    argument.atomic()?.to_f64()
}

fn math(args: &[Sequence], function: fn(f64) -> f64) -> Result<Sequence> {
    Ok(double(&args[0]).map(function).into())
}

fn binary(args: &[Sequence], function: fn(f64, f64) -> f64) -> Result<Sequence> {
    Ok(double(&args[0])
        .zip(double(&args[1]))
        .map(|(a, b)| function(a, b))
        .into())
}

fn number(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let value = match args.first() {
        Some(argument) => argument.clone(),
        None => cx.coerce(cx.item()?.clone().into(), "xs:anyAtomicType?")?,
    };
    let number = value.atomic().and_then(|value| match value {
        Atomic::Untyped(text) | Atomic::String(text, _) => crate::atomic::parse_double(text),
        other => other.cast(AtomicType::Double).ok()?.to_f64(),
    });
    Ok(number.unwrap_or(f64::NAN).into())
}

fn abs(value: &Atomic) -> Result<Atomic> {
    if value.to_f64().is_some_and(f64::is_sign_negative) {
        negate(value)
    } else {
        numeric_operand(value)
    }
}

fn to_whole(
    args: &[Sequence],
    exact: fn(&Decimal) -> Decimal,
    floating: fn(f64) -> f64,
) -> Result<Sequence> {
    Ok(match args[0].atomic() {
        Some(Atomic::Decimal(value)) => Atomic::Decimal(exact(value).normalize()).into(),
        Some(Atomic::Float(value)) => Atomic::Float(floating((*value).into()) as f32).into(),
        Some(Atomic::Double(value)) => floating(*value).into(),
        integer => integer.and_then(Atomic::as_integer).into(),
    })
}

/// The nearest whole number, and of two the greater.
pub(super) fn round_half_up(value: f64) -> f64 {
    if value.fract() == -0.5 {
        value.ceil()
    } else {
        value.round()
    }
}

fn round(cx: &Context, args: &[Sequence], tie: Tie) -> Result<Sequence> {
    let places = args
        .get(1)
        .map_or(Ok(0), Sequence::integer)?
        .clamp(i32::MIN.into(), i32::MAX.into()) as i64;
    let Some(value) = args[0].atomic() else {
        return Ok(Sequence::EMPTY);
    };
    let (text, of) = match (value, value.to_f64().unwrap_or(f64::NAN)) {
        (Atomic::Integer(value, _), _) if places >= 0 => return Ok((*value).into()),
        (Atomic::Integer(..), _) => (value.to_string(), AtomicType::Integer),
        (Atomic::Decimal(_), _) => (value.to_string(), AtomicType::Decimal),
        (_, wide) if places == 0 || !wide.is_finite() => {
            return to_whole(
                args,
                Decimal::round,
                if tie == Tie::Up {
                    round_half_up
                } else {
                    f64::round_ties_even
                },
            );
        }
        (_, wide) => (format!("{wide:.EXACT_PLACES$}"), value.type_of()),
    };
    cx.budget.scan(text.len())?;
    let mut digits = Digits::parse(&text);
    digits.round(places, tie);
    Ok(Atomic::untyped(digits.to_string())
        .cast(of)
        .map_err(|error| error.with_code("FOAR0002"))?
        .into())
}

/// SplitMix64. Its numbers are not fit for secrets.
#[derive(Clone, Copy)]
struct Generator(u64);

impl Generator {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ (mixed >> 31)
    }

    fn into_map(mut self, budget: &Budget) -> Result<Sequence> {
        let number = (self.next() >> 11) as f64 / (1u64 << 53) as f64;
        let next = Function::native(budget, "f() as map(xs:string, item())", move |cx, _| {
            self.into_map(cx.budget)
        })?;
        let permute = Function::native(budget, "f(item()*) as item()*", move |cx, args| {
            self.permute(&args[0], cx.budget)
        })?;
        let mut map = Map::default();
        for (key, value) in [
            ("number", number.into()),
            ("next", next.into()),
            ("permute", permute.into()),
        ] {
            map.insert(budget, Atomic::string(key), value)?;
        }
        Ok(map.into())
    }

    fn permute(mut self, items: &[Item], budget: &Budget) -> Result<Sequence> {
        let mut order: Vec<&Item> = items.iter().collect();
        for last in (1..order.len()).rev() {
            budget.tick()?;
            order.swap(last, (self.next() % (last as u64 + 1)) as usize);
        }
        Sequence::collect(budget, order.into_iter().cloned())
    }
}

/// A seed gives the same numbers everywhere. Without one, they are the same within one run.
fn random(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    static UNSEEDED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let state = match args.first().and_then(Sequence::atomic) {
        Some(seed) => seed
            .to_str()
            .bytes()
            .fold(0, |state, byte| Generator(state ^ u64::from(byte)).next()),
        None => UNSEEDED.hash_one(cx.now()),
    };
    Generator(state).into_map(cx.budget)
}
