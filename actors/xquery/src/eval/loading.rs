//! `fn:load-xquery-module`: compiles a library module during a run.

use std::sync::Arc;

use super::frame::Given;
use super::{Context, Focus, Frame};
use crate::atomic::Atomic;
use crate::compile;
use crate::error::{Error, Result, bail};
use crate::host::Options;
use crate::program::{FunctionRef, Program, Target};
use crate::syntax::Grammar;
use crate::value::{Item, Map, Sequence};

/// Bytes that a compiled module takes, roughly, for each byte of its text.
const BYTES_PER_CHARACTER: usize = 100;

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('&', "&amp;").replace('\'', "''"))
}

/// Compiles a query that does nothing but import the module.
fn importer(uri: &str, hints: &Sequence, options: &Options) -> Result<Program> {
    let hints: Vec<_> = hints
        .atomics()
        .filter_map(Atomic::as_str)
        .map(quoted)
        .collect();
    let at = if hints.is_empty() { "" } else { "at" };
    let text = format!("import module {} {at} {}; ()", quoted(uri), hints.join(","));
    let mut program = compile::program(&text, options, Grammar::Standard).map_err(|error| {
        let code = if error.code() == "XQST0059" {
            "FOQM0002"
        } else {
            "FOQM0003"
        };
        Error::new(code, format!("{uri}: {error}"))
    })?;
    if options.optimise {
        crate::optimise::optimise(&mut program);
    }
    Ok(program)
}

impl Context<'_> {
    pub(crate) fn load_module(&self, args: &[Sequence]) -> Result<Sequence> {
        let settings = args
            .get(1)
            .map(|settings| settings.one()?.map())
            .transpose()?;
        let setting = |name, wanted| match settings.and_then(|settings| settings.option(name)) {
            Some(value) => self.coerce(value.clone(), wanted),
            None => Ok(Sequence::EMPTY),
        };
        if args[0].str().is_empty() {
            bail!(FOQM0001, "a module's namespace cannot be empty");
        }
        if setting("xquery-version", "xs:decimal")?
            .atomic()
            .and_then(Atomic::to_f64)
            .is_some_and(|version| version > 3.1)
        {
            bail!(FOQM0006, "only XQuery up to 3.1 is supported");
        }
        setting("vendor-options", "map(xs:QName, item()*)")?;
        let variables = setting("variables", "map(xs:QName, item()*)")?;
        let variables = variables
            .iter()
            .flat_map(Item::map)
            .flat_map(Map::iter)
            .filter_map(|(name, value)| match name {
                Atomic::QName(name) => Some((name.clone(), value.clone())),
                _ => None,
            });
        let given = Given {
            context: setting("context-item", "item()?")?.first().cloned(),
            variables: variables.collect(),
        };
        let options = Options {
            base_uri: self.statics.base_uri.clone(),
            variables: Vec::new(),
            ..self.frame.unit.program.options.clone()
        };
        let program = Arc::new(importer(
            args[0].str(),
            &setting("location-hints", "xs:string*")?,
            &options,
        )?);
        self.budget.check()?;
        self.check_given(&program, &given)?;
        let memory = self
            .budget
            .hold(BYTES_PER_CHARACTER * program.sources.size())?;
        let unit = self.run().add_unit(&program, given, Some(memory));
        self.exports(&Frame::new(self.run(), &unit, 0))
    }

    /// Here a value must have its declared type as it is, without conversion.
    fn check_given(&self, program: &Program, given: &Given) -> Result<()> {
        for (name, value) in &given.variables {
            let declared = program
                .globals
                .iter()
                .find(|global| global.external && global.name == *name);
            if let Some(global) = declared
                && !global.declared.matches(value, self.budget)?
            {
                bail!(FOQM0005, "${name} must be {}", global.declared);
            }
        }
        for (wanted, item) in program
            .context_types
            .iter()
            .zip(given.context.iter().cycle())
        {
            if !wanted.matches(item, self.budget)? {
                bail!(FOQM0005, "the context item must be {wanted}");
            }
        }
        Ok(())
    }

    fn exports(&self, module: &Frame) -> Result<Sequence> {
        let (mut variables, mut functions, mut result) =
            (Map::default(), Map::default(), Map::default());
        for (name, arity, index) in &module.unit.program.imported {
            let key = Atomic::QName(name.clone());
            let Some(arity) = *arity else {
                // The caller may catch what goes wrong in another program's variables.
                let value = module
                    .global(*index)
                    .inspect_err(|_| self.run().failed.set(false))?;
                variables.insert(self.budget, key, value)?;
                continue;
            };
            let function = FunctionRef {
                name: Some(name.clone()),
                target: Target::Routine(*index),
                arity,
                statics: Arc::clone(self.statics),
            };
            let mut arities = functions
                .get(&key)
                .map(|known| known.one()?.map().cloned())
                .transpose()?
                .unwrap_or_default();
            arities.insert(
                self.budget,
                Atomic::integer(arity as i128),
                module.function_item(&function, &[], &Focus::ABSENT)?,
            )?;
            functions.insert(self.budget, key, arities.into())?;
        }
        result.insert(self.budget, Atomic::string("variables"), variables.into())?;
        result.insert(self.budget, Atomic::string("functions"), functions.into())?;
        Ok(result.into())
    }
}
