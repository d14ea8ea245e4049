//! A compiled query.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Combine, Inputs, Needs, Options};
use crate::budget::Budget;
use crate::compile;
use crate::error::{Error, Result};
use crate::eval::{Run, Stop};
use crate::name::QName;
use crate::optimise::{Plan, optimise};
use crate::program::{Op, Program};
use crate::syntax::Grammar;
use crate::tree::NodeKind;
use crate::types::NodeTest;
use crate::value::{Item, Sequence};

/// A query that is ready to run, any number of times and on any threads at once.
#[derive(Clone, Debug)]
pub struct Query {
    program: Arc<Program>,
    /// The standard reading of a text that the paper's dialect reads otherwise.
    standard: Option<Arc<Program>>,
    plan: Arc<Plan>,
}

/// Whether the program starts with `RETURN /`, which is also a path from an element `RETURN`.
fn starts_with_bare_return(program: &Program) -> bool {
    let mut first = &program.main.expr;
    while let Some(operand) = first.args.first() {
        first = operand;
    }
    let (start, text) = program.sources.module(first.at);
    let after = text
        .get((first.at - start) as usize..)
        .and_then(|rest| rest.strip_prefix("RETURN"));
    matches!(first.op, Op::Step(_, NodeTest::Named(..)))
        && after.is_some_and(|after| {
            after.starts_with(char::is_whitespace) && after.trim_start().starts_with('/')
        })
}

/// Of the errors of the two readings, the one that tells more.
fn more_telling(standard: Error, paper: Error) -> Error {
    let parsed = |error: &Error| (error.code() != "XPST0003", error.position());
    if parsed(&paper) > parsed(&standard) {
        paper
    } else {
        standard
    }
}

/// Whether this is a document whose root is `<tupleset>`, and so has no child named `RETURN`.
fn is_tupleset(item: &Item) -> bool {
    let Item::Node(node) = item else { return false };
    let mut names = node
        .cursor()
        .children()
        .filter_map(|child| child.name().filter(|_| child.kind() == NodeKind::Element));
    node.kind() == NodeKind::Document
        && names.next().is_some_and(|name| name.is("", "tupleset"))
        && names.next().is_none()
}

impl Query {
    /// Parses and checks a query. Errors carry the W3C code, a line and a column.
    pub fn compile(text: &str, options: &Options) -> Result<Self> {
        let read = |grammar| compile::program(text, options, grammar);
        let dialect = options.dialect && text.contains(char::is_uppercase);
        let (mut program, mut standard) = match read(Grammar::Standard) {
            Ok(standard) if dialect && starts_with_bare_return(&standard) => {
                match read(Grammar::Paper) {
                    Ok(paper) => (paper, Some(standard)),
                    Err(_) => (standard, None),
                }
            }
            Ok(standard) => (standard, None),
            Err(error) if dialect && ["XPST0003", "XPST0017"].contains(&error.code()) => (
                read(Grammar::Paper).map_err(|paper| more_telling(error, paper))?,
                None,
            ),
            Err(error) => return Err(error),
        };
        let mut plan = Plan::default();
        if options.optimise {
            plan = optimise(&mut program);
            standard.as_mut().map(optimise);
        }
        Ok(Self {
            program: Arc::new(program),
            standard: standard.map(Arc::new),
            plan: Arc::new(plan),
        })
    }

    fn reading(&self, inputs: &Inputs) -> &Arc<Program> {
        match &self.standard {
            Some(standard) if !inputs.context.as_ref().is_some_and(is_tupleset) => standard,
            _ => &self.program,
        }
    }

    /// Computes the whole result.
    pub fn run(&self, inputs: &Inputs, budget: &Budget) -> Result<Sequence> {
        Run::new(inputs, budget).value(self.reading(inputs))
    }

    /// Passes on each item of the result as soon as it is known, until `receive` breaks.
    pub fn each(
        &self,
        inputs: &Inputs,
        budget: &Budget,
        mut receive: impl FnMut(Item) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut sink = |item| receive(item).continue_value().ok_or(Stop::Enough);
        Run::new(inputs, budget)
            .items(self.reading(inputs), &mut sink)
            .map(drop)
    }

    /// The tuples that the query needs, when its context is a tuple set and it has these variables.
    pub fn needs(&self, variables: &[(QName, Sequence)]) -> Needs {
        self.plan.needs(&self.program, variables)
    }

    /// How to combine its results over parts of a tuple set, if it can run on each part alone.
    /// Give every part the same variables and the same [`Inputs::now`].
    pub fn in_parts(&self) -> Option<Combine> {
        self.plan.combine
    }

    /// Whether it may read the clock or ask the host, so that the same inputs give another result.
    pub fn is_volatile(&self) -> bool {
        self.program.is_volatile()
    }

    /// The serialization parameters that the prolog declares.
    pub fn serialization(&self) -> &[(String, String)] {
        &self.program.serialization
    }
}
