//! Checks and carries out each location operation, for its route and for batches alike.

use futures::{Stream, StreamExt};
use worldtree_location::{
    self as service, Filter, Handle, Labels, LimitError, LocationError, PropertyMap, Query,
};
use worldtree_redirect::entries::Details;
use worldtree_topology::DomainId;

use super::wire::{Answer, Lookup, Move, Place, Prefer, Records, Registered, Registration};
use super::{answers, misses, tags};
use crate::api::seconds::Seconds;
use crate::http::objects::{not_found, problem, writable};
use crate::http::{Call, Problem, path_of};
use crate::security::Right;

fn parse_properties(name: &str, text: Option<&str>) -> Result<Option<PropertyMap>, Problem> {
    let parsed = text.map(str::parse).transpose();
    parsed.map_err(|error| Problem::bad_request("invalid_properties", format!("`{name}`: {error}")))
}

fn labels(body: &Registration) -> Option<Labels> {
    let weight = body.weight.map(u16::from);
    let details = Details {
        tags: body.tags.clone(),
        meta: body.meta.clone(),
        weights: weight.map(|weight| (weight.into(), weight.into())),
        ..Details::default()
    };
    (details != Details::default()).then(|| Labels {
        details: serde_json::json!(details).to_string(),
        weight: weight.unwrap_or(1),
    })
}

fn registration(
    call: &Call,
    handle: &Handle,
    body: &Registration,
) -> Result<service::Registration, Problem> {
    Ok(service::Registration {
        place: writable(call, handle, &body.domain, &body.address)?,
        properties: parse_properties("properties", body.properties.as_deref())?.unwrap_or_default(),
        ttl: body.ttl.map(|Seconds(ttl)| ttl),
        check: body
            .check
            .as_ref()
            .map(|check| check.probe(call))
            .transpose()?,
        labels: labels(body),
    })
}

fn described(call: &Call, handle: &Handle, place: &service::Place) -> Registered {
    let domain = path_of(call.topology(), place.leaf);
    Registered::bare(
        handle.as_str(),
        Place {
            domain,
            address: place.address.to_string(),
        },
    )
}

/// As [`described`], for an address that clients are now meant to find.
fn arrived(call: &Call, handle: &Handle, place: &service::Place) -> Registered {
    Registered {
        warning: call.api().host.dns_obstacle(handle),
        ..described(call, handle, place)
    }
}

/// Says which address an update missed.
fn update_problem(call: &Call, place: &Place, handle: &Handle, error: LocationError) -> Problem {
    match error {
        LocationError::NotFound => not_found(format!(
            "`{handle}` has no address `{}` in {}",
            place.address, place.domain
        )),
        other => problem(call.topology(), other),
    }
}

/// Calls `on_stored` once only the first try of the address's check is left to wait for.
pub(super) async fn insert(
    call: &Call,
    handle: &Handle,
    body: &Registration,
    on_stored: impl FnOnce(),
) -> Result<Registered, Problem> {
    let new = registration(call, handle, body)?;
    let stored = arrived(call, handle, &new.place);
    let leaf = new.place.leaf;
    let result = call
        .services
        .location
        .insert_and_tell(&call.access.caller(), handle.clone(), new, on_stored)
        .await;
    let inserted = result.map_err(|error| problem(call.topology(), error))?;
    if inserted.created {
        call.api().updates.note(handle, None, Some(leaf));
    }
    Ok(Registered {
        properties: body.properties.clone(),
        ttl: body.ttl,
        disabled: inserted.disabled,
        ..stored
    })
}

pub(super) async fn delete(call: &Call, handle: &Handle, named: &Place) -> Result<(), Problem> {
    let place = writable(call, handle, &named.domain, &named.address)?;
    let leaf = place.leaf;
    let result = call
        .services
        .location
        .delete(&call.access.caller(), handle.clone(), place)
        .await;
    result.map_err(|error| update_problem(call, named, handle, error))?;
    call.api().updates.note(handle, Some(leaf), None);
    Ok(())
}

pub(super) async fn will_move(
    call: &Call,
    handle: &Handle,
    named: &Place,
) -> Result<Registered, Problem> {
    let place = writable(call, handle, &named.domain, &named.address)?;
    let disabled = Registered {
        disabled: true,
        ..described(call, handle, &place)
    };
    let result = call
        .services
        .location
        .will_move(&call.access.caller(), handle.clone(), place)
        .await;
    result
        .map(|()| disabled)
        .map_err(|error| update_problem(call, named, handle, error))
}

pub(super) async fn move_completed(
    call: &Call,
    handle: &Handle,
    body: &Move,
) -> Result<Registered, Problem> {
    let old = writable(call, handle, &body.old.domain, &body.old.address)?;
    let new = registration(call, handle, &body.new)?;
    let stored = arrived(call, handle, &new.place);
    let (from, to) = (old.leaf, new.place.leaf);
    let location = &call.services.location;
    let result = location
        .move_completed(&call.access.caller(), handle.clone(), old, new)
        .await;
    let inserted = result.map_err(|error| update_problem(call, &body.old, handle, error))?;
    call.api().updates.note(handle, Some(from), Some(to));
    Ok(Registered {
        properties: body.new.properties.clone(),
        ttl: body.new.ttl,
        disabled: inserted.disabled,
        ..stored
    })
}

pub(super) fn may_read(call: &Call, handle: &Handle, from: DomainId) -> Result<(), Problem> {
    call.require(Right::Read, from, Some(handle.as_str()))
}

pub(super) fn query(call: &Call, handle: &Handle, lookup: &Lookup) -> Result<Query, Problem> {
    let from = call.origin(lookup.from.as_deref())?.id;
    may_read(call, handle, from)?;
    let want = parse_properties("want", lookup.want.as_deref())?.unwrap_or_default();
    let mask = parse_properties("mask", lookup.mask.as_deref())?.unwrap_or(want);
    let limit = lookup.limit.unwrap_or(1);
    // Checked here too, so that a watch is refused before its stream begins.
    if !(1..=service::MAX_LOOKUP_LIMIT).contains(&limit) {
        return Err(problem(call.topology(), LimitError::LookupLimit.into()));
    }
    let prefer = match lookup.prefer {
        None | Some(Prefer::Nearest) => service::Prefer::Nearest,
        Some(Prefer::Stable) => service::Prefer::Stable,
    };
    let trace = lookup.trace.unwrap_or(false);
    Ok(Query {
        handle: handle.clone(),
        from,
        filter: Filter { mask, want },
        prefer,
        limit,
        trace,
        draw: None,
        within: call.access.domains(call.topology()),
    })
}

pub(super) async fn lookup(
    call: &Call,
    handle: &Handle,
    lookup: &Lookup,
) -> Result<Answer, Problem> {
    let (mut query, services) = (query(call, handle, lookup)?, &call.services);
    query.draw = Some(rand::random());
    let result = match &lookup.tag {
        None => services.location.lookup(query.clone()).await,
        Some(tag) => Box::pin(tags::lookup(call, &query, tag)).await,
    };
    // The answer may lie in a leaf that was added meanwhile.
    let topology = &services.mesh.view().topology;
    let answer = answers::answer(
        topology,
        &query,
        result.map_err(|error| problem(topology, error))?,
    );
    if answer.addresses.is_empty() {
        return Err(Problem {
            visited: answer.visited.map(Vec::into),
            ..Box::pin(misses::explain(call, &query, lookup.tag.as_deref())).await
        });
    }
    Ok(answer)
}

pub(super) fn watch(
    call: &Call,
    query: Query,
) -> Result<impl Stream<Item = Result<Answer, Problem>> + use<>, Problem> {
    let services = &call.services;
    let results = services
        .location
        .watch(query.clone())
        .map_err(|error| problem(call.topology(), error))?;
    let mesh = services.mesh.clone();
    Ok(results.map(move |result| {
        let topology = &mesh.view().topology;
        match result {
            Ok(answer) => Ok(answers::answer(topology, &query, answer)),
            Err(error) => Err(problem(topology, error)),
        }
    }))
}

pub(super) async fn records(
    call: &Call,
    handle: &Handle,
    partial: bool,
) -> Result<Records, Problem> {
    let topology = call.topology();
    may_read(call, handle, topology.root().id)?;
    let result = call
        .services
        .location
        .walk_records(handle.clone(), partial)
        .await;
    let (views, silent) = result.map_err(|error| problem(topology, error))?;
    let mut records: Vec<_> = views
        .iter()
        .map(|view| answers::record(topology, view))
        .collect();
    if records.is_empty() && silent.is_empty() {
        return Err(not_found(format!("no node has a record of `{handle}`")));
    }
    records.sort_by(|a, b| a.domain.split('/').cmp(b.domain.split('/')));
    Ok(Records {
        handle: handle.to_string(),
        records,
        unreachable: crate::http::objects::paths(topology, &silent),
    })
}
