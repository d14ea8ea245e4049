//! What a built-in function sees of the query that calls it.

use std::sync::Arc;
use std::time::SystemTime;

use super::{Focus, Frame, Run};
use crate::atomic::Timezone;
use crate::budget::Budget;
use crate::collation::Collation;
use crate::compile::Statics;
use crate::error::Result;
use crate::host::Host;
use crate::name::QName;
use crate::program::FunctionRef;
use crate::syntax;
use crate::value::{Item, Sequence};

pub struct Context<'a> {
    pub(crate) budget: &'a Budget,
    pub(crate) statics: &'a Arc<Statics>,
    pub(super) frame: &'a Frame<'a>,
    pub(super) focus: &'a Focus<'a>,
}

impl<'a> Context<'a> {
    /// The context item.
    pub fn item(&self) -> Result<&'a Item> {
        self.focus.item()
    }

    pub fn position(&self) -> Result<usize> {
        self.item().map(|_| self.focus.position)
    }

    pub fn size(&self) -> Result<usize> {
        self.item().map(|_| self.focus.size)
    }

    pub fn timezone(&self) -> Timezone {
        self.frame.timezone()
    }

    pub fn now(&self) -> SystemTime {
        self.run().inputs.now
    }

    pub fn host(&self) -> &'a dyn Host {
        self.run().inputs.host
    }

    pub(crate) fn run(&self) -> &'a Run<'a> {
        self.frame.run
    }

    /// Calls a function, a map or an array.
    pub fn call(&self, function: &Item, arguments: Vec<Sequence>) -> Result<Sequence> {
        self.frame.call(function, arguments)
    }

    /// The collation that an optional argument names, or else the default.
    pub fn collation(&self, argument: Option<&Sequence>) -> Result<Collation> {
        match argument.filter(|uri| !uri.is_empty()) {
            Some(uri) => self.statics.collation_named(uri.str()),
            None => Ok(self.statics.collation.clone()),
        }
    }

    /// Converts the value of an option as if it were an argument of the type `wanted`.
    pub fn coerce(&self, value: Sequence, wanted: &str) -> Result<Sequence> {
        let wanted = Statics::predeclared().sequence_type(&syntax::parse_type(wanted)?)?;
        self.frame
            .coerce(value, &wanted, &|| "the option".to_owned())
    }

    /// The function with this name and arity, if there is one.
    pub fn function(&self, name: &QName, arity: usize) -> Result<Sequence> {
        let program = &self.frame.unit.program;
        let declared = program.names.get(&(name.clone(), arity)).copied();
        let Some(target) = declared.or_else(|| program.standard(name, arity)) else {
            return Ok(Sequence::EMPTY);
        };
        let function = FunctionRef {
            name: Some(name.clone()),
            target,
            arity,
            statics: Arc::clone(self.statics),
        };
        self.frame.function_item(&function, &[], self.focus)
    }
}
