//! A compiled query: its expressions, functions and global variables, with every name resolved.

mod expr;
mod pattern;

use std::collections::HashMap;
use std::sync::Arc;

pub use expr::*;
pub use pattern::Pattern;

use crate::atomic::AtomicType;
use crate::functions::{self, Entry};
use crate::host::Options;
use crate::name::{QName, ns};
use crate::syntax::Sources;
use crate::types::{ItemType, Occurrence, SequenceType, Signature};

/// How the names start of the built-in functions that can read the clock or ask the host.
const VOLATILE: [&str; 12] = [
    "current",
    "doc",
    "collection",
    "uri-collection",
    "unparsed-text",
    "json-doc",
    "environment-variable",
    "available-environment",
    "random-number",
    "function-lookup",
    "load-xquery",
    "trace",
];

#[derive(Debug, Default)]
pub struct Program {
    pub sources: Sources,
    pub main: Body,
    pub functions: Vec<Routine>,
    pub host_functions: Vec<(QName, Arc<Signature>)>,
    /// Declared and host functions by name and arity.
    pub names: HashMap<(QName, usize), Target>,
    pub globals: Vec<Global>,
    /// The types that the modules require of the context item.
    pub context_types: Vec<ItemType>,
    pub context_default: Option<Body>,
    /// Whether the prolog fixes the context item, whatever the host gives.
    pub context_fixed: bool,
    pub serialization: Vec<(String, String)>,
    /// The public functions and variables that the main module imports: name, arity and index.
    pub imported: Vec<(QName, Option<usize>, usize)>,
    pub options: Options,
}

/// An expression with its own local variables.
#[derive(Debug, Default)]
pub struct Body {
    pub expr: Expr,
    pub slots: usize,
}

/// A declared or inline function. Its parameters take the first slots.
#[derive(Debug)]
pub struct Routine {
    pub name: Option<QName>,
    pub signature: Arc<Signature>,
    pub body: Body,
    /// The slots that receive the variables an inline function takes from around it.
    pub captures: Vec<Slot>,
}

#[derive(Debug)]
pub struct Global {
    pub name: QName,
    pub declared: SequenceType,
    pub external: bool,
    pub value: Option<Body>,
}

/// The function that a name and an arity stand for.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    Builtin(&'static Entry),
    Routine(usize),
    Host(usize),
    Constructor(SimpleType),
}

/// A type that values can be cast to.
#[derive(Clone, Copy, Debug)]
pub struct SimpleType {
    pub item: AtomicType,
    /// Whether it is a list of `item`, as `xs:NMTOKENS` is.
    pub list: bool,
}

impl SimpleType {
    pub fn named(name: &QName) -> Option<Self> {
        let (local, list) = match name.local() {
            list @ ("NMTOKENS" | "IDREFS") => (list.trim_end_matches('S'), true),
            "ENTITIES" => ("ENTITY", true),
            other => (other, false),
        };
        let item = AtomicType::from_local(local).filter(|_| name.uri() == ns::XS)?;
        Some(Self { item, list })
    }

    pub fn is_abstract(self) -> bool {
        matches!(self.item, AtomicType::AnyAtomic | AtomicType::Notation)
    }
}

impl Program {
    /// Finds a function among the standard ones.
    pub fn standard(&self, name: &QName, arity: usize) -> Option<Target> {
        match functions::find(name, arity) {
            Some(entry) => {
                (self.options.dialect || !entry.builtin.dialect).then_some(Target::Builtin(entry))
            }
            None => SimpleType::named(name)
                .filter(|kind| arity == 1 && !kind.is_abstract())
                .map(Target::Constructor),
        }
    }

    pub fn signature(&self, target: Target, arity: usize) -> Arc<Signature> {
        match target {
            Target::Builtin(entry) => match entry.signature.parameters.last() {
                Some(repeated) if arity > entry.signature.parameters.len() => {
                    let mut signature = Signature::clone(&entry.signature);
                    signature.parameters.resize(arity, repeated.clone());
                    Arc::new(signature)
                }
                _ => Arc::clone(&entry.signature),
            },
            Target::Routine(index) => Arc::clone(&self.functions[index].signature),
            Target::Host(index) => Arc::clone(&self.host_functions[index].1),
            Target::Constructor(kind) => {
                let occurrence = if kind.list {
                    Occurrence::Any
                } else {
                    Occurrence::Optional
                };
                Arc::new(Signature {
                    parameters: vec![SequenceType::atomic(
                        AtomicType::AnyAtomic,
                        Occurrence::Optional,
                    )],
                    result: SequenceType::atomic(kind.item, occurrence),
                })
            }
        }
    }

    /// Whether anything in it reads the clock or asks the host, so that runs may differ.
    pub fn is_volatile(&self) -> bool {
        let mut volatile = false;
        let bodies = self
            .functions
            .iter()
            .map(|routine| &routine.body)
            .chain(self.initializers())
            .chain([&self.main]);
        bodies.for_each(|body| {
            body.expr.walk(&mut |e| {
                volatile |= match e.op.target() {
                    Some(Target::Builtin(entry)) => VOLATILE
                        .iter()
                        .any(|start| entry.name.local().starts_with(start)),
                    target => matches!(target, Some(Target::Host(_))),
                }
            })
        });
        volatile
    }

    /// The initializers of the global variables and of the context item.
    pub fn initializers(&self) -> impl Iterator<Item = &Body> {
        self.globals
            .iter()
            .filter_map(|global| global.value.as_ref())
            .chain(&self.context_default)
    }
}
