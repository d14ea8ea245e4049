//! Compiles functions, references to them, and calls.

use std::sync::Arc;

use super::scope::{Compiler, MAX_ARITY};
use crate::error::{Error, Result, bail, err};
use crate::functions;
use crate::name::QName;
use crate::program::{Expr, FunctionRef, Offset, Op, Routine, Target};
use crate::syntax::ast::{self, Name};

impl Compiler<'_> {
    fn target(&mut self, written: &Name, arity: usize) -> Result<(QName, Target)> {
        let name = self
            .statics
            .name(written, &self.statics.function_namespace)?;
        let declared = self.visible.functions.get(&(name.clone(), arity)).copied();
        let target = declared.or_else(|| self.program.standard(&name, arity));
        let target = target.ok_or_else(|| self.unknown_function(written, &name, arity))?;
        self.reads_size |= matches!(target, Target::Builtin(_))
            && ["last", "function-lookup"].contains(&name.local());
        Ok((name, target))
    }

    fn unknown_function(&self, written: &Name, name: &QName, arity: usize) -> Error {
        let declared = self
            .visible
            .functions
            .keys()
            .filter(|(known, _)| known == name)
            .map(|(_, arity)| *arity);
        let standard = functions::named(name)
            .iter()
            .map(|entry| entry.signature.parameters.len());
        let mut arities: Vec<_> = declared
            .chain(standard)
            .filter(|known| *known != arity)
            .collect();
        arities.sort_unstable();
        let arities: Vec<_> = arities.iter().map(ToString::to_string).collect();
        match arities.join(" or ").as_str() {
            "" => err!(XPST0017, "there is no function {written}()"),
            "1" => err!(XPST0017, "{written}() takes 1 argument, not {arity}"),
            counts => err!(
                XPST0017,
                "{written}() takes {counts} arguments, not {arity}"
            ),
        }
    }

    fn reference(&self, name: Option<QName>, target: Target, arity: usize) -> Op {
        Op::Function(Box::new(FunctionRef {
            name,
            target,
            arity,
            statics: Arc::clone(&self.statics),
        }))
    }

    pub fn function_ref(&mut self, written: &Name, arity: &str) -> Result<Op> {
        let Some(arity) = arity.parse().ok().filter(|arity| *arity <= MAX_ARITY) else {
            bail!(FOAR0002, "a function takes at most {MAX_ARITY} arguments");
        };
        let (name, target) = self.target(written, arity)?;
        Ok(self.reference(Some(name), target, arity))
    }

    pub fn call(
        &mut self,
        at: Offset,
        written: &Name,
        arguments: &[Option<ast::Expr>],
    ) -> Result<Expr> {
        let (name, target) = self.target(written, arguments.len())?;
        if arguments.iter().any(Option::is_none) {
            let function = Expr::new(at, self.reference(Some(name), target, arguments.len()), []);
            return self.dynamic_call(at, function, arguments);
        }
        let arguments = self.exprs(arguments.iter().flatten())?;
        Ok(Expr::new(
            at,
            Op::Call(target, Arc::clone(&self.statics)),
            arguments,
        ))
    }

    pub fn dynamic_call(
        &mut self,
        at: Offset,
        function: Expr,
        arguments: &[Option<ast::Expr>],
    ) -> Result<Expr> {
        let mut args = self.exprs(arguments.iter().flatten())?;
        let op = match args.len() == arguments.len() {
            true => Op::DynamicCall,
            false => Op::Partial(arguments.iter().map(Option::is_some).collect()),
        };
        args.insert(0, function);
        Ok(Expr::new(at, op, args))
    }

    pub fn declared_function(&mut self, index: usize, function: &ast::Function) -> Result<()> {
        let Some(body) = &function.body else {
            bail!(
                XPST0017,
                "no implementation is known for this external function"
            );
        };
        self.program.functions[index].body = self.body(&function.parameters, body)?.0;
        Ok(())
    }

    pub fn inline_function(&mut self, at: Offset, function: &ast::Function) -> Result<Expr> {
        if !self.statics.visibility(&function.annotations)?.is_empty() {
            bail!(XQST0125, "an inline function cannot be %public or %private");
        }
        let signature = self.statics.signature(function)?;
        let Some(body) = &function.body else {
            bail!(XPST0003, "an inline function needs a body")
        };
        let (body, captures) = self.body(&function.parameters, body)?;
        let (outer, captures): (Vec<_>, Vec<_>) = captures.into_iter().unzip();
        let target = Target::Routine(self.program.functions.len());
        self.program.functions.push(Routine {
            name: None,
            signature,
            body,
            captures,
        });
        let captured: Vec<_> = outer
            .into_iter()
            .map(|slot| Expr::new(at, Op::Local(slot), []))
            .collect();
        Ok(Expr::new(
            at,
            self.reference(None, target, function.parameters.len()),
            captured,
        ))
    }
}
