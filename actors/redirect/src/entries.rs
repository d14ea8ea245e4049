//! The services that a listing of addresses stands for, whichever way they were registered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_location::{Address, Handle, Health, Instance, Listed, Place};
use worldtree_topology::DomainId;

/// What a client has said of its service. It is stored as JSON in the instance's details, so a
/// later version may only add fields that have a default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// The name of its machine, which without an agent is the address that it was registered from.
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
    /// The ids of the checks that were registered by themselves, after the service.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub added_checks: BTreeSet<String>,
    /// Only for the instance that stands for a machine. That one has no `id` and no `name`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub machine: Option<MachineDetails>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MachineDetails {
    /// Tells two machines of one name apart.
    pub id: Option<String>,
    /// The version of its agent.
    pub agent: Option<String>,
    /// Of all that the agent last reported.
    pub digest: String,
    /// An admin wrote it last, so it holds for the services of other identities too.
    pub by_admin: bool,
}

impl Details {
    pub fn of(instance: &Instance) -> Option<Self> {
        serde_json::from_str(&instance.details).ok()
    }

    /// The address in the location service. A service without a port has only its host.
    pub fn endpoint(&self) -> String {
        match self.port {
            0 => self.address.clone(),
            port if self.address.contains(':') && !self.address.starts_with('[') => {
                format!("[{}]:{port}", self.address)
            }
            port => format!("{}:{port}", self.address),
        }
    }
}

/// One service on one machine, or a machine itself.
#[derive(Clone)]
pub struct Entry {
    pub handle: Handle,
    pub address: Address,
    pub details: Details,
    pub instance: Instance,
    pub moving: bool,
    pub owner: Option<Arc<str>>,
    pub expires_in: Option<Duration>,
}

pub fn health_name(health: Health) -> &'static str {
    match health {
        Health::Passing => "passing",
        Health::Warning => "warning",
        Health::Critical => "critical",
    }
}

/// An entry for each registration. An address that has none is one itself, named after its host.
pub fn entries(listed: Vec<Listed>) -> Vec<Entry> {
    let mut all = Vec::new();
    for Listed {
        handle,
        address,
        moving,
        owner,
        expires_in,
        mut instances,
        ..
    } in listed
    {
        if instances.is_empty() {
            instances.push(Instance::default());
        }
        for instance in instances {
            let details = match Details::of(&instance) {
                Some(details) if !instance.id.is_empty() => details,
                labels => plain(&handle, &address, labels.unwrap_or_default()),
            };
            all.push(Entry {
                handle: handle.clone(),
                address: address.clone(),
                details,
                instance,
                moving,
                owner: owner.clone(),
                expires_in,
            });
        }
    }
    all
}

fn plain(handle: &Handle, address: &Address, labels: Details) -> Details {
    let (host, port) = address.endpoint().unwrap_or((address.as_str(), None));
    Details {
        node: host.to_owned(),
        id: format!("{handle}@{address}"),
        name: handle.to_string(),
        address: host.to_owned(),
        port: port.unwrap_or_default(),
        ..labels
    }
}

impl Entry {
    pub fn place(&self, leaf: DomainId) -> Place {
        Place {
            leaf,
            address: self.address.clone(),
        }
    }

    pub fn health(&self) -> Health {
        if self.moving {
            Health::Critical
        } else {
            self.instance.health()
        }
    }

    pub fn has_tag(&self, tag: &str) -> bool {
        self.details
            .tags
            .iter()
            .any(|own| own.eq_ignore_ascii_case(tag))
    }

    /// Its share of the load, in its present health.
    pub fn weight(&self) -> u32 {
        let (passing, warning) = self.details.weights.unwrap_or((1, 1));
        if self.health() == Health::Passing {
            passing
        } else {
            warning
        }
    }
}
