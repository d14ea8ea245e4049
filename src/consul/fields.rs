//! Reads a JSON object as Consul does: keys in any letter case, with or without underscores.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use worldtree_topology::parse_duration;

use super::not_offered;
use crate::http::Problem;

/// The keys that have not been taken yet, as they were written.
pub(super) struct Fields(Vec<(String, Value)>);

impl Fields {
    pub fn new(object: Map<String, Value>) -> Self {
        Self(
            object
                .into_iter()
                .filter(|(_, value)| !is_unset(value))
                .collect(),
        )
    }

    pub fn ignore(&mut self, names: &[&str]) {
        let is_ignored = |key: &str| {
            names
                .iter()
                .any(|name| key.replace('_', "").eq_ignore_ascii_case(name))
        };
        self.0.retain(|(key, _)| !is_ignored(key));
    }

    /// One object or a list of them, which in HCL look the same. Empty ones are left out.
    pub fn take_objects(&mut self, name: &str) -> Result<Vec<Map<String, Value>>, Problem> {
        let list = match self.take(name)? {
            Some(Value::Array(list)) => list,
            one => Vec::from_iter(one),
        };
        let objects: Vec<Map<String, Value>> =
            serde_json::from_value(list.into()).map_err(|error| invalid(name, error))?;
        Ok(objects
            .into_iter()
            .filter(|object| !object.values().all(is_unset))
            .collect())
    }

    pub fn take_checks(&mut self) -> Result<Vec<Map<String, Value>>, Problem> {
        Ok([self.take_objects("Check")?, self.take_objects("Checks")?].concat())
    }

    /// The keys that have not been taken.
    pub fn rest(self) -> Vec<String> {
        self.0.into_iter().map(|(key, _)| key).collect()
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>, Problem> {
        let is_named =
            |(key, _): &mut (String, Value)| key.replace('_', "").eq_ignore_ascii_case(name);
        let values: Vec<(String, Value)> = self.0.extract_if(.., is_named).collect();
        if values.iter().any(|(_, value)| *value != values[0].1) {
            return Err(invalid(name, "it is given twice, with different values"));
        }
        let value = values
            .into_iter()
            .next()
            .map(|(_, value)| serde_json::from_value(value));
        value.transpose().map_err(|error| invalid(name, error))
    }

    /// Text such as `1m30s`, or a number of nanoseconds as Go writes one. Zero is as good as absent.
    pub fn duration(&mut self, name: &str) -> Result<Option<Duration>, Problem> {
        let parse = |value: Value| match (value.as_str(), value.as_u64()) {
            (Some(text), _) => parse_duration(text).map_err(|error| invalid(name, error)),
            (_, Some(nanoseconds)) => Ok(Duration::from_nanos(nanoseconds)),
            _ => Err(invalid(name, "expected a duration such as \"10s\"")),
        };
        Ok(self
            .take(name)?
            .map(parse)
            .transpose()?
            .filter(|time| !time.is_zero()))
    }

    /// Refuses whatever has not been taken.
    pub fn finish(self, place: &str) -> Result<(), Problem> {
        match self.0.first() {
            Some((key, _)) => Err(not_offered(
                format_args!("`{key}` in {place}"),
                "nothing was changed; leave it out",
            )),
            None => Ok(()),
        }
    }
}

/// Clients send Go's zero values for the features that they do not use.
fn is_unset(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::Bool(true) => false,
        Value::Number(number) => number.as_u64() == Some(0),
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields
            .values()
            .all(|value| matches!(value, Value::Null | Value::Bool(false))),
    }
}

pub(super) fn invalid(name: &str, cause: impl std::fmt::Display) -> Problem {
    Problem::bad_request("invalid_field", format!("`{name}`: {cause}"))
}
