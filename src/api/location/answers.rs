//! Turns what the location service says into wire types and problems.

use std::time::Duration;

use actix_web::http::StatusCode;
use worldtree_location::{self as service, LimitError, LocationError, Query};
use worldtree_topology::{DomainId, Topology};

use super::wire::{Answer, Field, Found, Record, Stored};
use crate::api::Problem;
use crate::api::request::path_of;

/// The code of a refusal that is worth trying again at once.
pub(super) const BUSY: &str = "busy";

fn seconds(age: Duration) -> f64 {
    age.as_millis() as f64 / 1000.0
}

fn paths(topology: &Topology, domains: &[DomainId]) -> Vec<String> {
    domains
        .iter()
        .map(|&domain| path_of(topology, domain))
        .collect()
}

pub(super) fn answer(topology: &Topology, query: &Query, answer: service::Answer) -> Answer {
    let found = |found: &service::Found| Found {
        address: found.address.to_string(),
        domain: path_of(topology, found.leaf),
        stored_at: path_of(topology, found.stored_at),
        properties: found.properties.to_string(),
        age: seconds(found.age),
    };
    Answer {
        handle: query.handle.to_string(),
        addresses: answer.addresses.iter().map(found).collect(),
        visited: query.trace.then(|| paths(topology, &answer.visited)),
        unreachable: paths(topology, &answer.unreachable),
    }
}

pub(super) fn record(topology: &Topology, record: &service::RecordView) -> Record {
    let stored = |stored: &service::AddressView| Stored {
        address: stored.address.to_string(),
        domain: path_of(topology, stored.leaf),
        properties: stored.properties.to_string(),
        age: seconds(stored.age),
        disabled: stored.disabled,
    };
    let field = |field: &service::FieldView| Field {
        subdomain: path_of(topology, field.subdomain),
        age: seconds(field.age),
        pointer: field.pointer,
        properties: field
            .properties
            .as_ref()
            .map(|maps| maps.iter().map(ToString::to_string).collect()),
        addresses: field.addresses.iter().map(stored).collect(),
    };
    Record {
        domain: path_of(topology, record.domain),
        history: record.history.map(seconds),
        fields: record.fields.iter().map(field).collect(),
    }
}

pub(super) fn not_found(detail: impl ToString) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", detail)
}

pub(crate) fn problem(topology: &Topology, error: LocationError) -> Problem {
    let (status, code) = match &error {
        LocationError::NotFound => return not_found(error),
        LocationError::Unreachable(domains) => return unreachable(paths(topology, domains)),
        LocationError::NotOwner => (StatusCode::FORBIDDEN, "not_owner"),
        LocationError::NotALeaf => (StatusCode::BAD_REQUEST, "not_a_leaf"),
        LocationError::Busy => (StatusCode::SERVICE_UNAVAILABLE, BUSY),
        LocationError::Storage(_) => (StatusCode::SERVICE_UNAVAILABLE, "storage"),
        LocationError::Limit(LimitError::LookupLimit) => {
            (StatusCode::BAD_REQUEST, "invalid_parameter")
        }
        LocationError::Limit(LimitError::Ttl) => (StatusCode::BAD_REQUEST, "invalid_field"),
        LocationError::Limit(LimitError::Checks | LimitError::CheckTime) => {
            (StatusCode::BAD_REQUEST, "invalid_check")
        }
        LocationError::Limit(_) => (StatusCode::CONFLICT, "too_many_addresses"),
    };
    Problem::new(status, code, error)
}

pub(in crate::api) fn unreachable(domains: Vec<String>) -> Problem {
    let who = match &domains[..] {
        [] => "a domain".to_owned(),
        [only] => only.clone(),
        [first, more @ ..] => format!("{first} and {} more", more.len()),
    };
    let detail = format!(
        "{who} did not answer, so the outcome is unknown; try again, and see `worldtree status`"
    );
    Problem {
        unreachable: Some(domains),
        ..Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unreachable", detail)
    }
}
