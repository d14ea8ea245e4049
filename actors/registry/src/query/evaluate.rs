//! Compiles queries, and runs them over all tuples at once or over one part of them.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use worldtree_xquery::atomic::Atomic;
use worldtree_xquery::error::Result;
use worldtree_xquery::host::{Combine, Equality, Inputs, Needs, Options, Query};
use worldtree_xquery::name::{QName, is_ncname};
use worldtree_xquery::serialize::{Params, serialize, serialize_json_array, serialize_lines};
use worldtree_xquery::tree::{self, Trees};
use worldtree_xquery::value::{Item, Sequence};

use super::MAX_QUERY_BYTES;
use super::functions::{Functions, NAMESPACE, SIGNATURES};
use super::pool::Job;
use crate::api::{Form, Read, RegistryError, Request};
use crate::key::Key;
use crate::local::LocalRegistry;
use crate::stamps::Stamp;
use crate::table::{Condition, Seen, Selection};

/// Longer queries are compiled each time, so that the cache stays small.
const MAX_CACHED_BYTES: usize = 16 << 10;
/// Each costs a look through the index, or through every tuple that is scanned.
const MAX_ALTERNATIVES: usize = 64;

/// A query as every host that has a part in it runs it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Task {
    pub request: Request,
    /// What `current-dateTime()` gives, everywhere.
    pub now: Stamp,
}

/// One item of the result, as it is written, and the tuple that it came from where that matters.
pub(crate) type Piece = (Option<Key>, String);

impl LocalRegistry {
    pub async fn compile(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> std::result::Result<Query, RegistryError> {
        if request.text.len() > MAX_QUERY_BYTES {
            return Err(RegistryError::Invalid(format!(
                "a query has at most {} MiB",
                MAX_QUERY_BYTES >> 20
            )));
        }
        let names: Vec<String> = request
            .variables
            .iter()
            .map(|(name, _)| name.clone())
            .collect();
        for (index, name) in names.iter().enumerate() {
            if !is_ncname(name) || names[..index].contains(name) {
                return Err(RegistryError::Invalid(format!(
                    "the variable `{name}` is given twice, or is not a name"
                )));
            }
        }
        let options = || Options {
            namespaces: vec![("wt".into(), NAMESPACE.into())],
            variables: names.iter().map(|name| QName::plain(name)).collect(),
            undeclared_prefixes: true,
            functions: SIGNATURES.map(String::from).into(),
            ..Options::default()
        };
        let key = (request.text.clone(), names.clone());
        if let Some(query) = self.queries.compiled.lock().get(&key) {
            return Ok(query.clone());
        }
        let (text, options) = (request.text.clone(), options());
        let query = self
            .compute(deadline, move |_| Query::compile(&text, &options))
            .await?;
        if request.text.len() <= MAX_CACHED_BYTES {
            self.queries.compiled.lock().insert(key, query.clone());
        }
        Ok(query)
    }
}

fn variables(request: &Request) -> Vec<(QName, Sequence)> {
    request
        .variables
        .iter()
        .map(|(name, value)| (QName::plain(name), Atomic::untyped(value.as_str()).into()))
        .collect()
}

/// The tuples that can affect the result. What the index cannot answer is left to the query.
pub(super) fn selection(query: &Query, request: &Request) -> Selection {
    let condition = |Equality {
                         elements,
                         attribute,
                         mut values,
                         ..
                     }: Equality| {
        values.sort_unstable();
        values.dedup();
        Some(Condition {
            own: elements.is_empty(),
            attribute: attribute?.local().to_owned(),
            values,
        })
    };
    match query.needs(&variables(request)) {
        Needs::Matching(lists) if lists.len() <= MAX_ALTERNATIVES => Selection(
            lists
                .into_iter()
                .map(|list| {
                    list.into_iter()
                        .filter_map(condition)
                        .take(MAX_ALTERNATIVES)
                        .collect()
                })
                .collect(),
        ),
        _ => Selection::all(),
    }
}

/// How results over parts make the whole, if they do. Declared output is written in one go.
pub(super) fn combination(query: &Query, form: Form) -> Option<Combine> {
    query
        .in_parts()
        .filter(|_| form == Form::Json || query.serialization().is_empty())
}

/// One query on one thread.
pub(super) struct Evaluation<'a> {
    query: &'a Query,
    task: &'a Task,
    job: &'a Job,
    functions: Functions<'a>,
    variables: Vec<(QName, Sequence)>,
}

impl<'a> Evaluation<'a> {
    pub fn new(
        local: &'a Arc<LocalRegistry>,
        read: &'a Read,
        query: &'a Query,
        task: &'a Task,
        job: &'a Job,
    ) -> Result<Self> {
        Ok(Self {
            query,
            task,
            job,
            functions: Functions::new(local, read, job)?,
            variables: variables(&task.request),
        })
    }

    fn run(&self, chunks: Vec<Arc<dyn Trees>>) -> Result<Sequence> {
        let inputs = Inputs {
            context: Some(tree::Node::tupleset_of(chunks).into()),
            variables: self.variables.clone(),
            host: &self.functions,
            now: UNIX_EPOCH + Duration::from_millis(self.task.now.0),
            timezone: 0,
        };
        self.query.run(&inputs, &self.job.budget)
    }

    /// The written result over all the tuples.
    pub fn whole(&self, chunks: Vec<Arc<dyn Trees>>) -> Result<String> {
        let (items, budget) = (self.run(chunks)?, &self.job.budget);
        match (self.task.request.form, self.query.serialization()) {
            (Form::Json, _) => serialize_json_array(&items, budget),
            (Form::Lines, []) => serialize_lines(&items, budget),
            (Form::Lines, declared) => serialize(
                &items,
                &Params::declared(declared, &self.functions, budget)?,
                budget,
            ),
        }
    }

    /// The result over some tuples. With `interleaved`, other parts hold keys between theirs.
    pub fn part(
        &self,
        tuples: impl Iterator<Item = Seen>,
        interleaved: bool,
    ) -> Result<Vec<Piece>> {
        let (mut pieces, mut bytes) = (Vec::new(), 0);
        let mut add = |key: Option<&Key>, items: Sequence| {
            items.iter().try_for_each(|item| {
                let text = self.write(item)?;
                bytes += text.len() + size_of::<Piece>();
                pieces.push((key.cloned(), text));
                self.job.budget.check_output(bytes)
            })
        };
        if interleaved && self.query.in_parts() == Some(Combine::Concatenate) {
            for Seen { key, element, .. } in tuples {
                add(Some(&key), self.run(vec![Arc::new([element])])?)?;
            }
        } else {
            let elements = Vec::from_iter(tuples.map(|seen| seen.element));
            add(None, self.run(vec![Arc::new(elements)])?)?;
        }
        Ok(pieces)
    }

    fn write(&self, item: &Item) -> Result<String> {
        let item = std::slice::from_ref(item);
        match self.task.request.form {
            Form::Lines => serialize_lines(item, &self.job.budget),
            Form::Json => serialize_json_array(item, &self.job.budget)
                .map(|array| array[1..array.len() - 1].to_owned()),
        }
    }

    /// The written result, from the pieces of all parts in order.
    pub fn combine(&self, combine: Combine, pieces: Vec<Piece>) -> Result<String> {
        let texts = pieces.into_iter().map(|(_, text)| text);
        let is_true = |text: String| text.trim() == "true";
        let texts: Vec<String> = match combine {
            Combine::Concatenate => texts.collect(),
            Combine::Sum => vec![
                self.write(
                    &texts
                        .filter_map(|text| text.trim().parse::<i128>().ok())
                        .sum::<i128>()
                        .into(),
                )?,
            ],
            Combine::Any => vec![self.write(&texts.into_iter().any(is_true).into())?],
            Combine::All => vec![self.write(&texts.into_iter().all(is_true).into())?],
        };
        self.job
            .budget
            .check_output(texts.iter().map(String::len).sum())?;
        Ok(match self.task.request.form {
            Form::Lines => texts.concat(),
            Form::Json => format!("[{}]", texts.join(",")),
        })
    }
}
