//! Turns the body of a registration into an instance of the location service.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use worldtree_location::{Check, Health, Instance, Probe, Test};
use worldtree_topology::Outbound;

use super::fields::{Fields, invalid};
use super::not_offered;
use crate::api::Problem;
use crate::api::location::check::{http_target, tcp_target};

/// Consul's default.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// For the id of a service or a check; with its node it must fit the link of a tuple.
const MAX_ID_BYTES: usize = 256;

/// What a client has said of its service. It is stored as JSON in the instance's details, so a
/// later version may only add fields that have a default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Details {
    /// The address of the machine that registered it.
    pub node: String,
    pub id: String,
    /// In the letter case in which it was given.
    pub name: String,
    pub address: String,
    pub port: u16,
    pub tags: Vec<String>,
    pub meta: BTreeMap<String, String>,
    pub tagged_addresses: BTreeMap<String, (String, u16)>,
    /// While passing, and while warning.
    pub weights: Option<(u32, u32)>,
    pub enable_tag_override: bool,
    /// The name and the notes of each check, by its id.
    pub checks: BTreeMap<String, (String, String)>,
}

impl Details {
    pub(crate) fn of(instance: &Instance) -> Option<Self> {
        serde_json::from_str(&instance.details).ok()
    }

    /// The address in the location service. A service without a port has only its host.
    pub(super) fn endpoint(&self) -> String {
        match self.port {
            0 => self.address.clone(),
            port if self.address.contains(':') && !self.address.starts_with('[') => {
                format!("[{}]:{port}", self.address)
            }
            port => format!("{}:{port}", self.address),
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
) -> Result<(Details, Instance), Problem> {
    let mut fields = Fields::new(body);
    let name: String = fields
        .take("Name")?
        .ok_or_else(|| invalid("Name", "a service needs one"))?;
    let mut details = Details {
        node: node.to_string(),
        id: id_from("ID", fields.take("ID")?, || name.clone())?,
        address: fields.take("Address")?.unwrap_or_else(|| node.to_string()),
        port: fields.take("Port")?.unwrap_or_default(),
        tags: fields.take("Tags")?.unwrap_or_default(),
        meta: fields.take("Meta")?.unwrap_or_default(),
        tagged_addresses: tagged_addresses(fields.take("TaggedAddresses")?.unwrap_or_default())?,
        weights: fields.take("Weights")?.map(weights).transpose()?,
        enable_tag_override: fields.take("EnableTagOverride")?.unwrap_or_default(),
        checks: BTreeMap::new(),
        name,
    };
    let (one, more) = (
        fields.take("Check")?,
        fields.take::<Vec<_>>("Checks")?.unwrap_or_default(),
    );
    for scope in ["Namespace", "Partition"] {
        if fields
            .take::<String>(scope)?
            .is_some_and(|name| name != "default")
        {
            return Err(not_offered(format_args!("`{scope}`"), "leave it out"));
        }
    }
    // Some clients send their token in the body as well.
    fields.take::<String>("Token")?;
    fields.finish("a service")?;

    let definitions: Vec<Fields> = one
        .into_iter()
        .chain(more)
        .map(Fields::new)
        .filter(|check| !check.is_empty())
        .collect();
    let (count, mut checks) = (definitions.len(), Vec::new());
    for (place, definition) in definitions.into_iter().enumerate() {
        let number = (count > 1).then_some(place + 1);
        checks.push(read_check(definition, number, &mut details, outbound)?);
    }
    let text = serde_json::to_string(&details).map_err(|error| invalid("Meta", error))?;
    let instance = Instance {
        id: scoped(node, &details.id),
        details: text,
        checks,
        maintenance: None,
    };
    Ok((details, instance))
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

/// Reads one check, and notes its name in `details`. Only one of several has a `number`.
fn read_check(
    mut fields: Fields,
    number: Option<usize>,
    details: &mut Details,
    outbound: &Outbound,
) -> Result<Check, Problem> {
    let suffix = number
        .map(|number| format!(":{number}"))
        .unwrap_or_default();
    let given = fields.take("CheckID")?.or(fields.take("ID")?);
    let id = id_from("CheckID", given, || {
        format!("service:{}{suffix}", details.id)
    })?;
    let name = fields
        .take("Name")?
        .unwrap_or_else(|| format!("Service '{}' check", details.name));
    if details
        .checks
        .insert(
            id.clone(),
            (name, fields.take("Notes")?.unwrap_or_default()),
        )
        .is_some()
    {
        return Err(invalid(
            "CheckID",
            format_args!("two checks have the id `{id}`"),
        ));
    }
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
    Ok(Check {
        id: scoped(&details.node, &id),
        test,
        remove_after,
        health,
        output: String::new(),
    })
}

pub(super) fn health_named(field: &str, name: &str) -> Result<Health, Problem> {
    let all = [Health::Passing, Health::Warning, Health::Critical];
    let named = all
        .into_iter()
        .find(|health| super::entry::status(*health).eq_ignore_ascii_case(name));
    named.ok_or_else(|| invalid(field, "it must be passing, warning or critical"))
}
