//! Evaluates the expressions that choose a branch: `if`, `switch`, `typeswitch` and `try`.

use super::{Focus, Frame};
use crate::atomic::{self, Atomic};
use crate::collation::Collation;
use crate::error::{Error, Result};
use crate::program::{ERROR_VARIABLES, Expr, Op, Slot};
use crate::types::{NodeTest, SequenceType};
use crate::value::Sequence;

fn error_values(error: &Error) -> [Sequence; ERROR_VARIABLES.len()] {
    let value = error
        .value()
        .and_then(|value| value.downcast_ref::<Sequence>());
    let (line, column) = error
        .position()
        .map(|(line, column)| (line as usize, column as usize))
        .unzip();
    let code = Atomic::QName(error.name().clone());
    [
        code.into(),
        error.message().into(),
        value.cloned().into(),
        Sequence::EMPTY,
        line.into(),
        column.into(),
        Sequence::EMPTY,
    ]
}

impl Frame<'_> {
    /// The operand that gives the value of a conditional expression.
    pub(super) fn branch<'e>(&self, e: &'e Expr, focus: &Focus) -> Result<&'e Expr> {
        let index = match &e.op {
            Op::Switch(counts, collation) => self.switch(counts, collation, &e.args, focus)?,
            Op::Typeswitch(cases) => self.typeswitch(cases, &e.args[0], focus)?,
            _ => 2 - usize::from(self.test(&e.args[0], focus)?),
        };
        Ok(&e.args[index])
    }

    #[inline(never)]
    fn switch(
        &self,
        counts: &[usize],
        collation: &Collation,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<usize> {
        let operand = self.atom(&args[0], focus)?;
        let mut first = 1;
        for count in counts {
            for case in &args[first..first + count] {
                self.budget
                    .scan(operand.as_ref().map_or(0, Atomic::heap_size))?;
                let equal = match (&operand, self.atom(case, focus)?) {
                    (Some(a), Some(b)) => atomic::deep_equal(a, &b, collation, self.timezone()),
                    (a, b) => a.is_none() && b.is_none(),
                };
                if equal {
                    return Ok(first + count);
                }
            }
            first += count + 1;
        }
        Ok(first)
    }

    #[inline(never)]
    fn typeswitch(
        &self,
        cases: &[(Slot, Vec<SequenceType>)],
        operand: &Expr,
        focus: &Focus,
    ) -> Result<usize> {
        let value = self.eval(operand, focus)?;
        let mut chosen = cases.len() - 1;
        let types = cases
            .iter()
            .enumerate()
            .flat_map(|(index, (_, types))| types.iter().map(move |kind| (index, kind)));
        for (index, kind) in types {
            if kind.matches(&value, self.budget)? {
                chosen = index;
                break;
            }
        }
        self.bind(cases[chosen].0, value)?;
        Ok(chosen + 1)
    }

    #[inline(never)]
    pub(super) fn try_catch(
        &self,
        catches: &[(Slot, Vec<NodeTest>)],
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let error = match self.eval(&args[0], focus) {
            Err(error) if error.spent().is_none() && !self.run.failed.get() => error,
            result => return result,
        };
        // Finding the error's line read the query up to there.
        self.budget.scan(args[0].at as usize)?;
        let mut handlers = catches.iter().zip(&args[1..]);
        let caught = handlers
            .find(|((_, tests), _)| tests.iter().any(|test| test.matches_name(error.name())));
        let Some(((first, _), handler)) = caught else {
            return Err(error);
        };
        (*first..)
            .zip(error_values(&error))
            .try_for_each(|(slot, value)| self.bind(slot, value))?;
        self.eval(handler, focus)
    }
}
