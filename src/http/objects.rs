//! What the API and Consul's routes both read of the location service's input, and make of its errors.

use actix_web::http::StatusCode;
use worldtree_location::{self as service, Address, Handle, LimitError, LocationError};
use worldtree_topology::{DomainId, Topology};

use super::{Call, Problem, path_of};
use crate::security::Right;

/// Leaves that are listed at the same time.
pub(crate) const CONCURRENT_LEAVES: usize = 16;
/// The code of a refusal that is worth trying again at once.
pub(crate) const BUSY: &str = "busy";

pub(crate) fn parse_handle(text: &str) -> Result<Handle, Problem> {
    Handle::parse(text).map_err(|error| Problem::bad_request("invalid_handle", error))
}

pub(crate) fn refuse_reserved(handle: &Handle) -> Result<&Handle, Problem> {
    let detail =
        "only worldtree itself writes handles that start with `worldtree:`; choose another";
    match handle.is_reserved() {
        true => Err(Problem::bad_request("reserved_handle", detail)),
        false => Ok(handle),
    }
}

/// A place that this caller may change the object's addresses in.
pub(crate) fn writable(
    call: &Call,
    handle: &Handle,
    domain: &str,
    address: &str,
) -> Result<service::Place, Problem> {
    refuse_reserved(handle)?;
    let leaf = call.topology().resolve_leaf(domain)?.id;
    call.require(Right::Write, leaf, Some(handle.as_str()))?;
    let address =
        Address::parse(address).map_err(|error| Problem::bad_request("invalid_address", error))?;
    Ok(service::Place { leaf, address })
}

pub(crate) fn paths(topology: &Topology, domains: &[DomainId]) -> Vec<String> {
    domains
        .iter()
        .map(|&domain| path_of(topology, domain))
        .collect()
}

pub(crate) fn not_found(detail: impl ToString) -> Problem {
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

pub(crate) fn unreachable(domains: Vec<String>) -> Problem {
    let who = match &domains[..] {
        [] => "a domain".to_owned(),
        [only] => only.clone(),
        [first, more @ ..] => format!("{first} and {} more", more.len()),
    };
    let detail = format!(
        "{who} did not answer, so the outcome is unknown; try again, and see `worldtree status`"
    );
    Problem {
        unreachable: Some(domains.into()),
        ..Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unreachable", detail)
    }
}
