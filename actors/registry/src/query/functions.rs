//! What a query can reach beyond its tuples: providers, the location service and the tree.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use worldtree_location::{Handle, LocationError, Query};
use worldtree_topology::{Domain, Topology};
use worldtree_xquery::budget::{Budget, Held, Resource};
use worldtree_xquery::error::{Error, Result};
use worldtree_xquery::host::{Host, Text};
use worldtree_xquery::json::{self, JsonOptions};
use worldtree_xquery::name::QName;
use worldtree_xquery::tree::{self, Builder, Cursor, Origin};
use worldtree_xquery::value::{Item, Sequence};

use super::pool::Job;
use crate::api::Read;
use crate::content::Fragment;
use crate::local::LocalRegistry;

pub(super) const NAMESPACE: &str = "urn:worldtree:functions";
pub(super) const SIGNATURES: [&str; 9] = [
    "wt:lookup(xs:string) as element()*",
    "wt:lookup(xs:string, xs:string) as element()*",
    "wt:lookup(xs:string, xs:string, xs:integer) as element()*",
    "wt:distance(xs:string) as xs:double?",
    "wt:distance(xs:string, xs:string) as xs:double?",
    "wt:hops(xs:string, xs:string) as xs:integer",
    "wt:json(element()?) as item()?",
    "wt:from() as xs:string",
    "wt:refresh(xs:string*) as empty-sequence()",
];

/// The links that one query may fetch or refresh on one host.
const MAX_LINKS: usize = 10_000;
/// Fetches that one `documents()` has under way, each of which may be as large as content can be.
pub(super) const CONCURRENT_FETCHES: usize = 32;

pub(super) struct Functions<'a> {
    local: &'a Arc<LocalRegistry>,
    read: &'a Read,
    job: &'a Job,
    /// A link is fetched once, though the query may run once for each tuple.
    fetched: RefCell<HashMap<String, std::result::Result<Fragment, String>>>,
    /// The memory of `fetched`, and how many links have been asked for.
    spent: RefCell<(Held, usize)>,
}

impl<'a> Functions<'a> {
    pub fn new(local: &'a Arc<LocalRegistry>, read: &'a Read, job: &'a Job) -> Result<Self> {
        Ok(Self {
            local,
            read,
            job,
            fetched: RefCell::default(),
            spent: RefCell::new((job.budget.hold(0)?, 0)),
        })
    }

    fn spend_links(&self, count: usize) -> Result<()> {
        let links = &mut self.spent.borrow_mut().1;
        *links += count;
        if *links > MAX_LINKS {
            return Err(Error::budget(
                Resource::Output,
                format!("the query fetches more than {MAX_LINKS} links"),
            ));
        }
        Ok(())
    }

    fn fetch(&self, links: &[String]) -> Result<()> {
        let mut new: Vec<String> = links
            .iter()
            .filter(|link| !self.fetched.borrow().contains_key(*link))
            .cloned()
            .collect();
        new.sort_unstable();
        new.dedup();
        self.spend_links(new.len())?;
        let (local, read) = (self.local.clone(), self.read.clone());
        let refresh = move |link: String| {
            let (local, read) = (local.clone(), read.clone());
            async move { (local.refresh(&read, &link).await, link) }
        };
        // They come back a few at a time, so that the memory budget holds within a batch too.
        let mut left = new.len();
        let mut outcomes = stream::iter(new)
            .map(refresh)
            .buffer_unordered(CONCURRENT_FETCHES)
            .boxed();
        while left > 0 {
            let next;
            (next, outcomes) = self.job.wait(outcomes.into_future())?;
            let Some((outcome, link)) = next else { break };
            self.spent
                .borrow_mut()
                .0
                .grow(outcome.as_ref().map_or(0, Fragment::weight))?;
            self.fetched.borrow_mut().insert(link, outcome);
            left -= 1;
        }
        Ok(())
    }

    fn content(&self, link: &str, code: &str) -> Result<Fragment> {
        self.fetch(&[link.to_owned()])?;
        let outcome = self
            .fetched
            .borrow()
            .get(link)
            .cloned()
            .unwrap_or_else(|| Err("it gave no answer".into()));
        outcome.map_err(|why| Error::new(code, format!("{link} cannot be read: {why}")))
    }

    fn lookup(&self, topology: &Topology, arguments: &[Sequence]) -> Result<Sequence> {
        let handle = Handle::parse(arguments[0].str()).map_err(invalid)?;
        let from = match arguments.get(1) {
            Some(name) => topology.resolve(name.str()).map_err(invalid)?.id,
            None => self.read.from,
        };
        let allowed = || self.read.domains.iter().copied().chain([self.read.scope]);
        if self.read.confined && !allowed().any(|outer| topology.contains(outer, from)) {
            return Err(invalid(
                "the token allows lookups only from inside its domains; name one with `from`",
            ));
        }
        let within = self.read.confined.then(|| allowed().collect());
        let limit = arguments
            .get(2)
            .map_or(Ok(1), Sequence::integer)?
            .try_into()
            .unwrap_or(0);
        let location = self.local.location.clone();
        let answer = self.job.wait(async move {
            location
                .lookup(Query {
                    limit,
                    within,
                    ..Query::new(handle, from)
                })
                .await
        })?;
        let answer = answer.map_err(|error| match error {
            LocationError::Limit(_) | LocationError::NotALeaf => invalid(error),
            _ => Error::new("FODC0002", format!("the lookup failed: {error}")),
        })?;
        let elements = answer.addresses.iter().map(|found| {
            let mut builder = Builder::holding(self.job.budget.hold(0)?);
            builder.start_element(QName::plain("address"))?;
            builder.attribute(
                QName::plain("domain"),
                topology.domain(found.leaf).map_or("", |leaf| &leaf.path),
            )?;
            builder.attribute(QName::plain("properties"), &found.properties.to_string())?;
            builder.text(found.address.as_str())?;
            builder.finish_node(Origin::default())
        });
        Sequence::collect(&self.job.budget, elements.collect::<Result<Vec<_>>>()?)
    }
}

/// The JSON content of a tuple, or that of its `content` element.
fn json_of(argument: &Sequence, budget: &Budget) -> Result<Sequence> {
    let Some(Item::Node(node)) = argument.first() else {
        return Ok(Sequence::EMPTY);
    };
    let mut elements = std::iter::once(node.cursor()).chain(node.cursor().children());
    let content =
        elements.find(|element| element.name().is_some_and(|name| name.is("", "content")));
    let is_json = |content: &Cursor| {
        let media_type = content.attribute_value("", "type").unwrap_or_default();
        media_type
            .split(';')
            .next()
            .is_some_and(|it| it.trim_end().ends_with("json"))
    };
    match content.filter(is_json) {
        Some(content) => json::to_items(&content.string_value(), &JsonOptions::default(), budget),
        None => Ok(Sequence::EMPTY),
    }
}

fn invalid(why: impl ToString) -> Error {
    Error::new("FORG0001", why.to_string())
}

impl Host for Functions<'_> {
    fn document(&self, uri: &str, budget: &Budget) -> Result<tree::Node> {
        let content = self.content(uri, "FODC0002")?;
        match content.media_type() {
            None => content.to_document(Builder::holding(budget.hold(0)?), uri),
            Some(other) => Err(Error::new(
                "FODC0002",
                format!("{uri} is {other}, not XML; read it with json-doc() or unparsed-text()"),
            )),
        }
    }

    fn documents(&self, uris: &[String], budget: &Budget) -> Vec<Result<tree::Node>> {
        let fetched = self.fetch(uris);
        uris.iter()
            .map(|uri| fetched.clone().and_then(|()| self.document(uri, budget)))
            .collect()
    }

    fn text(&self, uri: &str, _: &Budget) -> Result<Text> {
        Ok(Text {
            bytes: self.content(uri, "FOUT1170")?.to_bytes()?,
            encoding: None,
        })
    }

    fn call(&self, name: &QName, arguments: &[Sequence], budget: &Budget) -> Result<Sequence> {
        let view = self.local.mesh.view();
        let topology = &*view.topology;
        // A domain that is left out is the one that the query comes from.
        let domain = |index: usize| -> Result<&Domain> {
            match arguments.get(index) {
                Some(name) => topology.resolve(name.str()).map_err(invalid),
                None => topology
                    .domain(self.read.from)
                    .ok_or_else(|| invalid("the domain of `from` is gone")),
            }
        };
        Ok(match name.local() {
            "lookup" => self.lookup(topology, arguments)?,
            "distance" => domain(0)?
                .distance_km(domain(1)?)
                .map_or(Sequence::EMPTY, Sequence::from),
            "hops" => topology.hops(domain(0)?.id, domain(1)?.id).into(),
            "json" => json_of(&arguments[0], budget)?,
            "from" => domain(0)?.path.as_str().into(),
            _ => {
                self.spend_links(arguments[0].len())?;
                arguments[0]
                    .atomics()
                    .for_each(|link| self.local.refresh_soon(self.read, link.to_string()));
                Sequence::EMPTY
            }
        })
    }
}
