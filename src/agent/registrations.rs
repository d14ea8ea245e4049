//! The services and checks of the agent's machine, and the file that keeps them over a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use worldtree_location::Test;
use worldtree_mesh::{WallTime, sealed};
use worldtree_redirect::entries::{Entry, MachineDetails};

use super::{AgentError, Settings};
use crate::catalog::reports::{MAX_SERVICES, Report, too_many_services};
use crate::catalog::{Definition, Node, kind_of, unscoped};
use crate::consul::definition::Configuration;
use crate::consul::uuid;
use crate::http::Problem;

const FORMAT: u32 = 1;
const FILE: &str = "registrations";
/// The id under which the machine itself is kept.
const MACHINE: &str = "";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Registrations {
    format: u32,
    pub leaf: Option<String>,
    /// Whether a cluster has ever taken a report.
    pub has_joined: bool,
    /// By the id of the service.
    pub definitions: BTreeMap<String, Definition>,
    /// The services, and the checks by themselves, that came from the definition files.
    from_files: (BTreeSet<String>, BTreeSet<String>),
    /// Counts the changes of the machine's maintenance that the cluster has yet to take.
    pub untold_maintenance: u64,
    /// By the id of a check with a TTL: until when its state holds after a restart.
    pub valid_until: BTreeMap<String, WallTime>,
}

/// The name and the leaf that a machine had at the last start.
pub(super) type Former = (String, String);

impl Registrations {
    pub fn open(settings: &Settings) -> Result<(Self, Option<Former>), AgentError> {
        let (path, Settings { name, address, .. }) = (settings.data.join(FILE), settings);
        let stored =
            sealed::read(&path, FORMAT).map_err(|cause| AgentError::Unreadable(path, cause))?;
        let mut own = stored.unwrap_or_else(|| Self {
            format: FORMAT,
            leaf: None,
            has_joined: false,
            definitions: [(MACHINE.to_owned(), Definition::of_machine(name, address))].into(),
            from_files: Default::default(),
            untold_maintenance: 0,
            valid_until: BTreeMap::new(),
        });
        let old = own.machine().details.clone();
        let former = own
            .leaf
            .clone()
            .filter(|_| own.has_joined)
            .map(|leaf| (old.node, leaf));
        for definition in own.definitions.values_mut() {
            definition.rename(name);
            if definition.details.address == old.address {
                definition.details.address.clone_from(address);
            }
        }
        own.machine().details.machine = Some(MachineDetails {
            id: (old.machine.and_then(|it| it.id))
                .or_else(|| Some(uuid(&rand::random::<u128>().to_string()))),
            agent: Some(env!("CARGO_PKG_VERSION").to_owned()),
            ..MachineDetails::default()
        });
        own.leaf = settings.leaf.clone().or(own.leaf);
        Ok((own, former))
    }

    pub fn save(&self, folder: &Path) -> io::Result<()> {
        sealed::write(&folder.join(FILE), self)
    }

    pub fn machine(&mut self) -> &mut Definition {
        let blank = || Definition::of_machine("", "");
        self.definitions
            .entry(MACHINE.to_owned())
            .or_insert_with(blank)
    }

    /// Each service has the machine's state, as in the cluster.
    pub fn entries(&self, is_wanted: impl Fn(&Definition) -> bool) -> Vec<Entry> {
        let machine = self
            .definitions
            .get(MACHINE)
            .and_then(|machine| machine.entry().ok());
        let state = machine.map(|machine| Node::of(&machine).state());
        let wanted = self
            .definitions
            .values()
            .filter(|definition| is_wanted(definition));
        let mut entries = Vec::from_iter(wanted.filter_map(|definition| definition.entry().ok()));
        for service in entries
            .iter_mut()
            .filter(|entry| !entry.handle.is_machine())
        {
            service.instance.machine.clone_from(&state);
        }
        entries
    }

    /// Adds or replaces it, and returns what it replaces. A check that it had before keeps its state.
    pub fn put(&mut self, mut definition: Definition) -> Result<Option<Definition>, Problem> {
        let (mut instance, id) = (definition.entry()?.instance, definition.details.id.clone());
        match self.definitions.get(&id) {
            Some(old) => instance.inherit(&old.entry()?.instance),
            None if self.definitions.len() > MAX_SERVICES => return Err(too_many_services()),
            None => {}
        }
        definition.checks = instance.checks;
        Ok(self.definitions.insert(id, definition))
    }

    /// Replaces what came from the files before. After an error nothing has changed.
    pub fn take_files(&mut self, files: Configuration) -> Result<(), Problem> {
        let services = BTreeSet::from_iter(
            files
                .services
                .iter()
                .map(|service| service.details.id.clone()),
        );
        let checks = BTreeSet::from_iter(
            files
                .checks
                .iter()
                .map(|(_, it)| unscoped(&it.check.id).to_owned()),
        );
        let (old_services, old_checks) = &self.from_files;
        let mut wanted = self.definitions.clone();
        wanted.retain(|id, _| !old_services.contains(id) || services.contains(id));
        for definition in wanted.values_mut() {
            old_checks.iter().for_each(|id| definition.remove_check(id));
        }
        for mut service in files.services {
            if let Some(old) = wanted.get(&service.details.id) {
                service.keep_added_checks(old);
                service.maintenance.clone_from(&old.maintenance);
            }
            wanted.insert(service.details.id.clone(), service);
        }
        for (service, check) in files.checks {
            let id = unscoped(&check.check.id);
            let missing = Problem::bad_request(
                "invalid_field",
                format!("the check `{id}` names the service `{service}`, which there is not"),
            );
            wanted.get_mut(&service).ok_or(missing)?.add_check(check);
        }
        let (mut new, mut ids) = (self.clone(), BTreeSet::new());
        new.definitions.retain(|id, _| wanted.contains_key(id));
        for definition in wanted.into_values() {
            if let Some(twice) = definition
                .checks
                .iter()
                .find(|check| !ids.insert(check.id.clone()))
            {
                return Err(Problem::bad_request(
                    "invalid_field",
                    format!("two checks have the id `{}`", unscoped(&twice.id)),
                ));
            }
            new.put(definition)?;
        }
        (new.machine().details.meta, new.from_files) = (files.node_meta, (services, checks));
        *self = new;
        Ok(())
    }

    /// The cluster gets the verdicts of checks, and not their targets, which may hold secrets.
    pub fn report(&self) -> Report {
        let mut all = self.definitions.values().cloned().map(|mut definition| {
            for check in &mut definition.checks {
                (check.test, check.remove_after) =
                    (Test::Elsewhere(kind_of(&check.test).to_owned()), None);
            }
            definition
        });
        Report {
            domain: self.leaf.clone(),
            machine: all.next().expect("the machine has the first id"),
            sets_maintenance: self.untold_maintenance > 0,
            services: all.collect(),
        }
    }
}
