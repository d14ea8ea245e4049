//! The services that a listing of addresses stands for, whichever way they were registered.

use worldtree_location::{Address, Handle, Health, Instance, Listed, Place, Target, Test};
use worldtree_topology::DomainId;

use super::definition::{Details, unscoped};

/// One service on one node.
pub(crate) struct Entry {
    pub handle: Handle,
    pub address: Address,
    pub details: Details,
    pub instance: Instance,
    moving: bool,
}

/// A check as Consul shows it.
pub(super) struct CheckState {
    pub id: String,
    pub name: String,
    pub notes: String,
    pub kind: &'static str,
    pub health: Health,
    pub output: String,
}

pub(crate) fn status(health: Health) -> &'static str {
    match health {
        Health::Passing => "passing",
        Health::Warning => "warning",
        Health::Critical => "critical",
    }
}

/// An entry for each registration. An address that has none is one itself, named after its host.
pub(crate) fn entries(listed: Vec<Listed>) -> Vec<Entry> {
    let mut all = Vec::new();
    for Listed {
        handle,
        address,
        moving,
        mut instances,
        ..
    } in listed
    {
        if instances.is_empty() {
            instances.push(Instance::default());
        }
        for instance in instances {
            let details = Details::of(&instance).unwrap_or_else(|| plain(&handle, &address));
            all.push(Entry {
                handle: handle.clone(),
                address: address.clone(),
                details,
                instance,
                moving,
            });
        }
    }
    all
}

fn plain(handle: &Handle, address: &Address) -> Details {
    let (host, port) = address.endpoint().unwrap_or((address.as_str(), None));
    Details {
        node: host.to_owned(),
        id: format!("{handle}@{address}"),
        name: handle.to_string(),
        address: host.to_owned(),
        port: port.unwrap_or_default(),
        ..Details::default()
    }
}

impl Entry {
    pub(super) fn place(&self, leaf: DomainId) -> Place {
        Place {
            leaf,
            address: self.address.clone(),
        }
    }

    pub(crate) fn health(&self) -> Health {
        if self.moving {
            Health::Critical
        } else {
            self.instance.health()
        }
    }

    pub(crate) fn has_tag(&self, tag: &str) -> bool {
        self.details
            .tags
            .iter()
            .any(|own| own.eq_ignore_ascii_case(tag))
    }

    /// Its share of the load, in its present health.
    pub(crate) fn weight(&self) -> u32 {
        let (passing, warning) = self.details.weights.unwrap_or((1, 1));
        if self.health() == Health::Passing {
            passing
        } else {
            warning
        }
    }

    pub(super) fn checks(&self) -> Vec<CheckState> {
        let Details {
            id: service,
            name: service_name,
            checks: labels,
            ..
        } = &self.details;
        let tested = self.instance.checks.iter().map(|check| {
            let id = if check.id.is_empty() {
                format!("service:{service}")
            } else {
                unscoped(&check.id).to_owned()
            };
            let (name, notes) = labels
                .get(&id)
                .cloned()
                .unwrap_or_else(|| (format!("Service '{service_name}' check"), String::new()));
            let kind = match &check.test {
                Test::Heartbeat(_) => "ttl",
                Test::Probe(probe) if matches!(probe.target, Target::Http(_)) => "http",
                Test::Probe(_) => "tcp",
            };
            CheckState {
                id,
                name,
                notes,
                kind,
                health: check.health,
                output: check.output.clone(),
            }
        });
        let reason = self
            .instance
            .maintenance
            .clone()
            .or_else(|| self.moving.then(|| "The object is moving".to_owned()));
        let maintenance = reason.map(|notes| CheckState {
            id: format!("_service_maintenance:{service}"),
            name: "Service Maintenance Mode".to_owned(),
            notes,
            kind: "maintenance",
            health: Health::Critical,
            output: String::new(),
        });
        tested.chain(maintenance).collect()
    }
}
