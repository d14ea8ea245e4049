//! Compiles FLWOR expressions and quantifiers.

use super::scope::Compiler;
use crate::collation::Collation;
use crate::error::{Result, bail};
use crate::program::{Clause, Expr, Offset, Op, Slot, SortKey, Target, Window};
use crate::syntax::ast::{self, Binding};

fn clause(at: Offset, clause: Clause, args: impl Into<Vec<Expr>>) -> Expr {
    Expr::new(at, Op::Clause(clause), args)
}

fn local(at: Offset, slot: Slot) -> Expr {
    Expr::new(at, Op::Local(slot), [])
}

impl Compiler<'_> {
    pub fn flwor(
        &mut self,
        at: Offset,
        clauses: &[ast::Clause],
        result: &ast::Expr,
    ) -> Result<Expr> {
        let first = self.variables.len();
        // Variables bound before the first loop are the same in every tuple, so need no sorting.
        let mut varying = first;
        let mut args = Vec::new();
        for written in clauses {
            match written {
                ast::Clause::For {
                    binding,
                    allow_empty,
                    position,
                    source,
                } => {
                    let source = self.expr(source)?;
                    let slot = self.bind(&binding.name)?;
                    let position = position.as_ref().map(|name| self.bind(name)).transpose()?;
                    if position.is_some() {
                        self.check_distinct(self.variables.len() - 2, "XQST0089")?;
                    }
                    args.push(clause(
                        source.at,
                        Clause::For {
                            slot,
                            position,
                            allow_empty: *allow_empty,
                        },
                        [source],
                    ));
                    args.extend(self.type_check(binding, slot)?);
                }
                ast::Clause::Let(binding, value) => {
                    let value = self.expr(value)?;
                    args.push(self.let_clause(binding, value)?);
                }
                ast::Clause::Where(test) => {
                    args.push(clause(test.at, Clause::Where, [self.expr(test)?]))
                }
                ast::Clause::Count(name) => {
                    args.push(clause(name.at, Clause::Count(self.bind(name)?), []))
                }
                ast::Clause::Window(window) => self.window(window, &mut args)?,
                ast::Clause::OrderBy(keys) => args.push(self.order_by(keys, varying)?),
                ast::Clause::GroupBy(keys) => self.group_by(keys, first, &mut args)?,
            }
            if !args.iter().any(|clause| clause.op.starts_loop()) {
                varying = self.variables.len();
            }
        }
        args.push(self.expr(result)?);
        Ok(Expr::new(at, Op::Flwor, args))
    }

    fn checked(&self, binding: &Binding, value: Expr) -> Result<Expr> {
        let Some(declared) = &binding.declared else {
            return Ok(value);
        };
        let check = Op::Check(Box::new(self.statics.sequence_type(declared)?), "XPTY0004");
        Ok(Expr::new(binding.name.at, check, [value]))
    }

    fn let_clause(&mut self, binding: &Binding, value: Expr) -> Result<Expr> {
        let value = self.checked(binding, value)?;
        Ok(clause(
            binding.name.at,
            Clause::Let(self.bind(&binding.name)?),
            [value],
        ))
    }

    /// A clause that checks the value in `slot`, if its binding declares a type.
    fn type_check(&mut self, binding: &Binding, slot: Slot) -> Result<Option<Expr>> {
        if binding.declared.is_none() {
            return Ok(None);
        }
        let check = self.checked(binding, local(binding.name.at, slot))?;
        Ok(Some(clause(
            check.at,
            Clause::Let(self.new_slot()),
            [check],
        )))
    }

    fn window(&mut self, window: &ast::Window, clauses: &mut Vec<Expr>) -> Result<()> {
        let first = self.variables.len();
        let mut args = vec![self.expr(&window.source)?];
        let mut edges = [[None; 4]; 2];
        for (edge, slots) in std::iter::once(&window.start)
            .chain(&window.end)
            .zip(&mut edges)
        {
            for (name, slot) in edge.variables.iter().zip(slots) {
                *slot = name.as_ref().map(|name| self.bind(name)).transpose()?;
                self.check_distinct(first, "XQST0103")?;
            }
            args.push(self.expr(&edge.when)?);
        }
        let slot = self.bind(&window.binding.name)?;
        self.check_distinct(first, "XQST0103")?;
        let [start, end] = edges;
        let compiled = Window {
            slot,
            sliding: window.sliding,
            only_end: window.only_end,
            start,
            end,
        };
        clauses.push(clause(
            window.binding.name.at,
            Clause::Window(Box::new(compiled)),
            args,
        ));
        clauses.extend(self.type_check(&window.binding, slot)?);
        Ok(())
    }

    fn collation(&self, uri: Option<&String>) -> Result<Collation> {
        match uri {
            Some(uri) => self
                .statics
                .collation_named(uri)
                .map_err(|error| error.with_code("XQST0076")),
            None => Ok(self.statics.collation.clone()),
        }
    }

    fn order_by(&mut self, keys: &[ast::OrderKey], varying: usize) -> Result<Expr> {
        let orders = keys.iter().map(|key| {
            let empty_greatest = key.empty_greatest.unwrap_or(self.statics.empty_greatest);
            Ok(SortKey {
                descending: key.descending,
                empty_greatest,
                collation: self.collation(key.collation.as_ref())?,
            })
        });
        let orders = orders.collect::<Result<_>>()?;
        let slots = self.variables[varying..]
            .iter()
            .map(|(_, slot)| *slot)
            .collect();
        let args = self.exprs(keys.iter().map(|key| &key.key))?;
        Ok(clause(args[0].at, Clause::OrderBy(orders, slots), args))
    }

    fn group_by(
        &mut self,
        keys: &[ast::GroupKey],
        first: usize,
        clauses: &mut Vec<Expr>,
    ) -> Result<()> {
        let at = keys[0].binding.name.at;
        for key in keys {
            if let Some(value) = &key.value {
                let value = self.expr(value)?;
                let atomized = self.atomized(value);
                clauses.push(self.let_clause(&key.binding, atomized)?);
            }
        }
        let (mut order, mut collations) = (Vec::new(), Vec::new());
        for key in keys {
            let name = self.statics.name(&key.binding.name, "")?;
            let Some(index) = self.variables[first..]
                .iter()
                .rposition(|(known, _)| *known == name)
            else {
                bail!(
                    XQST0094,
                    "${name} is not bound by this FLWOR expression, so it cannot group it"
                );
            };
            order.push(first + index);
            collations.push(self.collation(key.collation.as_ref())?);
        }
        let others: Vec<_> = (first..self.variables.len())
            .filter(|index| !order.contains(index))
            .collect();
        order.extend(others);
        let args: Vec<_> = order
            .iter()
            .map(|index| local(at, self.variables[*index].1))
            .collect();
        let slots: Vec<_> = order.iter().map(|_| self.new_slot()).collect();
        for (index, slot) in order.iter().zip(&slots) {
            self.variables[*index].1 = *slot;
        }
        clauses.push(clause(at, Clause::GroupBy(collations, slots), args));
        Ok(())
    }

    fn atomized(&self, value: Expr) -> Expr {
        let data = crate::name::QName::new(crate::name::ns::FN, "fn", "data");
        match crate::functions::find(&data, 1) {
            Some(entry) => Expr::new(
                value.at,
                Op::Call(Target::Builtin(entry), self.statics.clone()),
                [value],
            ),
            None => value,
        }
    }

    /// `some` asks whether a selection has an item; `every`, whether none fails the test.
    pub fn quantified(
        &mut self,
        at: Offset,
        every: bool,
        bindings: &[(Binding, ast::Expr)],
        test: &ast::Expr,
    ) -> Result<Expr> {
        let negated = |expr| {
            if every {
                Expr::new(at, Op::Not, [expr])
            } else {
                expr
            }
        };
        let mut levels = Vec::new();
        for (binding, source) in bindings {
            let source = self.expr(source)?;
            let slot = self.bind(&binding.name)?;
            levels.push((source, slot, self.type_check(binding, slot)?));
        }
        let mut found = negated(self.expr(test)?);
        for (source, slot, check) in levels.into_iter().rev() {
            if let Some(check) = check {
                found = Expr::new(at, Op::Flwor, [check, found]);
            }
            found = Expr::new(at, Op::Exists, [Expr::select(source, Some(slot), [found])]);
        }
        Ok(negated(found))
    }
}
