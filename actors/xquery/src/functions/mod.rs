//! The function library, and the table in which a call finds its function.

mod aggregates;
mod arrays;
mod documents;
mod equality;
mod formatting;
mod higher_order;
mod identifiers;
mod maps;
mod nodes;
mod numbers;
mod parsing;
mod patterns;
mod resources;
mod sequences;
mod strings;
mod times;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

pub use equality::deep_equal;

use crate::compile::{self, Statics};
use crate::error::Result;
use crate::eval::Context;
use crate::name::QName;
use crate::types::Signature;
use crate::value::Sequence;

/// Every module's functions.
const TABLES: &[&[Builtin]] = &[
    aggregates::TABLE,
    arrays::TABLE,
    documents::TABLE,
    equality::TABLE,
    formatting::TABLE,
    higher_order::TABLE,
    identifiers::TABLE,
    maps::TABLE,
    nodes::TABLE,
    numbers::TABLE,
    parsing::TABLE,
    patterns::TABLE,
    resources::TABLE,
    sequences::TABLE,
    strings::TABLE,
    times::TABLE,
];

/// The body of a built-in function. Its arguments already have the declared types.
pub(crate) type Body = fn(&Context, &[Sequence]) -> Result<Sequence>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Builtin {
    signature: &'static str,
    pub body: Body,
    /// How many of the last parameters may be left out.
    optional: usize,
    /// Whether the shortest form reads the focus.
    focus: bool,
    pub impure: bool,
    /// Whether only the paper's dialect has it.
    pub dialect: bool,
    variadic: bool,
}

/// A function with a signature like `fn:substring(xs:string?, xs:double) as xs:string`.
pub(crate) const fn builtin(signature: &'static str, body: Body) -> Builtin {
    Builtin {
        signature,
        body,
        optional: 0,
        focus: false,
        impure: false,
        dialect: false,
        variadic: false,
    }
}

impl Builtin {
    /// The last `count` parameters may be left out.
    pub const fn optional(self, count: usize) -> Self {
        Self {
            optional: count,
            ..self
        }
    }

    /// The form with the fewest arguments reads the context item, position or size.
    pub const fn focus(self) -> Self {
        Self {
            focus: true,
            ..self
        }
    }

    /// Makes new nodes or has an effect, so the optimiser may not merge or drop calls.
    pub const fn impure(self) -> Self {
        Self {
            impure: true,
            ..self
        }
    }

    /// The last parameter may be repeated.
    pub const fn variadic(self) -> Self {
        Self {
            variadic: true,
            ..self
        }
    }

    const fn dialect(self) -> Self {
        Self {
            dialect: true,
            ..self
        }
    }
}

/// A built-in function at one arity.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: QName,
    pub signature: Arc<Signature>,
    pub reads_focus: bool,
    pub builtin: &'static Builtin,
}

static ENTRIES: LazyLock<HashMap<QName, Vec<Entry>>> = LazyLock::new(|| {
    let statics = Statics::predeclared();
    let mut entries: HashMap<QName, Vec<Entry>> = HashMap::new();
    for builtin in TABLES.iter().copied().flatten() {
        let (name, full) = compile::signature(builtin.signature, &statics)
            .unwrap_or_else(|error| panic!("built-in `{}`: {error}", builtin.signature));
        let fewest = full.parameters.len() - builtin.optional;
        entries
            .entry(name.clone())
            .or_default()
            .extend((fewest..=full.parameters.len()).map(|arity| {
                let parameters = full.parameters[..arity].to_vec();
                let signature = Arc::new(Signature {
                    parameters,
                    result: full.result.clone(),
                });
                Entry {
                    name: name.clone(),
                    signature,
                    reads_focus: builtin.focus && arity == fewest,
                    builtin,
                }
            }));
    }
    entries
});

/// All arities of the built-in function `name`.
pub(crate) fn named(name: &QName) -> &'static [Entry] {
    ENTRIES.get(name).map_or(&[], Vec::as_slice)
}

pub(crate) fn find(name: &QName, arity: usize) -> Option<&'static Entry> {
    named(name).iter().find(|entry| {
        let declared = entry.signature.parameters.len();
        declared == arity || entry.builtin.variadic && declared < arity
    })
}
