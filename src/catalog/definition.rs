//! What is registered for a service, or for a machine.

use serde::{Deserialize, Serialize};
use worldtree_location::{Address, Check, Handle, Instance};
use worldtree_redirect::entries::{Details, Entry, MachineDetails};

use crate::http::Problem;
use crate::http::objects::{parse_handle, refuse_reserved};

const MAX_MACHINE_NAME_BYTES: usize = 128;

/// A service with its checks. That of a machine has an empty id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Definition {
    pub details: Details,
    pub checks: Vec<Check>,
    pub maintenance: Option<String>,
}

/// A check with its name and its notes.
#[derive(Clone)]
pub(crate) struct Labelled {
    pub check: Check,
    pub label: (String, String),
}

pub(crate) fn machine_name(name: &str) -> Result<&str, Problem> {
    let is_plain = !name.contains(|c: char| c.is_whitespace() || c.is_control() || c == '/');
    if (1..=MAX_MACHINE_NAME_BYTES).contains(&name.len()) && is_plain && !name.starts_with('.') {
        return Ok(name);
    }
    let detail = format!(
        "{name:?} cannot name a machine: that takes 1 to {MAX_MACHINE_NAME_BYTES} bytes, without spaces, slashes or a dot in front"
    );
    Err(Problem::bad_request("invalid_machine", detail))
}

/// Each machine has its own ids for services and checks.
pub(crate) fn scoped(machine: &str, id: &str) -> String {
    format!("{} {id}", machine.to_ascii_lowercase())
}

pub(crate) fn unscoped(id: &str) -> &str {
    id.split_once(' ').map_or(id, |(_, id)| id)
}

impl Definition {
    pub fn new(details: Details) -> Self {
        Self {
            details,
            checks: Vec::new(),
            maintenance: None,
        }
    }

    pub fn of_machine(name: &str, address: &str) -> Self {
        Self::new(Details {
            node: name.to_owned(),
            address: address.to_owned(),
            machine: Some(MachineDetails::default()),
            ..Details::default()
        })
    }

    pub fn of(entry: &Entry) -> Self {
        Self {
            details: entry.details.clone(),
            checks: entry.instance.checks.clone(),
            maintenance: entry.instance.maintenance.clone(),
        }
    }

    /// It has no owner yet, and no state of its machine.
    pub fn entry(&self) -> Result<Entry, Problem> {
        let details = self.details.clone();
        let handle = match details.machine {
            Some(_) => Handle::of_machine(machine_name(&details.node)?)
                .map_err(|error| Problem::bad_request("invalid_machine", error))?,
            None => refuse_reserved(&parse_handle(&details.name)?)?.clone(),
        };
        let address = Address::parse(&details.endpoint())
            .map_err(|error| Problem::bad_request("invalid_address", error))?;
        let short = |weight: u32| weight.try_into().unwrap_or(u16::MAX);
        let instance = Instance {
            id: scoped(&details.node, &details.id),
            details: serde_json::json!(details).to_string(),
            checks: self.checks.clone(),
            maintenance: self.maintenance.clone(),
            weights: details
                .weights
                .map(|(passing, warning)| (short(passing), short(warning))),
            machine: None,
        };
        instance
            .check_limits()
            .map_err(|error| Problem::bad_request("invalid_check", error))?;
        Ok(Entry {
            handle,
            address,
            details,
            instance,
            moving: false,
            owner: None,
            expires_in: None,
        })
    }

    /// Gives it to another machine.
    pub fn rename(&mut self, machine: &str) {
        machine.clone_into(&mut self.details.node);
        for check in &mut self.checks {
            check.id = scoped(machine, unscoped(&check.id));
        }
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

    pub fn put_check(&mut self, Labelled { check, label }: Labelled) {
        let id = unscoped(&check.id).to_owned();
        self.details.checks.insert(id, label);
        match self.checks.iter_mut().find(|old| old.id == check.id) {
            Some(old) => *old = check,
            None => self.checks.push(check),
        }
    }
}
