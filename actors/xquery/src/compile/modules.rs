//! Loads a query with the modules it imports, and links their functions and variables.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::scope::{Compiler, Visible};
use super::types::RESERVED;
use super::{Statics, settings};
use crate::error::{Error, Result, bail, err};
use crate::host::{ModuleText, Options};
use crate::name::QName;
use crate::program::{Body, Global, Program, Routine, Target};
use crate::syntax::ast::{self, Declaration, Offset};
use crate::syntax::{self, Grammar};
use crate::types::SequenceType;

struct Module {
    syntax: ast::Module,
    statics: Arc<Statics>,
}

/// What one declaration added to the program.
#[derive(Clone)]
struct Definition {
    name: QName,
    /// A variable has no arity.
    arity: Option<usize>,
    index: usize,
    private: bool,
    at: Offset,
}

/// Compiles a main module.
pub fn program(text: &str, options: &Options, grammar: Grammar) -> Result<Program> {
    let mut program = Program {
        options: options.clone(),
        ..Program::default()
    };
    let initial = settings::initial(options)?;
    let modules = load(&mut program, text, options, &initial, grammar)?;
    let definitions: Vec<_> = modules
        .iter()
        .map(|module| declare(&mut program, module))
        .collect::<Result<_>>()?;
    let provided = provide(&mut program, options, &initial)?;
    let mut exports: HashMap<&str, Vec<&Definition>> = HashMap::new();
    for (module, own) in modules.iter().zip(&definitions) {
        exports.entry(module.namespace()).or_default().extend(own);
    }
    for (module, own) in modules.iter().zip(&definitions) {
        let imports = module
            .imports()
            .filter_map(|(_, uri, _)| exports.get(uri))
            .flatten();
        let foreign = |definition: &&&Definition| {
            !definition.private && !own.iter().any(|own| own.at == definition.at)
        };
        if module.syntax.target.is_none() {
            program.imported = imports
                .clone()
                .filter(foreign)
                .map(|found| (found.name.clone(), found.arity, found.index))
                .collect();
        }
        let mut visible = provided.clone();
        visible.extend(link(&program, imports.filter(foreign).copied().chain(own))?);
        let mut compiler = Compiler::new(&mut program, &visible, Arc::clone(&module.statics));
        define(&mut compiler, &module.syntax, own)?;
    }
    Ok(program)
}

impl Module {
    fn namespace(&self) -> &str {
        self.syntax.target.as_ref().map_or("", |(_, uri)| uri)
    }

    fn imports(&self) -> impl Iterator<Item = (Offset, &str, &[String])> + Clone {
        self.syntax
            .declarations
            .iter()
            .filter_map(|(at, declaration)| match declaration {
                Declaration::ImportModule { uri, locations, .. } => {
                    Some((*at, &uri[..], &locations[..]))
                }
                _ => None,
            })
    }

    /// The text of each module that this one imports, unless the same was `asked` before.
    fn fetch(
        &self,
        program: &Program,
        options: &Options,
        asked: &mut HashSet<(String, Vec<String>)>,
    ) -> Result<Vec<(String, ModuleText)>> {
        let (mut texts, mut imported) = (Vec::new(), HashSet::new());
        for (at, uri, locations) in self.imports() {
            let located = |error| program.sources.locate(error, at);
            if !imported.insert(uri) {
                return Err(located(err!(XQST0047, "{uri} is imported twice")));
            }

            let locations: Vec<_> = locations
                .iter()
                .filter_map(|hint| self.statics.resolve(hint))
                .collect();
            if !asked.insert((uri.to_owned(), locations.clone())) {
                continue;
            }
            let found = options
                .modules
                .as_ref()
                .map(|modules| modules.load(uri, &locations));
            match found.transpose().map_err(located)? {
                Some(found) if !found.is_empty() => {
                    texts.extend(found.into_iter().map(|text| (uri.to_owned(), text)))
                }
                _ => return Err(located(err!(XQST0059, "no module is known for {uri}"))),
            }
        }
        Ok(texts)
    }
}

/// Parses the main module, which comes first, and all that it imports.
fn load(
    program: &mut Program,
    text: &str,
    options: &Options,
    initial: &Statics,
    grammar: Grammar,
) -> Result<Vec<Module>> {
    let parse = |program: &mut Program, text: &str, statics: Statics, grammar| -> Result<Module> {
        let start = program.sources.add(text)?;
        let syntax = syntax::parse_module(&program.sources, start, grammar)?;
        let statics = settings::of_module(&syntax, statics, &program.sources);
        let statics = Arc::new(statics.map_err(|error| program.sources.locate(error, start))?);
        Ok(Module { syntax, statics })
    };
    let mut modules = vec![parse(program, text, initial.clone(), grammar)?];
    if modules[0].syntax.target.is_some() {
        return Err(err!(
            XPST0003,
            "a library module cannot be run; it has no query body"
        )
        .at(1, 1));
    }
    let (mut next, mut asked, mut loaded) = (0, HashSet::new(), HashSet::new());
    while let Some(importer) = modules.get(next) {
        for (uri, ModuleText { text, base_uri }) in importer.fetch(program, options, &mut asked)? {
            if !loaded.insert(text.clone()) {
                continue;
            }
            let module = parse(
                program,
                &text,
                Statics {
                    base_uri,
                    ..initial.clone()
                },
                Grammar::Standard,
            )?;
            if module.namespace() != uri {
                bail!(
                    XQST0059,
                    "what was found for {uri} is not a library module of that namespace"
                );
            }
            modules.push(module);
        }
        next += 1;
    }
    Ok(modules)
}

/// Adds the functions and variables that the host offers. A module's own hide them.
fn provide(program: &mut Program, options: &Options, statics: &Statics) -> Result<Visible> {
    let mut visible = Visible::default();
    for text in &options.functions {
        let (name, signature) = super::signature(text, statics)?;
        let (key, target) = (
            (name.clone(), signature.parameters.len()),
            Target::Host(program.host_functions.len()),
        );
        program.host_functions.push((name, Arc::new(signature)));
        program.names.entry(key.clone()).or_insert(target);
        visible.functions.insert(key, target);
    }
    for name in &options.variables {
        visible
            .variables
            .insert(name.clone(), program.globals.len());
        program.globals.push(Global {
            name: name.clone(),
            declared: SequenceType::ANY,
            external: true,
            value: None,
        });
    }
    Ok(visible)
}

/// Gives each function and variable of a module its place, so that any body can refer to it.
fn declare(program: &mut Program, module: &Module) -> Result<Vec<Definition>> {
    let mut definitions = Vec::new();
    for (at, declaration) in &module.syntax.declarations {
        let definition = declare_one(program, module, declaration, *at);
        definitions.extend(definition.map_err(|error| program.sources.locate(error, *at))?);
    }
    Ok(definitions)
}

fn declare_one(
    program: &mut Program,
    module: &Module,
    declaration: &Declaration,
    at: Offset,
) -> Result<Option<Definition>> {
    let statics = &module.statics;
    let private = |annotations, repeated| match statics.visibility(annotations)?[..] {
        [] => Ok(false),
        [private] => Ok(private),
        _ => Err(Error::new(
            repeated,
            "%public or %private is given more than once",
        )),
    };
    let definition = match declaration {
        Declaration::Variable {
            annotations,
            binding,
            value,
        } => {
            let (name, index) = (statics.name(&binding.name, "")?, program.globals.len());
            let declared = statics.declared_type(binding.declared.as_ref())?;
            program.globals.push(Global {
                name: name.clone(),
                declared,
                external: value.external,
                value: None,
            });
            Definition {
                name,
                arity: None,
                index,
                private: private(annotations, "XQST0116")?,
                at,
            }
        }
        Declaration::Function(name, function) => {
            let (name, index) = (function_name(statics, name)?, program.functions.len());
            let (signature, arity) = (statics.signature(function)?, function.parameters.len());
            program.functions.push(Routine {
                name: Some(name.clone()),
                signature,
                body: Body::default(),
                captures: Vec::new(),
            });
            let private = private(&function.annotations, "XQST0106")?;
            if !private || module.syntax.target.is_none() {
                program
                    .names
                    .entry((name.clone(), arity))
                    .or_insert(Target::Routine(index));
            }
            Definition {
                name,
                arity: Some(arity),
                index,
                private,
                at,
            }
        }
        Declaration::Option(name, value) => {
            let declared = program.serialization.len();
            settings::option(statics, name, value, &mut program.serialization)?;
            if module.syntax.target.is_some() && program.serialization.len() > declared {
                bail!(
                    XQST0108,
                    "a library module cannot declare serialization parameters"
                );
            }
            return Ok(None);
        }
        _ => return Ok(None),
    };
    if module.syntax.target.is_some() && definition.name.uri() != module.namespace() {
        bail!(
            XQST0048,
            "{} is not in the namespace of its module",
            definition.name
        );
    }
    Ok(Some(definition))
}

fn function_name(statics: &Statics, written: &ast::Name) -> Result<QName> {
    let name = statics.name(written, &statics.function_namespace)?;
    match name.uri() {
        "" => bail!(XQST0060, "the function {written} must be in a namespace"),
        uri if RESERVED.contains(&uri) => {
            bail!(
                XQST0045,
                "{written} is in a reserved namespace; call it local:{}",
                name.local()
            )
        }
        _ => Ok(name),
    }
}

fn link<'a>(
    program: &Program,
    definitions: impl Iterator<Item = &'a Definition>,
) -> Result<Visible> {
    let mut visible = Visible::default();
    for Definition {
        name,
        arity,
        index,
        at,
        ..
    } in definitions
    {
        let clash = match arity {
            Some(arity) => visible
                .functions
                .insert((name.clone(), *arity), Target::Routine(*index))
                .map(|_| "XQST0034"),
            None => visible
                .variables
                .insert(name.clone(), *index)
                .map(|_| "XQST0049"),
        };
        if let Some(code) = clash {
            return Err(program
                .sources
                .locate(Error::new(code, format!("{name} is declared twice")), *at));
        }
    }
    Ok(visible)
}

/// Compiles every body in a module.
fn define(compiler: &mut Compiler, module: &ast::Module, definitions: &[Definition]) -> Result<()> {
    let mut definitions = definitions.iter().peekable();
    let mut context_declared = false;
    for (at, declaration) in &module.declarations {
        let index = definitions
            .next_if(|definition| definition.at == *at)
            .map(|definition| definition.index);
        let defined = match (declaration, index) {
            (Declaration::Variable { value, .. }, Some(index)) => compiler.global(index, value),
            (Declaration::Function(_, function), Some(index)) => {
                compiler.declared_function(index, function)
            }
            (Declaration::ContextItem { .. }, _) if context_declared => {
                Err(err!(XQST0099, "the context item is declared twice"))
            }
            (Declaration::ContextItem { declared, value }, _) => {
                context_declared = true;
                compiler.context_item(declared.as_ref(), value, module.target.is_some())
            }
            _ => Ok(()),
        };
        defined.map_err(|error| compiler.program.sources.locate(error, *at))?;
    }
    if let Some(body) = &module.body {
        compiler.program.main = compiler.body(&[], body)?.0;
    }
    Ok(())
}

impl Compiler<'_> {
    fn global(&mut self, index: usize, initializer: &ast::Initializer) -> Result<()> {
        let Some(value) = &initializer.value else {
            return Ok(());
        };
        self.initializing = Some(index);
        self.program.globals[index].value = Some(self.body(&[], value)?.0);
        self.initializing = None;
        Ok(())
    }

    fn context_item(
        &mut self,
        declared: Option<&ast::ItemType>,
        initializer: &ast::Initializer,
        library: bool,
    ) -> Result<()> {
        let declared = declared
            .map(|declared| self.statics.item_type(declared))
            .transpose()?;
        self.program.context_types.extend(declared);
        let Some(value) = &initializer.value else {
            return Ok(());
        };
        if library {
            bail!(
                XQST0113,
                "a library module cannot give the context item a value"
            );
        }
        self.program.context_default = Some(self.body(&[], value)?.0);
        self.program.context_fixed = !initializer.external;
        Ok(())
    }
}
