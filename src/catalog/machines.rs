//! Changes a machine, and copies its state to its services.
//!
//! Whoever changes a machine spreads the change before it answers. The host that serves the leaf
//! does so for changes that nobody asked for, such as an agent's silence, and for those that broke off.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;
use worldtree_location::{Caller, Handle, LocationError, MachineState, Select};
use worldtree_redirect::entries::Entry;

use super::{Catalog, Definition, Node, scoped, unless_gone};
use crate::http::Problem;

/// Updates of one machine's services that are under way at a time, and as many machines.
pub(super) const CONCURRENT: usize = 32;
/// Each further round follows another change of the machine, whose author spreads it too.
const MAX_ROUNDS: usize = 4;
const ITSELF: Caller = Caller {
    identity: None,
    admin: true,
};

/// A machine has no say over the services of another identity, unless an admin has spoken.
pub(super) fn state_for(machine: Option<&Entry>, owner: &Option<Arc<str>>) -> Option<MachineState> {
    let by_admin =
        |machine: &Entry| (machine.details.machine.as_ref()).is_some_and(|it| it.by_admin);
    let machine = machine.filter(|machine| machine.owner == *owner || by_admin(machine))?;
    Some(Node::of(machine).state())
}

/// The copy that each service should have, where it has another.
fn outdated<'a>(
    machine: Option<&Entry>,
    services: &[&'a Entry],
) -> Vec<(&'a Entry, Option<MachineState>)> {
    let wanted = services
        .iter()
        .map(|entry| (*entry, state_for(machine, &entry.owner)));
    wanted
        .filter(|(entry, state)| entry.instance.machine != *state)
        .collect()
}

impl Catalog {
    pub(crate) async fn machine(&self, name: &str) -> Result<Option<Entry>, LocationError> {
        let Ok(handle) = Handle::of_machine(name) else {
            return Ok(None);
        };
        Ok(self.entries(&Select::Handle(handle)).await?.pop())
    }

    /// The machine's own entry, if it has one, and its services.
    pub(crate) async fn on_machine(&self, name: &str) -> Result<Vec<Entry>, LocationError> {
        self.entries(&Select::InstancePrefix(scoped(name, "")))
            .await
    }

    /// The entry as this caller writes it.
    pub(crate) fn signed(mut definition: Definition, caller: &Caller) -> Result<Entry, Problem> {
        if let Some(machine) = &mut definition.details.machine {
            machine.by_admin = caller.admin;
        }
        definition.entry()
    }

    /// Stores a machine, with its maintenance. `earlier` is its entry until now.
    pub(crate) async fn put_machine(
        &self,
        caller: &Caller,
        machine: &Entry,
        earlier: Option<Entry>,
    ) -> Result<(), LocationError> {
        // At another address the leaf would see no owner.
        if earlier
            .as_ref()
            .is_some_and(|old| !caller.admin && old.owner.is_some() && old.owner != caller.identity)
        {
            return Err(LocationError::NotOwner);
        }
        self.enrol(caller, machine, earlier.as_slice()).await?;
        if earlier.is_some_and(|old| old.instance.maintenance != machine.instance.maintenance) {
            self.maintain(caller, machine, machine.instance.maintenance.clone())
                .await?;
        }
        Ok(())
    }

    /// Removes a machine's services, and then the machine.
    pub(crate) async fn forget(
        &self,
        caller: &Caller,
        mut entries: Vec<Entry>,
    ) -> Result<(), LocationError> {
        let machines = Vec::from_iter(entries.extract_if(.., |entry| entry.handle.is_machine()));
        for some in [entries, machines] {
            let each = stream::iter(&some).map(Ok);
            each.try_for_each_concurrent(CONCURRENT, |entry| self.deregister(caller, entry))
                .await?;
        }
        Ok(())
    }

    /// Returns once the machine's services have its state.
    pub(crate) async fn spread(&self, name: &str) -> Result<(), LocationError> {
        for _ in 0..MAX_ROUNDS {
            let all = self.on_machine(name).await?;
            // It is read last. An agent stores its machine first, so none of its services seems to be without one.
            let machine = self.machine(name).await?;
            let services = Vec::from_iter(all.iter().filter(|entry| !entry.handle.is_machine()));
            let changes = outdated(machine.as_ref(), &services);
            if changes.is_empty() {
                break;
            }
            let change = async |(entry, state): (&Entry, Option<MachineState>)| {
                // Nobody runs its checks any more.
                if state.is_none() && Node::of(entry).agent.is_some() {
                    return self.withdraw(&ITSELF, entry).await;
                }
                let (handle, id) = (entry.handle.clone(), entry.instance.id.clone());
                unless_gone(
                    self.location
                        .set_machine(&ITSELF, handle, entry.place(self.leaf), id, state)
                        .await,
                )
            };
            (stream::iter(changes).map(Ok))
                .try_for_each_concurrent(CONCURRENT, change)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn follow_machines(&self, kept: watch::Receiver<()>) {
        let mut known: BTreeMap<String, MachineState> = BTreeMap::new();
        let pass = async |machines: Vec<Entry>, is_full: bool| {
            let now = BTreeMap::from_iter(
                machines
                    .iter()
                    .map(|it| (it.details.node.clone(), Node::of(it).state())),
            );
            let differs = |name: &&String| known.get(*name) != now.get(*name);
            let names = match is_full {
                true => self.with_outdated_services().await,
                false => Ok(known
                    .keys()
                    .chain(now.keys())
                    .filter(differs)
                    .cloned()
                    .collect()),
            };
            let Ok(names) = names else { return false };
            let each = stream::iter(&names).map(Ok);
            let is_done = each
                .try_for_each_concurrent(CONCURRENT, |name| self.spread(name))
                .await
                .is_ok();
            if is_done {
                known = now;
            }
            is_done
        };
        self.follow(Select::Machines, kept, pass).await;
    }

    async fn with_outdated_services(&self) -> Result<BTreeSet<String>, LocationError> {
        let all = self.entries(&Select::Described).await?;
        let mut by_machine: BTreeMap<String, (Option<&Entry>, Vec<&Entry>)> = BTreeMap::new();
        for entry in all.iter().filter(|entry| !entry.instance.id.is_empty()) {
            let (machine, services) = by_machine
                .entry(entry.details.node.to_ascii_lowercase())
                .or_default();
            match entry.handle.is_machine() {
                true => *machine = Some(entry),
                false => services.push(entry),
            }
        }
        by_machine.retain(|_, (machine, services)| !outdated(*machine, services).is_empty());
        Ok(by_machine.into_keys().collect())
    }
}
