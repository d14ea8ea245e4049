//! Compiles operators, paths and conditions.

use std::sync::Arc;

use super::scope::Compiler;
use crate::atomic::{Atomic, AtomicType};
use crate::error::{Result, bail};
use crate::name::{QName, ns};
use crate::program::{Cast, Comparison, ERROR_VARIABLES, Expr, Offset, Op};
use crate::stack;
use crate::syntax::ast::{self, Kind, Operator};
use crate::tree::{Axis, NodeKind};

/// A numeric literal. One that is too large is a dynamic error, which a query can catch.
fn number(text: &str, kind: AtomicType) -> Op {
    match Atomic::untyped(text).cast(kind) {
        Ok(value) => Op::Literal(value.into()),
        Err(error) => Op::Raise(error.with_code("FOAR0002")),
    }
}

impl Compiler<'_> {
    pub fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        stack::with_room(|| self.compound(expr.at, &expr.kind))
            .map_err(|error| self.program.sources.locate(error, expr.at))
    }

    pub fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    /// Compiles the expressions that bind variables or change the focus, and passes on the rest.
    fn compound(&mut self, at: Offset, kind: &Kind) -> Result<Expr> {
        match kind {
            Kind::Path(steps) => self.chain(steps, |sized| Op::Path {
                sized,
                ordered: false,
            }),
            Kind::SimpleMap(steps) => self.chain(steps, |sized| Op::SimpleMap { sized }),
            Kind::Step(axis, test, predicates) => self.step(at, *axis, test, predicates),
            Kind::Filter(base, predicate) => {
                let base = self.expr(base)?;
                self.focused(base, predicate, |sized| Op::Filter { sized })
            }
            Kind::Call(name, arguments) => self.call(at, name, arguments),
            Kind::DynamicCall(function, arguments) => {
                let function = self.expr(function)?;
                self.dynamic_call(at, function, arguments)
            }
            Kind::InlineFunction(function) => self.inline_function(at, function),
            Kind::Flwor(clauses, result) => self.scoped(|c| c.flwor(at, clauses, result)),
            Kind::Quantified {
                every,
                bindings,
                test,
            } => self.scoped(|c| c.quantified(at, *every, bindings, test)),
            Kind::Typeswitch(operand, cases) => self.typeswitch(at, operand, cases),
            Kind::Try(body, catches) => self.try_catch(at, body, catches),
            Kind::DirectElement(element) => self.direct_element(at, element),
            Kind::Construct(kind, name, content) => {
                self.computed(at, *kind, name.as_ref(), content)
            }
            _ => {
                let (op, operands) = self.operation(kind)?;
                Ok(Expr::new(at, op, self.exprs(operands)?))
            }
        }
    }

    /// The operation and operands of an expression whose operands share its scope and focus.
    fn operation<'e>(&mut self, kind: &'e Kind) -> Result<(Op, Vec<&'e ast::Expr>)> {
        let statics = Arc::clone(&self.statics);
        Ok(match kind {
            Kind::String(text) => (Op::Literal(text.as_str().into()), vec![]),
            Kind::Integer(text) => (number(text, AtomicType::Integer), vec![]),
            Kind::Decimal(text) => (number(text, AtomicType::Decimal), vec![]),
            Kind::Double(text) => (number(text, AtomicType::Double), vec![]),
            Kind::Variable(name) => (self.variable(name)?, vec![]),
            Kind::ContextItem => (Op::ContextItem, vec![]),
            Kind::Root => (Op::Root, vec![]),
            Kind::FunctionRef(name, arity) => (self.function_ref(name, arity)?, vec![]),
            Kind::Sequence(items) => (Op::Sequence, items.iter().collect()),
            Kind::Chain(first, rest) => (
                self.operator(rest),
                std::iter::once(first)
                    .chain(rest.iter().map(|(_, operand)| operand))
                    .collect(),
            ),
            Kind::Unary { negate, operand } => (Op::Unary { negate: *negate }, vec![operand]),
            Kind::InstanceOf(operand, kind) => (
                Op::InstanceOf(statics.sequence_type(kind)?.into()),
                vec![operand],
            ),
            Kind::Treat(operand, kind) => (
                Op::Check(statics.sequence_type(kind)?.into(), "XPDY0050"),
                vec![operand],
            ),
            Kind::Cast {
                operand,
                target,
                optional,
                test_only,
            } => {
                let cast = Cast {
                    target: statics.cast_target(target)?,
                    optional: *optional,
                    test_only: *test_only,
                    statics,
                };
                (Op::Cast(Box::new(cast)), vec![operand])
            }
            Kind::Lookup(base, key) => (Op::Lookup, std::iter::once(base).chain(key).collect()),
            Kind::If(test, then, otherwise) => (Op::If, vec![test, then, otherwise]),
            Kind::Switch(operand, cases, default) => {
                let counts = cases.iter().map(|(values, _)| values.len()).collect();
                let cases = cases
                    .iter()
                    .flat_map(|(values, result)| values.iter().chain([result]));
                let operands = std::iter::once(operand)
                    .chain(cases)
                    .chain([default])
                    .collect();
                (
                    Op::Switch(counts, Box::new(statics.collation.clone())),
                    operands,
                )
            }
            Kind::Map(entries) => (
                Op::Map,
                entries
                    .iter()
                    .flat_map(|(key, value)| [key, value])
                    .collect(),
            ),
            Kind::SquareArray(members) => (Op::SquareArray, members.iter().collect()),
            Kind::CurlyArray(members) => (Op::CurlyArray, vec![members]),
            Kind::StringTemplate(parts) => (Op::Template, parts.iter().collect()),
            Kind::Extension(pragmas, body) => {
                pragmas
                    .iter()
                    .try_for_each(|pragma| statics.name(pragma, "").map(drop))?;
                let Some(body) = body else {
                    bail!(XQST0079, "no pragma is known, and the braces are empty")
                };
                (Op::Sequence, vec![body])
            }
            _ => bail!(
                XQST0075,
                "`validate` needs schemas, which are not supported"
            ),
        })
    }

    /// The operation for a run of operators of one precedence.
    fn operator(&self, run: &[(Operator, ast::Expr)]) -> Op {
        let compare = |op, general| {
            Op::Compare(Box::new(Comparison {
                op,
                general,
                statics: Arc::clone(&self.statics),
                hashed: None,
            }))
        };
        let (mut arithmetic, mut sets) = (Vec::new(), Vec::new());
        for (operator, _) in run {
            match *operator {
                Operator::Or => return Op::Or,
                Operator::And => return Op::And,
                Operator::General(op) => return compare(op, true),
                Operator::Value(op) => return compare(op, false),
                Operator::Node(order) => return Op::NodeOrder(order),
                Operator::Concat => return Op::Concat,
                Operator::Range => return Op::Range,
                Operator::Arithmetic(op) => arithmetic.push(op),
                Operator::Set(op) => sets.push(op),
            }
        }
        if sets.is_empty() {
            Op::Arithmetic(arithmetic)
        } else {
            Op::Set(sets)
        }
    }

    /// Joins `left` with an expression that has each of its items as the focus.
    fn focused(&mut self, left: Expr, right: &ast::Expr, op: fn(bool) -> Op) -> Result<Expr> {
        let outer = std::mem::take(&mut self.reads_size);
        let right = self.expr(right)?;
        let sized = std::mem::replace(&mut self.reads_size, outer);
        Ok(Expr::new(right.at, op(sized), [left, right]))
    }

    fn chain(&mut self, steps: &[ast::Expr], op: fn(bool) -> Op) -> Result<Expr> {
        let first = self.expr(&steps[0])?;
        steps[1..]
            .iter()
            .try_fold(first, |left, step| self.focused(left, step, op))
    }

    fn step(
        &mut self,
        at: Offset,
        axis: Axis,
        test: &ast::NodeTest,
        predicates: &[ast::Expr],
    ) -> Result<Expr> {
        let principal = if axis == Axis::Attribute {
            NodeKind::Attribute
        } else {
            NodeKind::Element
        };
        let test = match test {
            ast::NodeTest::Name(test) => self.statics.name_test(test, principal)?,
            ast::NodeTest::Kind(test) => self.statics.kind_test(test)?,
        };
        let mut step = Expr::new(at, Op::Step(axis, test), []);
        for predicate in predicates {
            step = self.focused(step, predicate, |sized| Op::Filter { sized })?;
        }
        let backwards = axis.is_reverse() && axis != Axis::Parent;
        Ok(if backwards {
            Expr::new(at, Op::Reversed, [step])
        } else {
            step
        })
    }

    fn typeswitch(
        &mut self,
        at: Offset,
        operand: &ast::Expr,
        cases: &[ast::TypeCase],
    ) -> Result<Expr> {
        let (mut args, mut tests) = (vec![self.expr(operand)?], Vec::new());
        for case in cases {
            self.scoped(|c| {
                let slot = match &case.variable {
                    Some(name) => c.bind(name)?,
                    None => c.new_slot(),
                };
                tests.push((slot, c.statics.sequence_types(&case.types)?));
                args.push(c.expr(&case.body)?);
                Ok(())
            })?;
        }
        Ok(Expr::new(at, Op::Typeswitch(tests), args))
    }

    fn try_catch(
        &mut self,
        at: Offset,
        body: &ast::Expr,
        catches: &[(Vec<ast::NameTest>, ast::Expr)],
    ) -> Result<Expr> {
        let (mut args, mut handlers) = (vec![self.expr(body)?], Vec::new());
        for (tests, handler) in catches {
            self.scoped(|c| {
                let slots = ERROR_VARIABLES
                    .iter()
                    .map(|local| c.bind_resolved(QName::new(ns::ERR, "err", local)));
                let slots = slots.collect::<Result<Vec<_>>>()?;
                let tests = tests
                    .iter()
                    .map(|test| c.statics.name_test(test, NodeKind::Element));
                handlers.push((slots[0], tests.collect::<Result<_>>()?));
                args.push(c.expr(handler)?);
                Ok(())
            })?;
        }
        Ok(Expr::new(at, Op::Try(handlers), args))
    }
}
