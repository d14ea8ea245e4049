//! Reads the suite's catalogue into cases, and decides which of them apply.

use std::collections::HashMap;
use std::path::Path;

use worldtree_xquery::tree::{Cursor, Node, NodeKind, Origin, ReadOptions, decode_text, parse_xml};
use worldtree_xquery::uri;

/// Inputs that queries name directly, and that copies of the suite may lack.
const OPTIONAL_FOLDERS: [&str; 1] = ["JSONTestSuite/"];

/// Why a case is left out. There is no other reason: a case that needs some optional feature
/// which the engine lacks is run, and fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    OtherVersion,
    Schemas,
    StaticTyping,
    Xslt,
    Network,
    MissingFile,
}

pub struct Case {
    pub set: String,
    pub name: String,
    pub element: Node,
    pub environment: Option<Node>,
}

pub fn elements(parent: Cursor<'_>) -> impl Iterator<Item = Cursor<'_>> {
    parent
        .children()
        .filter(|child| child.kind() == NodeKind::Element)
}

pub fn tag(element: Cursor<'_>) -> &str {
    element.name().map_or("", |name| name.local())
}

pub fn children<'a>(parent: Cursor<'a>, name: &'a str) -> impl Iterator<Item = Cursor<'a>> {
    elements(parent).filter(move |child| tag(*child) == name)
}

pub fn attribute<'a>(element: Cursor<'a>, name: &str) -> Option<&'a str> {
    element.attribute_value("", name)
}

/// An attribute's URI, made absolute against the file that it is written in.
pub fn located(element: Cursor<'_>, name: &str) -> Option<String> {
    Some(uri::resolve(
        attribute(element, name)?,
        &element.base_uri()?,
    ))
}

pub fn path_of(uri: &str) -> Option<&Path> {
    uri.strip_prefix("file://").map(Path::new)
}

pub fn is_absent(uri: &str) -> bool {
    !path_of(uri).is_some_and(Path::exists)
}

pub fn read_text(uri: &str) -> String {
    let bytes = std::fs::read(path_of(uri).expect("a file URI")).expect(uri);
    decode_text(&bytes, None).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned())
}

/// The text of an element, or of the file that it names.
pub fn content(element: Cursor<'_>) -> String {
    located(element, "file").map_or_else(
        || element.string_value().into_owned(),
        |uri| read_text(&uri),
    )
}

fn read_root(uri: &str) -> Node {
    let options = ReadOptions {
        element_root: true,
        ..ReadOptions::default()
    };
    let bytes = std::fs::read(path_of(uri).expect("a file URI")).expect(uri);
    parse_xml(&bytes, options)
        .expect(uri)
        .into_node(Origin::at(uri))
}

fn environments(parent: Cursor<'_>) -> HashMap<&str, Cursor<'_>> {
    children(parent, "environment")
        .filter_map(|element| Some((attribute(element, "name")?, element)))
        .collect()
}

/// Every case of the suite in `folder`, in the catalogue's order.
pub fn cases(folder: &Path) -> Vec<Case> {
    let catalog = read_root(&format!("file://{}/catalog.xml", folder.display()));
    let (shared, mut cases) = (environments(catalog.cursor()), Vec::new());
    for entry in children(catalog.cursor(), "test-set") {
        let set = read_root(&located(entry, "file").expect("a set's file"));
        let own = environments(set.cursor());
        for element in children(set.cursor(), "test-case") {
            let environment =
                children(element, "environment").next().map(|inline| {
                    match attribute(inline, "ref") {
                        Some(name) => own.get(name).or(shared.get(name)).expect(name).to_node(),
                        None => inline.to_node(),
                    }
                });
            let [set, name] =
                [entry, element].map(|named| attribute(named, "name").expect("a name").to_owned());
            cases.push(Case {
                set,
                name,
                element: element.to_node(),
                environment,
            });
        }
    }
    cases
}

/// The engine is XQuery 3.1 over XML 1.0, fifth edition, and XML Schema 1.1's types.
fn unmet(dependency: Cursor<'_>) -> Option<Reason> {
    let (kind, value) = (
        attribute(dependency, "type")?,
        attribute(dependency, "value")?,
    );
    let any_of = |ours: &[&str]| value.split(' ').any(|word| ours.contains(&word));
    let (have, reason) = match (kind, value) {
        ("spec", _) => (
            any_of(&["XQ10+", "XQ30+", "XQ31+", "XQ31"]),
            Reason::OtherVersion,
        ),
        ("xml-version", _) => (any_of(&["1.0", "1.0:5+"]), Reason::OtherVersion),
        ("xsd-version", _) => (any_of(&["1.1"]), Reason::OtherVersion),
        // These two belong to XPath, and XQuery forbids them.
        ("feature", "xpath-1.0-compatibility" | "namespace-axis") => (false, Reason::OtherVersion),
        ("feature", "schemaImport" | "schemaValidation" | "typedData" | "schema-location-hint") => {
            (false, Reason::Schemas)
        }
        ("feature", "staticTyping") => (false, Reason::StaticTyping),
        ("feature", "fn-transform-XSLT" | "fn-transform-XSLT30") => (false, Reason::Xslt),
        ("feature", "remote_http") => (false, Reason::Network),
        _ => return None,
    };
    (have != (attribute(dependency, "satisfied") != Some("false"))).then_some(reason)
}

impl Case {
    pub fn id(&self) -> String {
        format!("{} {}", self.set, self.name)
    }

    pub fn test(&self) -> Cursor<'_> {
        children(self.element.cursor(), "test")
            .next()
            .expect("a test")
    }

    pub fn assertion(&self) -> Cursor<'_> {
        children(self.element.cursor(), "result")
            .flat_map(elements)
            .next()
            .expect("an assertion")
    }

    /// The parts of the environment that have this name.
    pub fn given<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Cursor<'a>> {
        self.environment
            .iter()
            .flat_map(move |environment| children(environment.cursor(), name))
    }

    pub fn left_out(&self) -> Option<Reason> {
        let element = self.element.cursor();
        let of_set = elements(element.root()).take_while(|child| tag(*child) != "test-case");
        let dependencies = of_set
            .chain(elements(element))
            .filter(|child| tag(*child) == "dependency");
        let validated = self
            .given("source")
            .any(|source| matches!(attribute(source, "validation"), Some("strict" | "lax")));
        let unmet = dependencies
            .filter_map(unmet)
            .chain(validated.then_some(Reason::Schemas))
            .min();
        unmet.or_else(|| self.lacks_a_file().then_some(Reason::MissingFile))
    }

    fn lacks_a_file(&self) -> bool {
        let absent = |uri: String| is_absent(&uri);
        let mut parts = self
            .environment
            .iter()
            .chain([&self.element])
            .flat_map(|node| node.cursor().descendants());
        let base = self.test().base_uri().unwrap_or_default();
        let needs = |folder: &&str| {
            self.test().string_value().contains(folder) && absent(uri::resolve(folder, &base))
        };
        // A source or resource that is only on offer is missed when the query asks for it.
        let offered = |part| {
            matches!(tag(part), "schema" | "resource" | "source")
                && attribute(part, "role").is_none()
        };
        parts.any(|part| !offered(part) && located(part, "file").is_some_and(absent))
            || OPTIONAL_FOLDERS.iter().any(needs)
    }
}
