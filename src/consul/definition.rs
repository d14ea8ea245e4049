//! Turns the body of a registration into an instance of the location service.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde_json::{Map, Value};
use worldtree_location::{Check, Health, Instance, Probe, Test};
use worldtree_redirect::entries::{Details, Entry, health_name};
use worldtree_topology::Outbound;

use super::fields::{Fields, invalid};
use super::not_offered;
use crate::http::Problem;
use crate::http::objects::{http_target, tcp_target};

/// Consul's default.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// For the id of a service or a check; with its node it must fit the link of a tuple.
const MAX_ID_BYTES: usize = 256;

/// A service with its checks.
pub(super) struct Definition {
    pub details: Details,
    pub checks: Vec<Check>,
}

/// A check with its name and its notes.
#[derive(Clone)]
pub(super) struct Labelled {
    pub check: Check,
    label: (String, String),
}

impl Definition {
    pub fn of(entry: &Entry) -> Self {
        Self {
            details: entry.details.clone(),
            checks: entry.instance.checks.clone(),
        }
    }

    pub fn instance(&self) -> Result<Instance, Problem> {
        Ok(Instance {
            id: scoped(&self.details.node, &self.details.id),
            details: serde_json::to_string(&self.details)
                .map_err(|error| invalid("Meta", error))?,
            checks: self.checks.clone(),
            maintenance: None,
        })
    }

    /// Adds a check that is registered by itself, or replaces the one with its id.
    pub fn add_check(&mut self, added: Labelled) {
        let id = unscoped(&added.check.id);
        self.details.added_checks.insert(id.to_owned());
        self.put_check(added);
    }

    pub fn remove_check(&mut self, id: &str) {
        self.details.checks.remove(id);
        self.details.added_checks.remove(id);
        self.checks.retain(|check| unscoped(&check.id) != id);
    }

    /// A sealed Vault registers its service again, and must not pass until it has added its check again.
    pub fn keep_added_checks(&mut self, old: &Self) {
        for check in old.checks.iter().cloned() {
            let id = unscoped(&check.id);
            if old.details.added_checks.contains(id) && !self.details.checks.contains_key(id) {
                let label = old.details.checks.get(id).cloned().unwrap_or_default();
                self.add_check(Labelled { check, label });
            }
        }
    }

    fn put_check(&mut self, Labelled { check, label }: Labelled) {
        let id = unscoped(&check.id).to_owned();
        self.details.checks.insert(id, label);
        match self.checks.iter_mut().find(|old| old.id == check.id) {
            Some(old) => *old = check,
            None => self.checks.push(check),
        }
    }
}

/// Many machines share this one agent, so each has its own ids for services and checks.
pub(super) fn scoped(node: impl std::fmt::Display, id: &str) -> String {
    format!("{node} {id}")
}

pub(super) fn unscoped(id: &str) -> &str {
    id.split_once(' ').map_or(id, |(_, id)| id)
}

pub(super) fn read(
    body: Map<String, Value>,
    node: IpAddr,
    outbound: &Outbound,
) -> Result<Definition, Problem> {
    let mut fields = unwrapped(body, "service")?;
    let name: String = fields
        .take("Name")?
        .ok_or_else(|| invalid("Name", "a service needs one"))?;
    let details = Details {
        node: node.to_string(),
        id: id_from("ID", fields.take("ID")?, || name.clone())?,
        address: fields.take("Address")?.unwrap_or_else(|| node.to_string()),
        port: fields.take("Port")?.unwrap_or_default(),
        tags: fields.take("Tags")?.unwrap_or_default(),
        meta: fields.take("Meta")?.unwrap_or_default(),
        tagged_addresses: tagged_addresses(fields.take("TaggedAddresses")?.unwrap_or_default())?,
        weights: fields.take("Weights")?.map(weights).transpose()?,
        enable_tag_override: fields.take("EnableTagOverride")?.unwrap_or_default(),
        name,
        ..Details::default()
    };
    let (one, more) = (
        fields.take("Check")?,
        fields.take::<Vec<_>>("Checks")?.unwrap_or_default(),
    );
    take_common(&mut fields)?;
    fields.finish("a service")?;

    let definitions: Vec<Fields> = one
        .into_iter()
        .chain(more)
        .map(Fields::new)
        .filter(|check| !check.is_empty())
        .collect();
    let (count, checks) = (definitions.len(), Vec::new());
    let mut service = Definition { details, checks };
    for (number, fields) in (1..).zip(definitions) {
        let Details { id, name, .. } = &service.details;
        let default_id = match count {
            1 => format!("service:{id}"),
            _ => format!("service:{id}:{number}"),
        };
        let defaults = (default_id, format!("Service '{name}' check"));
        let new = read_check(fields, defaults, node, outbound)?;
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

/// Reads a check that is registered by itself. Returns the id of its service too.
pub(super) fn read_added_check(
    body: Map<String, Value>,
    node: IpAddr,
    outbound: &Outbound,
) -> Result<(String, Labelled), Problem> {
    let mut fields = unwrapped(body, "check")?;
    let name: String = fields
        .take("Name")?
        .ok_or_else(|| invalid("Name", "a check needs one"))?;
    let service = fields.take("ServiceID")?.ok_or_else(|| {
        not_offered(
            "checks of a whole node",
            "name the check's service in `ServiceID`",
        )
    })?;
    take_common(&mut fields)?;
    let id = fields.take("CheckID")?.or(fields.take("ID")?);
    let defaults = (
        id_from("CheckID", id.or(Some(name.clone())), String::new)?,
        name,
    );
    Ok((service, read_check(fields, defaults, node, outbound)?))
}

/// Refuses a file of Consul's own configuration, which has the definition under a key.
fn unwrapped(body: Map<String, Value>, kind: &str) -> Result<Fields, Problem> {
    let is_named = |key: &str, name: &str| key.eq_ignore_ascii_case(name);
    let is_wrapper = |key: &&String| is_named(key, kind) || is_named(key, &format!("{kind}s"));
    let wrapper = body
        .iter()
        .filter(|(_, value)| value.is_object() || value.is_array());
    match wrapper.map(|(key, _)| key).find(is_wrapper) {
        Some(key) => Err(invalid(
            key,
            format_args!(
                "this wrapper belongs in a file of Consul's configuration; send one {kind} that is inside it"
            ),
        )),
        None => Ok(Fields::new(body)),
    }
}

/// Takes the fields that clients add to any registration.
fn take_common(fields: &mut Fields) -> Result<(), Problem> {
    for scope in ["Namespace", "Partition"] {
        let name = fields.take::<String>(scope)?;
        if name.is_some_and(|name| name != "default") {
            return Err(not_offered(format_args!("`{scope}`"), "leave it out"));
        }
    }
    // Some clients send their token in the body as well.
    fields.take::<String>("Token").map(drop)
}

fn id_from(
    name: &str,
    given: Option<String>,
    default: impl FnOnce() -> String,
) -> Result<String, Problem> {
    match given {
        Some(id) if id.len() > MAX_ID_BYTES || id.contains(char::is_control) => Err(invalid(
            name,
            format_args!("an id has at most {MAX_ID_BYTES} bytes, and no control characters"),
        )),
        given => Ok(given.unwrap_or_else(default)),
    }
}

fn weights(object: Map<String, Value>) -> Result<(u32, u32), Problem> {
    let mut fields = Fields::new(object);
    let weights = (
        fields.take("Passing")?.unwrap_or(1),
        fields.take("Warning")?.unwrap_or_default(),
    );
    fields.finish("`Weights`").map(|()| weights)
}

fn tagged_addresses(
    all: BTreeMap<String, Map<String, Value>>,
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

fn read_check(
    mut fields: Fields,
    (default_id, default_name): (String, String),
    node: IpAddr,
    outbound: &Outbound,
) -> Result<Labelled, Problem> {
    let given = fields.take("CheckID")?.or(fields.take("ID")?);
    let id = id_from("CheckID", given, || default_id)?;
    let label = (
        fields.take("Name")?.unwrap_or(default_name),
        fields.take("Notes")?.unwrap_or_default(),
    );
    let health = fields
        .take::<String>("Status")?
        .map_or(Ok(Health::Critical), |status| {
            health_named("Status", &status)
        })?;
    let remove_after = fields.duration("DeregisterCriticalServiceAfter")?;
    let (ttl, interval, timeout) = (
        fields.duration("TTL")?,
        fields.duration("Interval")?,
        fields.duration("Timeout")?,
    );
    let (http, tcp) = (
        fields.take::<String>("HTTP")?,
        fields.take::<String>("TCP")?,
    );
    if fields
        .take::<String>("Method")?
        .is_some_and(|method| !method.eq_ignore_ascii_case("GET"))
    {
        return Err(not_offered("a `Method` other than GET", "leave it out"));
    }
    fields.finish("a check")?;
    let probe = |target| {
        let interval =
            interval.ok_or_else(|| invalid("Interval", "an HTTP or TCP check needs one"))?;
        Ok::<_, Problem>(Test::Probe(Probe {
            target,
            interval,
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
        }))
    };
    let test = match (ttl, http, tcp) {
        (Some(ttl), None, None) => Test::Heartbeat(ttl),
        (None, Some(url), None) => probe(http_target(outbound, &url)?)?,
        (None, None, Some(endpoint)) => probe(tcp_target(outbound, &endpoint)?)?,
        _ => {
            return Err(invalid(
                "Check",
                "a check needs exactly one of `TTL`, `HTTP` and `TCP`",
            ));
        }
    };
    let check = Check {
        id: scoped(node, &id),
        test,
        remove_after,
        health,
        output: String::new(),
    };
    Ok(Labelled { check, label })
}

pub(super) fn health_named(field: &str, name: &str) -> Result<Health, Problem> {
    let all = [Health::Passing, Health::Warning, Health::Critical];
    let named = all
        .into_iter()
        .find(|health| health_name(*health).eq_ignore_ascii_case(name));
    named.ok_or_else(|| invalid(field, "it must be passing, warning or critical"))
}
