//! The checks of a service, as Consul shows them.

use worldtree_location::{Health, Target, Test};
use worldtree_redirect::entries::{Details, Entry};

use super::definition::unscoped;

pub(super) struct CheckState {
    pub id: String,
    pub name: String,
    pub notes: String,
    pub kind: &'static str,
    pub health: Health,
    pub output: String,
}

impl CheckState {
    pub(super) fn of(entry: &Entry) -> Vec<Self> {
        let Details {
            id: service,
            name: service_name,
            checks: labels,
            ..
        } = &entry.details;
        let tested = entry.instance.checks.iter().map(|check| {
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
        let reason = entry
            .instance
            .maintenance
            .clone()
            .or_else(|| entry.moving.then(|| "The object is moving".to_owned()));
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
