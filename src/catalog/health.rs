//! How well a service or a machine is, and why.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_location::{Check, Health, MachineState, Target, Test};
use worldtree_redirect::entries::Entry;

use super::unscoped;

/// The check of a machine that its agent's heartbeats keep passing. Consul's clients know it by this id.
pub(crate) const HEARTBEAT_CHECK: &str = "serfHealth";
const MAINTENANCE: &str = "maintenance";

/// A check as people are shown it. Maintenance is one too.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CheckState {
    pub id: String,
    pub name: String,
    pub notes: String,
    pub kind: String,
    pub health: Health,
    pub output: String,
}

pub(crate) fn kind_of(test: &Test) -> &str {
    match test {
        Test::Heartbeat(_) => "ttl",
        Test::Elsewhere(kind) => kind,
        Test::Probe(probe) => match probe.target {
            Target::Http(_) => "http",
            Target::Tcp { .. } => "tcp",
            Target::Grpc { .. } => "grpc",
        },
    }
}

impl CheckState {
    /// The entry's own, without those of its machine.
    pub(crate) fn of(entry: &Entry) -> Vec<Self> {
        let moving = || entry.moving.then(|| "The object is moving".to_owned());
        let maintenance = entry
            .instance
            .maintenance
            .clone()
            .or_else(moving)
            .map(|notes| {
                let (id, name) = match entry.handle.is_machine() {
                    true => ("_node_maintenance".to_owned(), "Node Maintenance Mode"),
                    false => (
                        format!("_service_maintenance:{}", entry.details.id),
                        "Service Maintenance Mode",
                    ),
                };
                Self {
                    id,
                    name: name.to_owned(),
                    notes,
                    kind: MAINTENANCE.to_owned(),
                    health: Health::Critical,
                    output: String::new(),
                }
            });
        let tested = entry
            .instance
            .checks
            .iter()
            .map(|check| Self::tested(entry, check));
        tested.chain(maintenance).collect()
    }

    fn tested(entry: &Entry, check: &Check) -> Self {
        let details = &entry.details;
        let id = match check.id.as_str() {
            "" => format!("service:{}", details.id),
            id => unscoped(id).to_owned(),
        };
        let unnamed = || (format!("Service '{}' check", details.name), String::new());
        let (name, notes) = details.checks.get(&id).cloned().unwrap_or_else(unnamed);
        let (kind, output) = match (id == HEARTBEAT_CHECK, check.health) {
            (true, Health::Passing) => ("", "Agent alive and reachable"),
            (true, _) => ("", "Agent not live or unreachable"),
            (false, _) => (kind_of(&check.test), check.output.as_str()),
        };
        Self {
            id,
            name,
            notes,
            kind: kind.to_owned(),
            health: check.health,
            output: output.to_owned(),
        }
    }

    fn reason(&self, of_machine: bool) -> (Verdict, String) {
        let whose = if of_machine { "the machine's " } else { "" };
        match self.health {
            _ if self.kind == MAINTENANCE && of_machine => (
                Verdict::Maintenance,
                format!("the machine is drained: {}", self.notes),
            ),
            _ if self.kind == MAINTENANCE => (Verdict::Maintenance, self.notes.clone()),
            Health::Critical if self.id == HEARTBEAT_CHECK => {
                (Verdict::Failing, "the machine's agent is silent".to_owned())
            }
            health => {
                let output = Some(self.output.as_str()).filter(|output| !output.is_empty());
                let reason = format!(
                    "{whose}check {}: {}",
                    self.id,
                    output.unwrap_or("it has not passed")
                );
                (Verdict::from(health), reason)
            }
        }
    }
}

/// A machine. Each of its services stores a copy as JSON, so a later version may only add fields that have a default.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Node {
    pub name: String,
    pub address: String,
    pub id: Option<String>,
    /// The version of its agent.
    pub agent: Option<String>,
    pub meta: BTreeMap<String, String>,
    pub tagged_addresses: BTreeMap<String, String>,
    pub checks: Vec<CheckState>,
}

impl Node {
    /// The machine that the entry stands for, or else the one that it runs on.
    pub(crate) fn of(entry: &Entry) -> Self {
        let details = &entry.details;
        let Some(machine) = &details.machine else {
            let copy = (entry.instance.machine.as_ref())
                .and_then(|state| serde_json::from_str(&state.details).ok());
            return copy.unwrap_or_else(|| Self {
                name: details.node.clone(),
                address: details.node.clone(),
                ..Self::default()
            });
        };
        let tagged = details.tagged_addresses.iter();
        Self {
            name: details.node.clone(),
            address: details.address.clone(),
            id: machine.id.clone(),
            agent: machine.agent.clone(),
            meta: details.meta.clone(),
            tagged_addresses: tagged
                .map(|(tag, (address, _))| (tag.clone(), address.clone()))
                .collect(),
            checks: CheckState::of(entry),
        }
    }

    pub(crate) fn state(&self) -> MachineState {
        let worst = self.checks.iter().map(|check| check.health).max();
        MachineState {
            health: worst.unwrap_or(Health::Passing),
            details: serde_json::json!(self).to_string(),
        }
    }

    pub(crate) fn is_silent(&self) -> bool {
        (self.checks.iter())
            .any(|check| check.id == HEARTBEAT_CHECK && check.health == Health::Critical)
    }

    pub(crate) fn verdict(&self) -> (Verdict, Option<String>) {
        worst(self.checks.iter().map(|check| check.reason(true)))
    }
}

/// An address is handed out while it is `passing` or `warning`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Passing,
    Warning,
    Failing,
    Maintenance,
    Moving,
}

impl From<Health> for Verdict {
    fn from(health: Health) -> Self {
        match health {
            Health::Passing => Self::Passing,
            Health::Warning => Self::Warning,
            Health::Critical => Self::Failing,
        }
    }
}

impl Verdict {
    /// With its reason, unless it passes.
    pub(crate) fn of(entry: &Entry) -> (Self, Option<String>) {
        if entry.moving {
            return (
                Self::Moving,
                Some("it has said that it will move".to_owned()),
            );
        }
        let (own, of_machine) = (CheckState::of(entry), Node::of(entry).checks);
        // While an agent is silent, what it last said of its checks is no reason.
        let of_machine = of_machine.iter().map(|check| check.reason(true));
        worst(
            own.iter()
                .map(|check| check.reason(false))
                .chain(of_machine),
        )
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Passing => "passing",
            Self::Warning => "warning",
            Self::Failing => "failing",
            Self::Maintenance => "maintenance",
            Self::Moving => "moving",
        }
    }
}

/// Of equals, the last.
fn worst(reasons: impl Iterator<Item = (Verdict, String)>) -> (Verdict, Option<String>) {
    match reasons.max_by_key(|(verdict, _)| *verdict) {
        None | Some((Verdict::Passing, _)) => (Verdict::Passing, None),
        Some((verdict, reason)) => (verdict, Some(reason)),
    }
}
