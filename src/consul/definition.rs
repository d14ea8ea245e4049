//! Reads Consul's definitions of services and checks, from a request's body or from a file.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Map, Value};
use worldtree_location::{Check, Health, Probe, ProbeOptions, Test, Thresholds};
use worldtree_redirect::entries::{Details, health_name};

use super::agent::Machine;
use super::fields::{Fields, invalid};
use super::not_offered;
use crate::catalog::{Definition, HEARTBEAT_CHECK, Labelled, scoped, unscoped};
use crate::http::Problem;
use crate::http::checks::{grpc_target, http_target, invalid_check, tcp_target};

/// Consul's default.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// For the id of a service or a check; with its node it must fit the link of a tuple.
const MAX_ID_BYTES: usize = 256;

type Object = Map<String, Value>;

/// What one file of Consul's configuration has for an agent of ours.
#[derive(Default)]
pub(crate) struct Configuration {
    pub services: Vec<Definition>,
    /// Each with the id of its service.
    pub checks: Vec<(String, Labelled)>,
    pub node_meta: BTreeMap<String, String>,
    /// The keys that configure Consul itself.
    pub ignored: Vec<String>,
}

pub(crate) fn read_configuration(
    file: Object,
    machine: &Machine,
) -> Result<Configuration, Problem> {
    let mut fields = Fields::new(file);
    let services = [
        fields.take_objects("service")?,
        fields.take_objects("services")?,
    ]
    .concat();
    let checks = fields
        .take_checks()?
        .into_iter()
        .map(|check| read_added_check(check, machine));
    Ok(Configuration {
        services: (services.into_iter().map(|service| read(service, machine)))
            .collect::<Result<_, _>>()?,
        checks: checks.collect::<Result<_, _>>()?,
        node_meta: fields.take("NodeMeta")?.unwrap_or_default(),
        ignored: fields.rest(),
    })
}

pub(crate) fn probe_of(check: &Check) -> Option<&Probe> {
    match &check.test {
        Test::Probe(probe) => Some(probe),
        _ => None,
    }
}

fn take_details(
    fields: &mut Fields,
    name_key: &str,
    machine: &Machine,
) -> Result<Details, Problem> {
    let name: String =
        (fields.take(name_key)?).ok_or_else(|| invalid(name_key, "a service needs one"))?;
    take_common(fields)?;
    Ok(Details {
        node: machine.name.clone(),
        id: bounded_id("ID", fields.take("ID")?)?.unwrap_or_else(|| name.clone()),
        address: fields
            .take("Address")?
            .unwrap_or_else(|| machine.address.clone()),
        port: fields.take("Port")?.unwrap_or_default(),
        tags: fields.take("Tags")?.unwrap_or_default(),
        meta: fields.take("Meta")?.unwrap_or_default(),
        tagged_addresses: tagged_addresses(fields.take("TaggedAddresses")?.unwrap_or_default())?,
        weights: fields.take("Weights")?.map(weights).transpose()?.flatten(),
        enable_tag_override: fields.take("EnableTagOverride")?.unwrap_or_default(),
        name,
        ..Details::default()
    })
}

/// The service in the body of `catalog/register`.
pub(super) fn read_external(body: Object, machine: &Machine) -> Result<Definition, Problem> {
    let mut fields = Fields::new(body);
    let details = take_details(&mut fields, "Service", machine)?;
    fields.ignore(&["CreateIndex", "ModifyIndex", "ContentHash", "Datacenter"]);
    fields
        .finish("a service")
        .map(|()| Definition::new(details))
}

pub(super) fn read(body: Object, machine: &Machine) -> Result<Definition, Problem> {
    let mut fields = unwrapped(body, "service")?;
    let mut service = Definition::new(take_details(&mut fields, "Name", machine)?);
    let checks = fields.take_checks()?;
    fields.finish("a service")?;
    let count = checks.len();
    for (number, check) in (1..).zip(checks) {
        let Details { id, name, .. } = &service.details;
        let default_id = match count {
            1 => format!("service:{id}"),
            _ => format!("service:{id}:{number}"),
        };
        let defaults = (default_id, format!("Service '{name}' check"));
        let new = read_check(Fields::new(check), defaults, machine)?;
        if service.checks.iter().any(|old| old.id == new.check.id) {
            let id = unscoped(&new.check.id);
            return Err(invalid(
                "CheckID",
                format_args!("two checks have the id `{id}`"),
            ));
        }
        service.put_check(new);
    }
    Ok(service)
}

/// Reads a check that is registered by itself. Returns the id of its service too, which is empty for the machine.
pub(super) fn read_added_check(
    body: Object,
    machine: &Machine,
) -> Result<(String, Labelled), Problem> {
    let mut fields = unwrapped(body, "check")?;
    let name: String =
        (fields.take("Name")?).ok_or_else(|| invalid("Name", "a check needs one"))?;
    let service = fields.take("ServiceID")?.unwrap_or_default();
    take_common(&mut fields)?;
    let id = check_id(
        fields
            .take("CheckID")?
            .or(fields.take("ID")?)
            .or(Some(name.clone())),
    )?;
    Ok((
        service,
        read_check(fields, (id.unwrap_or_default(), name), machine)?,
    ))
}

/// Refuses a file of Consul's own configuration, which has the definition under a key.
fn unwrapped(body: Object, kind: &str) -> Result<Fields, Problem> {
    let is_named = |key: &str, name: &str| key.eq_ignore_ascii_case(name);
    let is_wrapper = |key: &&String| is_named(key, kind) || is_named(key, &format!("{kind}s"));
    let wrapper = body
        .iter()
        .filter(|(_, value)| value.is_object() || value.is_array());
    match wrapper.map(|(key, _)| key).find(is_wrapper) {
        Some(key) => Err(invalid(
            key,
            format_args!(
                "this wrapper belongs in a file of Consul's configuration; send one {kind} that is inside it, or put the file into an agent's --config-dir"
            ),
        )),
        None => Ok(Fields::new(body)),
    }
}

/// Takes the fields that clients add to any registration.
pub(super) fn take_common(fields: &mut Fields) -> Result<(), Problem> {
    for scope in ["Namespace", "Partition"] {
        let name = fields.take::<String>(scope)?;
        if name.is_some_and(|name| name != "default") {
            return Err(not_offered(format_args!("`{scope}`"), "leave it out"));
        }
    }
    // Some clients send their token in the body as well.
    fields.take::<String>("Token").map(drop)
}

fn bounded_id(key: &str, given: Option<String>) -> Result<Option<String>, Problem> {
    match given {
        Some(id) if id.len() > MAX_ID_BYTES || id.contains(char::is_control) => Err(invalid(
            key,
            format_args!("an id has at most {MAX_ID_BYTES} bytes, and no control characters"),
        )),
        given => Ok(given),
    }
}

pub(super) fn check_id(given: Option<String>) -> Result<Option<String>, Problem> {
    match given.as_deref() {
        Some(HEARTBEAT_CHECK) => Err(invalid("CheckID", "that is the id of an agent's heartbeat")),
        _ => bounded_id("CheckID", given),
    }
}

/// Go's clients send two zeros for none.
fn weights(object: Object) -> Result<Option<(u32, u32)>, Problem> {
    let mut fields = Fields::new(object);
    let given = (fields.take("Passing")?, fields.take("Warning")?);
    fields.finish("`Weights`")?;
    Ok((given != (None, None)).then(|| (given.0.unwrap_or(1), given.1.unwrap_or(0))))
}

fn tagged_addresses(
    all: BTreeMap<String, Object>,
) -> Result<BTreeMap<String, (String, u16)>, Problem> {
    let read = |(tag, object)| {
        let mut fields = Fields::new(object);
        let address = (
            fields.take("Address")?.unwrap_or_default(),
            fields.take("Port")?.unwrap_or_default(),
        );
        fields.finish("`TaggedAddresses`").map(|()| (tag, address))
    };
    all.into_iter().map(read).collect()
}

pub(super) fn take_health(fields: &mut Fields) -> Result<Health, Problem> {
    let status = fields.take::<String>("Status")?;
    status.map_or(Ok(Health::Critical), |status| {
        health_named("Status", &status)
    })
}

fn read_check(
    mut fields: Fields,
    (default_id, default_name): (String, String),
    machine: &Machine,
) -> Result<Labelled, Problem> {
    let id = check_id(fields.take("CheckID")?.or(fields.take("ID")?))?.unwrap_or(default_id);
    let label = (
        fields.take("Name")?.unwrap_or(default_name),
        fields.take("Notes")?.unwrap_or_default(),
    );
    let (health, remove_after) = (
        take_health(&mut fields)?,
        fields.duration("DeregisterCriticalServiceAfter")?,
    );
    let mut check = Check::new(scoped(&machine.name, &id), read_test(fields)?);
    (check.health, check.remove_after) = (health, remove_after);
    Ok(Labelled { check, label })
}

fn read_test(mut fields: Fields) -> Result<Test, Problem> {
    let [ttl, interval, timeout] = ["TTL", "Interval", "Timeout"].map(|name| fields.duration(name));
    let [http, tcp, grpc] = ["HTTP", "TCP", "GRPC"].map(|name| fields.take::<String>(name));
    let (grpc_uses_tls, options) = (
        fields.take("GRPCUseTLS")?.unwrap_or(false),
        take_options(&mut fields)?,
    );
    // No check here passes on what an answer says, so its output is short.
    fields.ignore(&["OutputMaxSize"]);
    fields.finish("a check")?;
    let target = match (ttl?, http?, tcp?, grpc?) {
        (Some(ttl), None, None, None) => return Ok(Test::Heartbeat(ttl)),
        (None, Some(url), None, None) => http_target(&url)?,
        (None, None, Some(endpoint), None) => tcp_target(&endpoint)?,
        (None, None, None, Some(endpoint)) => grpc_target(&endpoint, grpc_uses_tls)?,
        _ => {
            return Err(invalid(
                "Check",
                "a check needs exactly one of `TTL`, `HTTP`, `TCP` and `GRPC`",
            ));
        }
    };
    Ok(Test::Probe(Probe {
        target,
        interval: interval?
            .ok_or_else(|| invalid("Interval", "an HTTP, TCP or gRPC check needs one"))?,
        timeout: timeout?.unwrap_or(DEFAULT_TIMEOUT),
        options: Box::new(options),
    }))
}

fn take_options(fields: &mut Fields) -> Result<ProbeOptions, Problem> {
    let headers: BTreeMap<String, Vec<String>> = fields.take("Header")?.unwrap_or_default();
    let pairs = |(name, values): (String, Vec<String>)| {
        values.into_iter().map(move |value| (name.clone(), value))
    };
    let [passing, warning, critical] = [
        "SuccessBeforePassing",
        "FailuresBeforeWarning",
        "FailuresBeforeCritical",
    ]
    .map(|name| fields.take::<u32>(name));
    let (passing, critical) = (passing?.unwrap_or(0), critical?.unwrap_or(0));
    let thresholds = Thresholds {
        passing,
        warning: warning?.unwrap_or(critical),
        critical,
    };
    if thresholds.warning > critical {
        return Err(invalid(
            "FailuresBeforeWarning",
            "it cannot be above `FailuresBeforeCritical`",
        ));
    }
    let method = fields
        .take::<String>("Method")?
        .map(|method| method.to_ascii_uppercase());
    let options = ProbeOptions {
        method: method.filter(|method| method != "GET"),
        headers: headers.into_iter().flat_map(pairs).collect(),
        body: fields.take("Body")?.unwrap_or_default(),
        stops_at_redirect: fields.take("DisableRedirects")?.unwrap_or_default(),
        skips_verification: fields.take("TLSSkipVerify")?.unwrap_or_default(),
        server_name: fields.take("TLSServerName")?,
        thresholds: (passing.max(critical) > 1).then_some(thresholds),
    };
    let request = options.request();
    request.map_err(|error| invalid_check(format_args!("`Method` or `Header`: {error}")))?;
    Ok(options)
}

pub(super) fn health_named(field: &str, name: &str) -> Result<Health, Problem> {
    let all = [Health::Passing, Health::Warning, Health::Critical];
    let named = all
        .into_iter()
        .find(|health| health_name(*health).eq_ignore_ascii_case(name));
    named.ok_or_else(|| invalid(field, "it must be passing, warning or critical"))
}
