//! Turns what the location service says into wire types.

use std::time::Duration;

use worldtree_location::{self as service, Query};
use worldtree_topology::Topology;

use super::wire::{Answer, Field, Found, Record, Stored};
use crate::http::objects::paths;
use crate::http::path_of;

fn seconds(age: Duration) -> f64 {
    age.as_millis() as f64 / 1000.0
}

pub(super) fn answer(topology: &Topology, query: &Query, answer: service::Answer) -> Answer {
    let found = |found: &service::Found| Found {
        address: found.address.to_string(),
        domain: path_of(topology, found.leaf),
        stored_at: path_of(topology, found.stored_at),
        properties: found.properties.to_string(),
        age: seconds(found.age),
        weight: Some(found.weight).filter(|weight| *weight != 1),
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
