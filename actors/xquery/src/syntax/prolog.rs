//! Parses a module: its version, its prolog and its body.

use super::Grammar;
use super::ast::{Declaration, Initializer, Module, Offset, Setter};
use super::scanner::Parser;
use crate::error::Result;

const FORMAT_PROPERTIES: [&str; 11] = [
    "decimal-separator",
    "grouping-separator",
    "infinity",
    "minus-sign",
    "NaN",
    "percent",
    "per-mille",
    "zero-digit",
    "digit",
    "pattern-separator",
    "exponent-separator",
];

impl Parser<'_> {
    pub fn module(&mut self) -> Result<Module> {
        self.version()?;
        let mut target = None;
        if self.keywords(&["module", "namespace"]) {
            target = Some(self.namespace_binding()?);
            self.expect(";")?;
        }
        let mut declarations = Vec::new();
        self.declarations(&mut declarations, Self::setup)?;
        self.declarations(&mut declarations, Self::definition)?;
        if self.peek(|p| !matches!(p.setup(), Ok(None))) {
            let message = "this declaration must come before variables, functions and options";
            return Err(self.error("XPST0003", message));
        }
        if target.is_none() && self.grammar == Grammar::Paper && self.at("RETURN") {
            self.keyword("return");
        }
        let body = target.is_none().then(|| self.expression()).transpose()?;
        self.expect_end()?;
        Ok(Module {
            target,
            declarations,
            body,
        })
    }

    fn declarations(
        &mut self,
        list: &mut Vec<(Offset, Declaration)>,
        one: fn(&mut Self) -> Result<Option<Declaration>>,
    ) -> Result<()> {
        loop {
            let at = self.here();
            let Some(declaration) = one(self)? else {
                return Ok(());
            };
            list.push((at, declaration));
            self.expect(";")?;
        }
    }

    fn version(&mut self) -> Result<()> {
        let versioned = self.keywords(&["xquery", "version"]);
        let version = versioned.then(|| self.string()).transpose()?;
        let encoded = match versioned {
            true => self.keyword("encoding"),
            false => self.keywords(&["xquery", "encoding"]),
        };
        let encoding = encoded.then(|| self.string()).transpose()?;
        if versioned || encoded {
            self.expect(";")?;
        }
        if let Some(version) = version.filter(|v| !["1.0", "3.0", "3.1"].contains(&v.as_str())) {
            return Err(self.error(
                "XQST0031",
                format!("XQuery {version} is not supported; 3.1 is"),
            ));
        }
        let well_formed = |name: &String| {
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        };
        match encoding.filter(|name| !well_formed(name)) {
            Some(name) => {
                Err(self.error("XQST0087", format!("`{name}` is not an encoding's name")))
            }
            None => Ok(()),
        }
    }

    fn namespace_binding(&mut self) -> Result<(String, String)> {
        let prefix = self.word()?;
        self.expect("=")?;
        Ok((prefix, self.uri()?))
    }

    /// Reads a declaration of the first part of the prolog, if one is next.
    fn setup(&mut self) -> Result<Option<Declaration>> {
        Ok(Some(if self.keywords(&["declare", "namespace"]) {
            let (prefix, uri) = self.namespace_binding()?;
            Declaration::Namespace(prefix, uri)
        } else if self.keywords(&["declare", "decimal-format"]) {
            Declaration::DecimalFormat(Some(self.name()?), self.format_properties()?)
        } else if self.keywords(&["declare", "default", "decimal-format"]) {
            Declaration::DecimalFormat(None, self.format_properties()?)
        } else if self.keywords(&["import", "schema"]) {
            let _default = self.keywords(&["default", "element", "namespace"]);
            self.import()?;
            Declaration::ImportSchema
        } else if self.keywords(&["import", "module"]) {
            self.import()?
        } else {
            return Ok(self.setter()?.map(Declaration::Setter));
        }))
    }

    fn setter(&mut self) -> Result<Option<Setter>> {
        Ok(Some(if self.keywords(&["declare", "boundary-space"]) {
            Setter::PreserveSpace(self.either("preserve", "strip")?)
        } else if self.keywords(&["declare", "default", "collation"]) {
            Setter::Collation(self.uri()?)
        } else if self.keywords(&["declare", "base-uri"]) {
            Setter::BaseUri(self.uri()?)
        } else if self.keywords(&["declare", "construction"]) {
            self.either("preserve", "strip")?;
            Setter::Construction
        } else if self.keywords(&["declare", "ordering"]) {
            self.either("ordered", "unordered")?;
            Setter::Ordering
        } else if self.keywords(&["declare", "default", "order", "empty"]) {
            Setter::EmptyGreatest(self.either("greatest", "least")?)
        } else if self.keywords(&["declare", "copy-namespaces"]) {
            let preserve = self.either("preserve", "no-preserve")?;
            self.expect(",")?;
            Setter::CopyNamespaces {
                preserve,
                inherit: self.either("inherit", "no-inherit")?,
            }
        } else if self.keywords(&["declare", "default", "element", "namespace"]) {
            Setter::ElementNamespace(self.uri()?)
        } else if self.keywords(&["declare", "default", "function", "namespace"]) {
            Setter::FunctionNamespace(self.uri()?)
        } else {
            return Ok(None);
        }))
    }

    fn import(&mut self) -> Result<Declaration> {
        let (prefix, uri) = match self.keyword("namespace") {
            true => self
                .namespace_binding()
                .map(|(prefix, uri)| (Some(prefix), uri))?,
            false => (None, self.uri()?),
        };
        let locations = if self.keyword("at") {
            self.separated(",", Self::uri)?
        } else {
            Vec::new()
        };
        Ok(Declaration::ImportModule {
            prefix,
            uri,
            locations,
        })
    }

    fn format_properties(&mut self) -> Result<Vec<(String, String)>> {
        let mut properties = Vec::new();
        while let Some(name) = FORMAT_PROPERTIES.iter().find(|name| self.keyword(name)) {
            self.expect("=")?;
            properties.push(((*name).to_owned(), self.string()?));
        }
        Ok(properties)
    }

    /// Reads a declaration of the second part of the prolog, if one is next.
    fn definition(&mut self) -> Result<Option<Declaration>> {
        if self.keywords(&["declare", "option"]) {
            return Ok(Some(Declaration::Option(self.name()?, self.string()?)));
        }
        if self.keywords(&["declare", "context", "item"]) {
            let declared = self.keyword("as").then(|| self.item_type()).transpose()?;
            return Ok(Some(Declaration::ContextItem {
                declared,
                value: self.initializer()?,
            }));
        }
        let defines =
            |p: &mut Self| p.at("%") || p.at_keyword("variable") || p.at_keyword("function");
        if !self.peek(|p| p.keyword("declare") && defines(p)) {
            return Ok(None);
        }
        self.keyword("declare");
        let annotations = self.annotations()?;
        Ok(Some(match self.either("variable", "function")? {
            true => Declaration::Variable {
                annotations,
                binding: self.binding()?,
                value: self.initializer()?,
            },
            false => {
                Declaration::Function(self.function_name()?, self.function(annotations, true)?)
            }
        }))
    }

    fn initializer(&mut self) -> Result<Initializer> {
        let external = self.keyword("external");
        if external && !self.at(":=") {
            return Ok(Initializer {
                external,
                value: None,
            });
        }
        self.expect(":=")?;
        Ok(Initializer {
            external,
            value: Some(self.single()?),
        })
    }
}
