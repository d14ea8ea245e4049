//! A function as a value.

use std::fmt;
use std::sync::Arc;

use super::{Item, Sequence};
use crate::budget::{Budget, Held};
use crate::compile::Statics;
use crate::error::Result;
use crate::eval::Context;
use crate::name::QName;
use crate::program::{Program, Target};
use crate::stack::Deep;
use crate::types::Signature;

#[derive(Clone)]
pub struct Function(Arc<Parts>);

struct Parts {
    name: Option<QName>,
    signature: Arc<Signature>,
    callable: Deep<Option<Callable>>,
    _memory: Held,
}

type Native = dyn Fn(&Context, &[Sequence]) -> Result<Sequence> + Send + Sync;

/// What calling a function does.
pub(crate) enum Callable {
    Named(Named),
    /// Another function with some arguments given.
    Partial(Item, Vec<Option<Sequence>>),
    /// Another function seen through this one's signature.
    Coerced(Item),
    Native(Box<Native>),
}

/// A function that a program defines or names, with what it saw where it was named.
pub(crate) struct Named {
    pub program: Arc<Program>,
    pub target: Target,
    pub statics: Arc<Statics>,
    pub captured: Vec<Sequence>,
    /// The context item, its position and the size.
    pub focus: (Option<Item>, usize, usize),
}

impl Function {
    pub(crate) fn new(
        budget: &Budget,
        name: Option<QName>,
        signature: Arc<Signature>,
        callable: Callable,
    ) -> Result<Self> {
        let kept: usize = match &callable {
            Callable::Named(named) => named.captured.iter().map(Sequence::footprint).sum(),
            Callable::Partial(_, given) => given.iter().flatten().map(Sequence::footprint).sum(),
            Callable::Coerced(_) | Callable::Native(_) => 0,
        };
        let types = size_of_val(signature.parameters.as_slice());
        let memory = budget.hold(size_of::<Parts>() + kept + types)?;
        Ok(Self(Arc::new(Parts {
            name,
            signature,
            callable: Deep(Some(callable)),
            _memory: memory,
        })))
    }

    /// An anonymous function written in Rust. `signature` is like `f(item()*) as item()*`.
    pub fn native(
        budget: &Budget,
        signature: &str,
        body: impl Fn(&Context, &[Sequence]) -> Result<Sequence> + Send + Sync + 'static,
    ) -> Result<Self> {
        let (_, signature) = crate::compile::signature(signature, &Statics::predeclared())?;
        Self::new(
            budget,
            None,
            Arc::new(signature),
            Callable::Native(Box::new(body)),
        )
    }

    pub fn name(&self) -> Option<&QName> {
        self.0.name.as_ref()
    }

    pub fn signature(&self) -> &Arc<Signature> {
        &self.0.signature
    }

    pub fn arity(&self) -> usize {
        self.0.signature.parameters.len()
    }

    /// Absent only while the function is being dropped.
    pub(crate) fn callable(&self) -> Option<&Callable> {
        self.0.callable.0.as_ref()
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "{name}#{}", self.arity()),
            None => write!(f, "(anonymous-function)#{}", self.arity()),
        }
    }
}
