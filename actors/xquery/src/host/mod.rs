//! What a program that embeds the engine uses: compile a query once, then run it many times.
//!
//! ```
//! use worldtree_xquery::host::{Combine, Needs};
//! use worldtree_xquery::tree::{Node, ReadOptions, Tree, parse_xml};
//! use worldtree_xquery::{Budget, Inputs, Options, Query, name::QName, serialize};
//!
//! // Each tuple is read once. Any number of queries and threads then share its tree.
//! let as_tuple = ReadOptions { element_root: true, ..ReadOptions::default() };
//! let tuples = [
//!     parse_xml(br#"<tuple link="http://a.example.org" type="service"/>"#, as_tuple)?,
//!     parse_xml(br#"<tuple link="http://b.example.org" type="replica"/>"#, as_tuple)?,
//! ];
//!
//! let options = Options { variables: vec![QName::plain("type")], ..Options::default() };
//! let query = Query::compile("/tupleset/tuple[@type = $type]/string(@link)", &options)?;
//!
//! let set = Node::tupleset([std::sync::Arc::<[Tree]>::from(tuples)]);
//! let inputs = Inputs::over(set).with_text("type", "service");
//! let budget = Budget::default();
//! let result = query.run(&inputs, &budget)?;
//! assert_eq!(serialize::serialize_lines(&result, &budget)?, "http://a.example.org\n");
//!
//! // A host with an index could have passed only these tuples,
//! let Needs::Matching(lists) = query.needs(&inputs.variables) else { unreachable!() };
//! assert_eq!(lists[0][0].attribute, Some(QName::plain("type")));
//! assert_eq!(lists[0][0].values, ["service"]);
//! // or have run the query where the tuples are and joined the results.
//! assert_eq!(query.in_parts(), Some(Combine::Concatenate));
//! # Ok::<(), worldtree_xquery::Error>(())
//! ```

mod query;
mod tuples;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

pub use query::Query;
pub use tuples::{Combine, Equality, Needs};

use crate::atomic::{Atomic, Timezone};
use crate::budget::Budget;
use crate::error::{Result, bail};
use crate::name::QName;
use crate::tree::Node;
use crate::value::{Item, Sequence};

/// A named or default decimal format: pairs such as `("decimal-separator", ",")`.
pub type DecimalFormat = (Option<QName>, Vec<(String, String)>);

/// What is fixed when a query is compiled.
#[derive(Clone, Debug)]
pub struct Options {
    pub base_uri: Option<String>,
    /// Prefixes and their namespaces. The empty prefix sets the default for elements.
    pub namespaces: Vec<(String, String)>,
    /// External variables that the query may use without declaring them.
    pub variables: Vec<QName>,
    /// Binds each undeclared prefix P to `urn:worldtree:prefix:P`.
    pub undeclared_prefixes: bool,
    /// Also accepts the dialect of the hyper registry paper.
    pub dialect: bool,
    pub optimise: bool,
    /// Functions that [`Host::call`] provides, like `wt:lookup(xs:string) as xs:string*`.
    /// Their prefixes come from `namespaces`.
    pub functions: Vec<String>,
    /// Where `import module` finds its modules; without it, none is found.
    pub modules: Option<Arc<dyn Modules>>,
    pub default_collation: Option<String>,
    pub decimal_formats: Vec<DecimalFormat>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            base_uri: None,
            namespaces: Vec::new(),
            variables: Vec::new(),
            undeclared_prefixes: false,
            dialect: true,
            optimise: true,
            functions: Vec::new(),
            modules: None,
            default_collation: None,
            decimal_formats: Vec::new(),
        }
    }
}

/// Finds library modules.
pub trait Modules: fmt::Debug + Send + Sync {
    /// The modules of `namespace`. `locations` are the import's hints, made absolute.
    fn load(&self, namespace: &str, locations: &[String]) -> Result<Vec<ModuleText>>;
}

#[derive(Clone, Debug)]
pub struct ModuleText {
    pub text: String,
    pub base_uri: Option<String>,
}

/// What one run of a query is given.
#[derive(Clone)]
pub struct Inputs<'a> {
    pub context: Option<Item>,
    pub variables: Vec<(QName, Sequence)>,
    pub host: &'a dyn Host,
    pub now: SystemTime,
    /// The implicit timezone, in minutes east of UTC.
    pub timezone: Timezone,
}

impl Default for Inputs<'_> {
    fn default() -> Self {
        Self {
            context: None,
            variables: Vec::new(),
            host: &Isolated,
            now: SystemTime::now(),
            timezone: 0,
        }
    }
}

impl Inputs<'_> {
    /// Inputs with `node` as the context item.
    pub fn over(node: Node) -> Self {
        Self {
            context: Some(node.into()),
            ..Self::default()
        }
    }

    /// Binds `$name` to text from outside, which converts to whatever it is compared with.
    #[must_use]
    pub fn with_text(mut self, name: &str, value: &str) -> Self {
        self.variables
            .push((QName::plain(name), Atomic::untyped(value).into()));
        self
    }
}

/// The bytes of a text resource.
#[derive(Clone, Debug)]
pub struct Text {
    pub bytes: Vec<u8>,
    /// The encoding that came with it, as from an HTTP header.
    pub encoding: Option<String>,
}

/// A query's only way to anything outside it. Each method refuses unless it is overridden.
///
/// The methods run on the query's thread. One that waits should call [`Budget::check`] now and
/// then. URIs arrive resolved against the base URI, and a run asks for each document once.
pub trait Host {
    /// Serves `doc()` and `document()`.
    fn document(&self, uri: &str, _budget: &Budget) -> Result<Node> {
        bail!(
            FODC0002,
            "documents are not available here, so {uri} cannot be read"
        )
    }

    /// Serves `documents()`: one answer for each URI, in order. Override it to fetch concurrently.
    fn documents(&self, uris: &[String], budget: &Budget) -> Vec<Result<Node>> {
        uris.iter().map(|uri| self.document(uri, budget)).collect()
    }

    /// Serves `unparsed-text()` and `json-doc()`.
    fn text(&self, uri: &str, _budget: &Budget) -> Result<Text> {
        bail!(
            FOUT1170,
            "text resources are not available here, so {uri} cannot be read"
        )
    }

    /// Serves `collection()`; no URI means the default collection.
    fn collection(&self, _uri: Option<&str>, _budget: &Budget) -> Result<Sequence> {
        bail!(FODC0002, "collections are not available here")
    }

    /// Serves `uri-collection()`.
    fn collection_uris(&self, _uri: Option<&str>, _budget: &Budget) -> Result<Vec<String>> {
        bail!(FODC0002, "collections are not available here")
    }

    /// The environment variables that the query may see.
    fn environment(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    /// Receives what `trace()` is given.
    fn trace(&self, _label: &str, _value: &Sequence) {}

    /// Runs one of [`Options::functions`]. The arguments have their declared types.
    ///
    /// A function that is declared to return `empty-sequence()` is called for its effect, each
    /// time. Others are taken to be stable within a run, so calls may be merged or left out.
    fn call(&self, name: &QName, _arguments: &[Sequence], _budget: &Budget) -> Result<Sequence> {
        bail!(XPST0017, "the function {name} is not available here")
    }
}

/// The host that offers nothing.
#[derive(Clone, Copy, Debug)]
pub struct Isolated;

impl Host for Isolated {}
