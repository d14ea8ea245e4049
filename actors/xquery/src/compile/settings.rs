//! Turns the first part of a prolog into a static context, and reads the output options.

use std::collections::HashSet;
use std::sync::Arc;

use super::Statics;
use crate::error::{Error, Result, bail};
use crate::host::Options;
use crate::name::{QName, is_xml_space, ns, split_qname};
use crate::syntax::Sources;
use crate::syntax::ast::{Declaration, Module, Name, Setter};

const OUTPUT_PARAMETERS: [&str; 21] = [
    "allow-duplicate-names",
    "byte-order-mark",
    "cdata-section-elements",
    "doctype-public",
    "doctype-system",
    "encoding",
    "escape-uri-attributes",
    "html-version",
    "include-content-type",
    "indent",
    "item-separator",
    "json-node-output-method",
    "media-type",
    "method",
    "normalization-form",
    "omit-xml-declaration",
    "parameter-document",
    "standalone",
    "suppress-indentation",
    "undeclare-prefixes",
    "version",
];

/// The properties of a decimal format that stand in pictures, with their defaults.
const PICTURE_CHARACTERS: [(&str, char); 7] = [
    ("decimal-separator", '.'),
    ("grouping-separator", ','),
    ("exponent-separator", 'e'),
    ("percent", '%'),
    ("per-mille", '\u{2030}'),
    ("digit", '#'),
    ("pattern-separator", ';'),
];

/// The static context that the host's options give, before any prolog.
pub fn initial(options: &Options) -> Result<Statics> {
    let mut statics = Statics::predeclared();
    statics.base_uri.clone_from(&options.base_uri);
    statics.undeclared_prefixes = options.undeclared_prefixes;
    statics.namespaces = options.namespaces.iter().cloned().collect();
    statics.decimal_formats = Arc::new(options.decimal_formats.clone());
    if let Some(uri) = &options.default_collation {
        statics.collation = statics.collation_named(uri)?;
    }
    Ok(statics)
}

/// A static context that a prolog is changing, and what has been declared so far.
struct Prolog {
    statics: Statics,
    prefixes: HashSet<String>,
    setters: Vec<std::mem::Discriminant<Setter>>,
    formats: HashSet<Option<QName>>,
}

pub fn of_module(module: &Module, statics: Statics, sources: &Sources) -> Result<Statics> {
    let mut prolog = Prolog {
        statics,
        prefixes: HashSet::new(),
        setters: Vec::new(),
        formats: HashSet::new(),
    };
    // A module may import its own namespace under its own prefix.
    let imports = |own: &(String, String)| {
        module.declarations.iter().any(|(_, declaration)| {
 matches!(declaration, Declaration::ImportModule { prefix: Some(prefix), uri, .. } if (prefix, uri) == (&own.0, &own.1))
})
    };
    if let Some((prefix, uri)) = module.target.as_ref().filter(|own| !imports(own)) {
        prolog.import(Some(prefix), uri)?;
    }
    for step in [Prolog::declare, Prolog::declare_dependent] {
        for (at, declaration) in &module.declarations {
            step(&mut prolog, declaration).map_err(|error| sources.locate(error, *at))?;
        }
    }
    Ok(prolog.statics)
}

fn unreserved(uri: &str) -> Result<String> {
    if uri == ns::XML || uri == ns::XMLNS {
        bail!(XQST0070, "the namespace {uri} cannot be declared");
    }
    Ok(uri.to_owned())
}

impl Prolog {
    fn declare(&mut self, declaration: &Declaration) -> Result<()> {
        match declaration {
            Declaration::Setter(setter) => self.set(setter),
            Declaration::Namespace(prefix, uri) => self.bind(prefix, uri),
            Declaration::ImportModule { prefix, uri, .. } => self.import(prefix.as_ref(), uri),
            Declaration::ImportSchema => bail!(XQST0009, "schemas are not supported"),
            _ => Ok(()),
        }
    }

    /// Applies what needs the namespaces or the base URI, wherever those are declared.
    fn declare_dependent(&mut self, declaration: &Declaration) -> Result<()> {
        match declaration {
            Declaration::Setter(Setter::Collation(uri)) => {
                self.statics.collation = self
                    .statics
                    .collation_named(uri)
                    .map_err(|e| e.with_code("XQST0038"))?;
            }
            Declaration::DecimalFormat(name, properties) => {
                let name = name
                    .as_ref()
                    .map(|name| self.statics.name(name, ""))
                    .transpose()?;
                if !self.formats.insert(name.clone()) {
                    bail!(XQST0111, "this decimal format is declared twice");
                }
                check_decimal_format(properties)?;
                Arc::make_mut(&mut self.statics.decimal_formats).push((name, properties.clone()));
            }
            _ => {}
        }
        Ok(())
    }

    fn import(&mut self, prefix: Option<&String>, uri: &str) -> Result<()> {
        if uri.is_empty() {
            bail!(XQST0088, "a module's namespace cannot be empty");
        }
        prefix.map_or(Ok(()), |prefix| self.bind(prefix, uri))
    }

    fn bind(&mut self, prefix: &str, uri: &str) -> Result<()> {
        if prefix == "xml" || prefix == "xmlns" {
            bail!(XQST0070, "the prefix `{prefix}` cannot be declared");
        }
        self.statics
            .namespaces
            .insert_mut(prefix.to_owned(), unreserved(uri)?);
        if !self.prefixes.insert(prefix.to_owned()) {
            bail!(XQST0033, "the prefix `{prefix}` is declared twice");
        }
        Ok(())
    }

    fn set(&mut self, setter: &Setter) -> Result<()> {
        let statics = &mut self.statics;
        let repeated = match setter {
            Setter::Collation(_) => "XQST0038",
            Setter::Construction => "XQST0067",
            Setter::Ordering => "XQST0065",
            Setter::PreserveSpace(preserve) => {
                statics.preserve_space = *preserve;
                "XQST0068"
            }
            Setter::BaseUri(uri) => {
                statics.base_uri = Some(statics.resolve(uri).unwrap_or_else(|| uri.clone()));
                "XQST0032"
            }
            Setter::EmptyGreatest(greatest) => {
                statics.empty_greatest = *greatest;
                "XQST0069"
            }
            Setter::CopyNamespaces { preserve, inherit } => {
                (statics.preserve_namespaces, statics.inherit_namespaces) = (*preserve, *inherit);
                "XQST0055"
            }
            Setter::ElementNamespace(uri) => {
                statics
                    .namespaces
                    .insert_mut(String::new(), unreserved(uri)?);
                "XQST0066"
            }
            Setter::FunctionNamespace(uri) => {
                statics.function_namespace = unreserved(uri)?;
                "XQST0066"
            }
        };
        if self.setters.contains(&std::mem::discriminant(setter)) {
            return Err(Error::new(repeated, "this setting is declared twice"));
        }
        self.setters.push(std::mem::discriminant(setter));
        Ok(())
    }
}

fn check_decimal_format(properties: &[(String, String)]) -> Result<()> {
    for (index, (name, value)) in properties.iter().enumerate() {
        if properties[..index]
            .iter()
            .any(|(earlier, _)| earlier == name)
        {
            bail!(XQST0114, "`{name}` is given twice");
        }
        if name != "infinity" && name != "NaN" && value.chars().count() != 1 {
            bail!(XQST0097, "`{name}` must be one character");
        }
    }
    let character = |name: &str, default: char| {
        let given = properties.iter().find(|(property, _)| property == name);
        given
            .and_then(|(_, value)| value.chars().next())
            .unwrap_or(default)
    };
    let zero = character("zero-digit", '0');
    let digits = || (zero..).take(10);
    let before = char::from_u32(u32::from(zero).wrapping_sub(1));
    // Digits come in runs of ten, and some runs adjoin.
    let run_before = before.map_or(0, |c| {
        ('\0'..=c).rev().take_while(|c| c.is_numeric()).count()
    });
    if !digits().all(char::is_numeric) || run_before % 10 != 0 {
        bail!(XQST0097, "`zero-digit` must be a digit with the value zero");
    }
    let mut seen: HashSet<char> = digits().collect();
    match PICTURE_CHARACTERS
        .iter()
        .find(|(name, default)| !seen.insert(character(name, *default)))
    {
        Some((name, _)) => bail!(
            XQST0098,
            "`{name}` is the same as another character of the format"
        ),
        None => Ok(()),
    }
}

/// Records an option declaration if it is a serialization parameter.
pub fn option(
    statics: &Statics,
    name: &Name,
    value: &str,
    parameters: &mut Vec<(String, String)>,
) -> Result<()> {
    let name = statics.name(name, ns::XQUERY)?;
    let parameter = name.local();
    if name.uri() != ns::OUTPUT {
        return Ok(());
    }
    if !OUTPUT_PARAMETERS.contains(&parameter) {
        bail!(XQST0109, "`{parameter}` is not a serialization parameter");
    }
    if parameters.iter().any(|(known, _)| known == parameter) {
        bail!(
            XQST0110,
            "the serialization parameter `{parameter}` is declared twice"
        );
    }
    let value = match parameter {
        "cdata-section-elements" | "suppress-indentation" => expand_names(statics, value)?,
        "parameter-document" => statics
            .resolve(value.trim())
            .unwrap_or_else(|| value.to_owned()),
        _ => value.to_owned(),
    };
    parameters.push((parameter.to_owned(), value));
    Ok(())
}

/// Rewrites a list of element names in the form `Q{uri}local`.
fn expand_names(statics: &Statics, list: &str) -> Result<String> {
    let names = list
        .split(is_xml_space)
        .filter(|name| !name.is_empty())
        .map(|name| {
            let Some((prefix, local)) = split_qname(name) else {
                return Ok(name.to_owned());
            };
            match statics.namespace(prefix) {
                Some(uri) => Ok(format!("Q{{{uri}}}{local}")),
                None => bail!(XPST0081, "the prefix `{prefix}` is not declared"),
            }
        });
    Ok(names.collect::<Result<Vec<_>>>()?.join(" "))
}
