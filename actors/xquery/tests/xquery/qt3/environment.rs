//! Gives a query what its case describes: documents, variables, modules and settings.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use worldtree_xquery::budget::{Budget, Cancel, Limits};
use worldtree_xquery::error::{Error, Result};
use worldtree_xquery::host::{
    DecimalFormat, Host, Inputs, ModuleText, Modules, Options, Query, Text,
};
use worldtree_xquery::name::QName;
use worldtree_xquery::serialize::{Params, serialize};
use worldtree_xquery::tree::{Cursor, Node, Origin, ReadOptions, parse_xml};
use worldtree_xquery::uri;
use worldtree_xquery::value::{Item, Sequence};

use super::catalog::{
    Case, attribute, children, content, elements, is_absent, located, path_of, read_text, tag,
};

/// Long enough for the slowest case, unoptimised, in a debug build on a busy machine.
pub const TIME_LIMIT: Duration = Duration::from_secs(600);

/// The suite lets a driver put a collation of its own in the place of this one.
const CASE_BLIND: [&str; 2] = [
    "http://www.w3.org/2010/09/qt-fots-catalog/collation/caseblind",
    "http://www.w3.org/2013/collation/UCA?strength=secondary",
];

thread_local! {
    /// Documents by their file and URI.
    static DOCUMENTS: RefCell<HashMap<(String, String), Node>> = RefCell::default();
}

pub fn budget() -> Budget {
    Budget::new(
        Limits {
            time: TIME_LIMIT,
            ..Limits::default()
        },
        Cancel::default(),
    )
}

pub struct Environment<'a> {
    case: &'a Case,
    options: Options,
    context: Option<Item>,
    variables: Vec<(QName, Sequence)>,
    now: SystemTime,
    /// The query asked for a file that the catalogue lists, but that is not there.
    pub missed_a_file: Cell<bool>,
}

/// A query's value, and the serialization that it asks for.
pub struct Answer {
    pub value: Sequence,
    declarations: Vec<(String, String)>,
}

/// For each module its namespace, location and file.
#[derive(Debug)]
struct Library(Vec<(String, Option<String>, String)>);

impl Modules for Library {
    fn load(&self, namespace: &str, locations: &[String]) -> Result<Vec<ModuleText>> {
        let wanted = self.0.iter().filter(|(uri, location, _)| {
            uri == namespace
                && location
                    .as_ref()
                    .is_none_or(|at| locations.is_empty() || locations.contains(at))
        });
        Ok(wanted
            .map(|(_, _, file)| ModuleText {
                text: read_text(file),
                base_uri: Some(file.clone()),
            })
            .collect())
    }
}

fn name_in(element: Cursor<'_>, lexical: &str) -> QName {
    match lexical.split_once(':') {
        Some((prefix, local)) => {
            QName::new(element.namespace_for(prefix).unwrap_or(""), prefix, local)
        }
        None => QName::plain(lexical),
    }
}

fn decimal_format(element: Cursor<'_>) -> DecimalFormat {
    let properties = element
        .attributes()
        .map(|property| (tag(property).to_owned(), property.value().to_owned()));
    (
        attribute(element, "name").map(|name| name_in(element, name)),
        properties.filter(|(name, _)| name != "name").collect(),
    )
}

fn read(file: &str, code: &str) -> Result<Vec<u8>> {
    let bytes = path_of(file).and_then(|path| std::fs::read(path).ok());
    bytes.ok_or_else(|| Error::new(code, format!("{file} is not part of the suite")))
}

fn document(file: &str, uri: &str) -> Result<Node> {
    let key = (file.to_owned(), uri.to_owned());
    if let Some(node) = DOCUMENTS.with_borrow(|documents| documents.get(&key).cloned()) {
        return Ok(node);
    }
    let node =
        parse_xml(&read(file, "FODC0002")?, ReadOptions::default())?.into_node(Origin::at(uri));
    DOCUMENTS.with_borrow_mut(|documents| documents.insert(key, node.clone()));
    Ok(node)
}

fn options(case: &Case) -> Options {
    let text = |element, name| attribute(element, name).unwrap_or("").to_owned();
    let base_uri = match case
        .given("static-base-uri")
        .next()
        .and_then(|base| attribute(base, "uri"))
    {
        Some("#UNDEFINED") => None,
        Some(uri) => Some(uri.to_owned()),
        None => located(case.test(), "file").or_else(|| case.test().base_uri()),
    };
    let modules = children(case.element.cursor(), "module").filter_map(|module| {
        Some((
            text(module, "uri"),
            located(module, "location"),
            located(module, "file")?,
        ))
    });
    let default_collation = case
        .given("collation")
        .find(|collation| attribute(*collation, "default") == Some("true"));
    Options {
        base_uri,
        namespaces: case
            .given("namespace")
            .map(|binding| (text(binding, "prefix"), text(binding, "uri")))
            .collect(),
        modules: Some(Arc::new(Library(modules.collect()))),
        default_collation: default_collation
            .map(|collation| text(collation, "uri").replace(CASE_BLIND[0], CASE_BLIND[1])),
        decimal_formats: case.given("decimal-format").map(decimal_format).collect(),
        ..Options::default()
    }
}

impl<'a> Environment<'a> {
    pub fn new(case: &'a Case) -> Result<Self> {
        let mut this = Self {
            case,
            options: options(case),
            context: None,
            variables: Vec::new(),
            now: SystemTime::now(),
            missed_a_file: Cell::new(false),
        };
        for source in case.given("source") {
            match attribute(source, "role") {
                Some(".") => this.context = Some(this.source(source)?.into()),
                Some(role) if role.starts_with('$') => this.bind(
                    name_in(source, &role[1..]),
                    this.source(source)?.into(),
                    false,
                ),
                _ => {}
            }
        }
        for parameter in case.given("param") {
            let value = this.evaluate(attribute(parameter, "select").unwrap_or("()"), None)?;
            let name = name_in(parameter, attribute(parameter, "name").unwrap_or(""));
            this.bind(
                name,
                value,
                attribute(parameter, "declared") == Some("true"),
            );
        }
        if let Some(select) = case
            .given("context-item")
            .find_map(|item| attribute(item, "select"))
        {
            this.context = this.evaluate(select, None)?.first().cloned();
        }
        Ok(this)
    }

    fn bind(&mut self, name: QName, value: Sequence, declared: bool) {
        self.options
            .variables
            .extend((!declared).then(|| name.clone()));
        self.variables.push((name, value));
    }

    fn inputs(&self, context: Option<Item>, variables: Vec<(QName, Sequence)>) -> Inputs<'_> {
        Inputs {
            context,
            variables,
            host: self,
            now: self.now,
            ..Inputs::default()
        }
    }

    /// Runs the case's own query.
    pub fn run(&self, optimise: bool) -> Result<Answer> {
        let text = content(self.case.test()).replace(CASE_BLIND[0], CASE_BLIND[1]);
        let query = Query::compile(
            &text,
            &Options {
                optimise,
                ..self.options.clone()
            },
        )?;
        // A parameter document is part of the static context, so a bad one fails the query.
        if query
            .serialization()
            .iter()
            .any(|(name, _)| name == "parameter-document")
        {
            Params::declared(query.serialization(), self, &budget())?;
        }
        let (context, variables) = (self.context.clone(), self.variables.clone());
        let value = query.run(&self.inputs(context, variables), &budget())?;
        Ok(Answer {
            value,
            declarations: query.serialization().to_vec(),
        })
    }

    /// Runs an expression of the catalogue, without the optimiser, with `$result` bound.
    pub fn evaluate(&self, text: &str, result: Option<&Sequence>) -> Result<Sequence> {
        let (
            name,
            Options {
                base_uri,
                namespaces,
                ..
            },
        ) = (QName::plain("result"), self.options.clone());
        let options = Options {
            base_uri,
            namespaces,
            variables: vec![name.clone()],
            optimise: false,
            ..Options::default()
        };
        let context = result
            .filter(|value| value.len() == 1)
            .map(|value| value[0].clone());
        let variables = vec![(name, result.cloned().unwrap_or_default())];
        Query::compile(text, &options)?.run(&self.inputs(context, variables), &budget())
    }

    pub fn serialize(&self, answer: &Answer) -> Result<String> {
        serialize(
            &answer.value,
            &Params::declared(&answer.declarations, self, &budget())?,
            &budget(),
        )
    }

    /// The URI by which a query asks for a source or resource.
    fn address(&self, element: Cursor<'_>) -> Option<String> {
        let written = attribute(element, "uri")?;
        Some(
            self.options
                .base_uri
                .as_ref()
                .map_or_else(|| written.to_owned(), |base| uri::resolve(written, base)),
        )
    }

    fn find(&self, kind: &'a str, uri: &str) -> Option<Cursor<'a>> {
        let found = self
            .case
            .given(kind)
            .find(|element| self.address(*element).as_deref() == Some(uri))?;
        if located(found, "file").is_some_and(|file| is_absent(&file)) {
            self.missed_a_file.set(true);
        }
        Some(found)
    }

    fn source(&self, source: Cursor<'_>) -> Result<Node> {
        let file = located(source, "file").unwrap_or_default();
        document(&file, self.address(source).as_ref().unwrap_or(&file))
    }

    fn find_collection(&self, uri: Option<&str>) -> Result<Cursor<'a>> {
        let found = match uri {
            Some(uri) => self.find("collection", uri),
            None => self
                .case
                .given("collection")
                .find(|collection| attribute(*collection, "uri").is_none_or(str::is_empty)),
        };
        found.ok_or_else(|| Error::new("FODC0002", "the case has no such collection"))
    }
}

impl Host for Environment<'_> {
    fn document(&self, uri: &str, _: &Budget) -> Result<Node> {
        self.find("source", uri)
            .map_or_else(|| document(uri, uri), |source| self.source(source))
    }

    fn text(&self, uri: &str, _: &Budget) -> Result<Text> {
        let resource = self
            .find("resource", uri)
            .or_else(|| self.find("source", uri));
        let file = resource.and_then(|resource| located(resource, "file"));
        let encoding = resource
            .and_then(|resource| attribute(resource, "encoding"))
            .map(str::to_owned);
        Ok(Text {
            bytes: read(file.as_deref().unwrap_or(uri), "FOUT1170")?,
            encoding,
        })
    }

    fn collection(&self, uri: Option<&str>, _: &Budget) -> Result<Sequence> {
        let mut items: Vec<Item> = Vec::new();
        for member in elements(self.find_collection(uri)?) {
            match tag(member) {
                "source" => items.push(self.source(member)?.into()),
                "query" => items.extend_from_slice(&self.evaluate(&member.string_value(), None)?),
                _ => {}
            }
        }
        Ok(items.into())
    }

    fn collection_uris(&self, uri: Option<&str>, _: &Budget) -> Result<Vec<String>> {
        let sources = children(self.find_collection(uri)?, "source");
        Ok(sources
            .filter_map(|source| self.address(source).or_else(|| located(source, "file")))
            .collect())
    }

    /// The variables that the suite asks its driver to set.
    fn environment(&self) -> Vec<(String, String)> {
        [("QTTEST", "42"), ("QTTEST2", "other"), ("QTTESTEMPTY", "")]
            .map(|(name, value)| (name.into(), value.into()))
            .into()
    }
}
