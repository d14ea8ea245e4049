//! The query parameters of Consul's API. One that a route does not know is refused, never ignored.

use std::time::Duration;

use actix_web::HttpRequest;
use serde::Serialize;
use serde_json::json;
use worldtree_topology::{Domain, parse_duration};

use super::filter::Filter;
use super::not_offered;
use crate::http::{Call, Problem};

/// Consul's default and longest wait for a blocking query.
const DEFAULT_WAIT: Duration = Duration::from_secs(300);
const MAX_WAIT: Duration = Duration::from_secs(600);

/// Taken by every route. While the leaf has a leader, that answers, which satisfies all three
/// consistency modes. The guard has read `token`.
const COMMON: [&str; 8] = [
    "dc",
    "token",
    "pretty",
    "stale",
    "consistent",
    "cached",
    "index",
    "wait",
];

pub(crate) struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub fn read(request: &HttpRequest, own: &[&str]) -> Result<Self, Problem> {
        let pairs = form_urlencoded::parse(request.query_string().as_bytes()).into_owned();
        let headers = [
            ("ns", "x-consul-namespace"),
            ("partition", "x-consul-partition"),
        ]
        .into_iter()
        .filter_map(|(name, header)| {
            let value = request.headers().get(header)?;
            Some((
                name.to_owned(),
                String::from_utf8_lossy(value.as_bytes()).into_owned(),
            ))
        });
        let pairs: Vec<(String, String)> = pairs.chain(headers).collect();
        for (name, value) in &pairs {
            match (name.as_str(), value.as_str()) {
                (name, _) if COMMON.contains(&name) || own.contains(&name) => {}
                ("filter" | "node-meta", "") | ("ns" | "partition", "" | "default") => {}
                (name, _) => {
                    return Err(not_offered(
                        format_args!("the parameter `{name}` here"),
                        "leave it out",
                    ));
                }
            }
        }
        Ok(Self(pairs))
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    /// The first value, unless it is empty.
    pub fn text<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.all(name).next().filter(|value| !value.is_empty())
    }

    /// A parameter without a value is true.
    pub fn flag(&self, name: &str) -> Result<Option<bool>, Problem> {
        let parse = |value: &str| match value.to_ascii_lowercase().as_str() {
            "" | "1" | "t" | "true" => Ok(true),
            "0" | "f" | "false" => Ok(false),
            _ => Err(invalid(name, "it must be true or false")),
        };
        self.all(name).next().map(parse).transpose()
    }

    pub fn allows_stale(&self) -> Result<bool, Problem> {
        Ok(self.flag("stale")? == Some(true) && self.flag("consistent")? != Some(true))
    }

    pub fn node_meta(&self) -> Vec<(&str, &str)> {
        let pairs = self.all("node-meta").filter(|pair| !pair.is_empty());
        pairs
            .map(|pair| pair.split_once(':').unwrap_or((pair, "")))
            .collect()
    }

    pub(super) fn filter(&self) -> Result<Option<Filter>, Problem> {
        self.text("filter").map(Filter::parse).transpose()
    }

    pub fn filtered<T: Serialize>(
        &self,
        items: impl Iterator<Item = T>,
    ) -> Result<Vec<T>, Problem> {
        let Some(filter) = self.filter()? else {
            return Ok(items.collect());
        };
        let taken = items.map(|item| Ok(filter.takes(&json!(item))?.then_some(item)));
        taken.filter_map(Result::transpose).collect()
    }

    /// The leaf that `dc` names, else the client's.
    pub fn leaf<'a>(&self, call: &'a Call) -> Result<&'a Domain, Problem> {
        match self.text("dc") {
            Some(name) => Ok(call.topology().resolve_leaf(name)?),
            None => call.origin(None),
        }
    }

    /// For a blocking query: the index that the client has, and how long to wait for another.
    pub fn blocking(&self) -> Result<Option<(u64, Duration)>, Problem> {
        let index = self
            .text("index")
            .map(str::parse::<u64>)
            .transpose()
            .map_err(|error| invalid("index", error))?;
        let wait = self.wait()?;
        Ok(index.filter(|index| *index > 0).map(|index| (index, wait)))
    }

    pub fn wait(&self) -> Result<Duration, Problem> {
        let wait = self
            .text("wait")
            .map(parse_duration)
            .transpose()
            .map_err(|error| invalid("wait", error))?;
        let wait = wait.filter(|wait| !wait.is_zero());
        Ok(wait.unwrap_or(DEFAULT_WAIT).min(MAX_WAIT))
    }
}

pub(super) fn invalid(name: &str, cause: impl std::fmt::Display) -> Problem {
    Problem::bad_request("invalid_parameter", format!("`{name}`: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_waits_ten_minutes_at_most() {
        let waits = ["599s", "601s"].map(|wait| {
            let pairs =
                [("index", "1"), ("wait", wait)].map(|(name, value)| (name.into(), value.into()));
            Parameters(pairs.into())
                .blocking()
                .unwrap()
                .unwrap()
                .1
                .as_secs()
        });
        assert_eq!(waits, [599, 600]);
    }
}
