//! Tracks what is in scope while a module's bodies are compiled, and gives variables their slots.

use std::collections::HashMap;
use std::sync::Arc;

use super::Statics;
use crate::error::{Result, bail};
use crate::name::QName;
use crate::program::{Body, Op, Program, Slot, Target};
use crate::syntax::ast::{self, Name};

/// The most parameters of one function, and so the highest arity in `name#arity`.
pub const MAX_ARITY: usize = 1 << 20;

/// The most variables in scope at once. They are searched in a row.
const MAX_VARIABLES: usize = 2000;

/// The declared functions and global variables that a module sees.
#[derive(Clone, Default)]
pub struct Visible {
    pub functions: HashMap<(QName, usize), Target>,
    pub variables: HashMap<QName, usize>,
}

impl Visible {
    pub fn extend(&mut self, other: Self) {
        self.functions.extend(other.functions);
        self.variables.extend(other.variables);
    }
}

/// The slots of one function body.
#[derive(Default)]
struct Frame {
    /// How many of the variables in scope belong to the frames around this one.
    outer: usize,
    slots: usize,
    /// For each captured variable, its slot in the frame around this one and its slot here.
    captures: Vec<(Slot, Slot)>,
}

pub struct Compiler<'a> {
    pub program: &'a mut Program,
    pub visible: &'a Visible,
    pub statics: Arc<Statics>,
    /// The global variable whose initializer this is, and which it cannot see.
    pub initializing: Option<usize>,
    /// Whether anything since the last change of focus may read `last()`.
    pub reads_size: bool,
    pub variables: Vec<(QName, Slot)>,
    frames: Vec<Frame>,
}

impl<'a> Compiler<'a> {
    pub fn new(program: &'a mut Program, visible: &'a Visible, statics: Arc<Statics>) -> Self {
        let (variables, frames) = (Vec::new(), Vec::new());
        Self {
            program,
            visible,
            statics,
            initializing: None,
            reads_size: false,
            variables,
            frames,
        }
    }

    /// Compiles a body in a frame of its own. Also gives the variables that it captures.
    pub fn body(
        &mut self,
        parameters: &[ast::Binding],
        expr: &ast::Expr,
    ) -> Result<(Body, Vec<(Slot, Slot)>)> {
        let outer = self.variables.len();
        self.frames.push(Frame {
            outer,
            ..Frame::default()
        });
        for parameter in parameters {
            self.bind(&parameter.name)?;
            self.check_distinct(outer, "XQST0039")?;
        }
        let expr = self.expr(expr)?;
        self.variables.truncate(outer);
        let Frame {
            slots, captures, ..
        } = self.frames.pop().unwrap_or_default();
        Ok((Body { expr, slots }, captures))
    }

    /// Runs `compile`, and takes the variables that it binds out of scope again.
    pub fn scoped<T>(&mut self, compile: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = self.variables.len();
        let compiled = compile(self);
        self.variables.truncate(outer);
        compiled
    }

    pub fn new_slot(&mut self) -> Slot {
        self.frames.last_mut().map_or(0, Frame::new_slot)
    }

    pub fn bind(&mut self, name: &Name) -> Result<Slot> {
        self.bind_resolved(self.statics.name(name, "")?)
    }

    pub fn bind_resolved(&mut self, name: QName) -> Result<Slot> {
        if self.variables.len() >= MAX_VARIABLES {
            bail!(XPDY0130, "more than {MAX_VARIABLES} variables are in scope");
        }
        let slot = self.new_slot();
        self.variables.push((name, slot));
        Ok(slot)
    }

    /// Checks that the newest variable differs from the others bound since `first`.
    pub fn check_distinct(&self, first: usize, code: &str) -> Result<()> {
        match &self.variables[first..] {
            [earlier @ .., (name, _)] if earlier.iter().any(|(other, _)| other == name) => Err(
                crate::error::Error::new(code, format!("${name} is bound twice")),
            ),
            _ => Ok(()),
        }
    }

    pub fn variable(&mut self, written: &Name) -> Result<Op> {
        let name = self.statics.name(written, "")?;
        if let Some(index) = self.variables.iter().rposition(|(known, _)| *known == name) {
            let inner = self.frames.iter_mut().filter(|frame| frame.outer > index);
            return Ok(Op::Local(
                inner.fold(self.variables[index].1, |slot, frame| frame.capture(slot)),
            ));
        }
        match self.visible.variables.get(&name) {
            Some(index) if self.initializing != Some(*index) => Ok(Op::Global(*index)),
            _ => bail!(XPST0008, "the variable ${written} is not declared"),
        }
    }
}

impl Frame {
    fn new_slot(&mut self) -> Slot {
        self.slots += 1;
        self.slots - 1
    }

    fn capture(&mut self, outer: Slot) -> Slot {
        if let Some((_, inner)) = self.captures.iter().find(|(known, _)| *known == outer) {
            return *inner;
        }
        let inner = self.new_slot();
        self.captures.push((outer, inner));
        inner
    }
}
