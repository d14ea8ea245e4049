//! What an agent and a host say to each other, and how the host takes it in.
//!
//! An agent has the truth about its machine. It sends all of it in a report after each change, and
//! otherwise only heartbeats. Those name the version that the last report made, so a cluster that has
//! lost it or gone back, as after a restore, refuses the next one and gets a report.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use actix_web::http::StatusCode;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use worldtree_location::{
    Address, Check, Handle, Health, LocationError, MachineState, Place, Test,
};
use worldtree_redirect::entries::{Entry, MachineDetails};

use super::machines::CONCURRENT;
use super::{Catalog, Definition, HEARTBEAT_CHECK, Labelled, Node, scoped};
use crate::http::objects::problem;
use crate::http::{Call, Problem};
use crate::security::Right;

/// With the time that it takes to spread, a silent agent's services fail within 10 s.
pub(crate) const SILENCE: Duration = Duration::from_secs(8);
/// A machine that has been silent for so long is forgotten, as in Consul.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(72 * 3600);
pub(crate) const MAX_SERVICES: usize = 1000;
pub(crate) const MAX_REPORT_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// Without it, the leaf of the agent's address.
    pub domain: Option<String>,
    pub machine: Definition,
    /// A drain is the cluster's to keep, unless it was set or ended on the machine itself.
    pub sets_maintenance: bool,
    pub services: Vec<Definition>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub heartbeat: Heartbeat,
    pub maintenance: Option<String>,
    /// By the id of the service.
    pub refused: BTreeMap<String, Problem>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    /// The leaf's name.
    pub domain: String,
    pub address: Address,
    pub version: u64,
}

/// As the cluster keeps it: it runs none of an agent's checks.
fn reported(mut definition: Definition, machine: &str) -> Result<Definition, Problem> {
    definition.rename(machine);
    let is_run_there =
        |check: &Check| matches!(check.test, Test::Elsewhere(_)) && check.remove_after.is_none();
    match definition.checks.iter().all(is_run_there) {
        true => Ok(definition),
        false => Err(Problem::bad_request(
            "invalid_check",
            "an agent runs its checks itself",
        )),
    }
}

fn machine_of(name: &str, report: &Report, earlier: Option<&Entry>) -> Result<Definition, Problem> {
    let mut machine = reported(report.machine.clone(), name)?;
    let own = machine.details.machine.take().unwrap_or_default();
    if let Some(other) = earlier.map(Node::of)
        && other.agent.is_some()
        && !other.is_silent()
        && other.id != own.id
        && other.address != machine.details.address
    {
        let detail = format!(
            "the agent at {} has the name {name}; give this one another --name",
            other.address
        );
        return Err(Problem::new(StatusCode::CONFLICT, "name_taken", detail));
    }
    let digest = blake3::hash(serde_json::json!(report.services).to_string().as_bytes()).to_hex()
        [..16]
        .to_owned();
    (machine.details.id, machine.details.machine) =
        (String::new(), Some(MachineDetails { digest, ..own }));
    if let Some(old) = earlier.filter(|_| !report.sets_maintenance) {
        machine.maintenance.clone_from(&old.instance.maintenance);
    }
    let mut check = Check::new(scoped(name, HEARTBEAT_CHECK), Test::Heartbeat(SILENCE));
    (check.health, check.remove_after) = (Health::Passing, Some(FORGOTTEN_AFTER));
    let label = ("Serf Health Status".to_owned(), String::new());
    machine.put_check(Labelled { check, label });
    machine.checks.rotate_right(1);
    Ok(machine)
}

impl Catalog {
    pub(crate) async fn take_report(
        &self,
        call: &Call,
        name: &str,
        report: Report,
    ) -> Result<Receipt, Problem> {
        if report.services.len() > MAX_SERVICES {
            return Err(too_many_services());
        }
        let (caller, failed) = (call.access.caller(), |error| {
            problem(call.topology(), error)
        });
        let mut present = self.on_machine(name).await.map_err(failed)?;
        let earlier = present
            .extract_if(.., |entry| entry.handle.is_machine())
            .last();
        let machine = Self::signed(machine_of(name, &report, earlier.as_ref())?, &caller)?;
        // A known machine comes last, so that the end of a silence hands out nothing on old verdicts.
        match &earlier {
            None => self
                .put_machine(&caller, &machine, None)
                .await
                .map_err(failed)?,
            Some(old) if caller.admin || old.owner.is_none() || old.owner == caller.identity => {}
            Some(_) => return Err(failed(LocationError::NotOwner)),
        }
        let state = Node::of(&machine).state();
        let refused = self
            .take_services(call, (name, &state), report.services, present)
            .await?;
        if earlier.is_some() {
            self.put_machine(&caller, &machine, earlier)
                .await
                .map_err(failed)?;
        }
        let leaf = call.topology().domain(self.leaf);
        let heartbeat = Heartbeat {
            domain: leaf.map(|leaf| leaf.name.clone()).unwrap_or_default(),
            address: machine.address,
            version: machine.instance.version(),
        };
        // If a drain has come between, the agent's own next heartbeat finds that out.
        super::unless_gone(self.take_heartbeat(call, name, heartbeat.clone()).await)
            .map_err(failed)?;
        self.spread(name).await.map_err(failed)?;
        Ok(Receipt {
            heartbeat,
            maintenance: machine.instance.maintenance,
            refused,
        })
    }

    /// Gives those that are refused. It fails if a later try might go better.
    async fn take_services(
        &self,
        call: &Call,
        machine: (&str, &MachineState),
        services: Vec<Definition>,
        present: Vec<Entry>,
    ) -> Result<BTreeMap<String, Problem>, Problem> {
        let mut changes: HashMap<String, (Option<Definition>, Vec<Entry>)> = HashMap::new();
        for entry in present {
            changes
                .entry(entry.details.id.clone())
                .or_default()
                .1
                .push(entry);
        }
        for service in services {
            let id = service.details.id.clone();
            changes.entry(id).or_default().0 = Some(service);
        }
        let change = async |(id, (wanted, earlier))| {
            (id, self.take_service(call, machine, wanted, earlier).await)
        };
        let mut outcomes = stream::iter(changes)
            .map(change)
            .buffer_unordered(CONCURRENT);
        let mut refused = BTreeMap::new();
        while let Some((id, outcome)) = outcomes.next().await {
            match outcome {
                Err(problem) if problem.status >= 500 => return Err(problem),
                Err(problem) => drop(refused.insert(id, problem)),
                Ok(()) => {}
            }
        }
        Ok(refused)
    }

    async fn take_service(
        &self,
        call: &Call,
        (name, state): (&str, &MachineState),
        wanted: Option<Definition>,
        earlier: Vec<Entry>,
    ) -> Result<(), Problem> {
        let (caller, failed) = (call.access.caller(), |error| {
            problem(call.topology(), error)
        });
        let may_write =
            |entry: &Entry| call.require(Right::Write, self.leaf, Some(entry.handle.as_str()));
        earlier.iter().try_for_each(may_write)?;
        let Some(mut wanted) = wanted else {
            return self.forget(&caller, earlier).await.map_err(failed);
        };
        if wanted.details.id.is_empty() || wanted.details.machine.take().is_some() {
            return Err(Problem::bad_request(
                "invalid_field",
                "a service needs an id",
            ));
        }
        let mut entry = reported(wanted, name)?.entry()?;
        may_write(&entry)?;
        entry.instance.machine = Some(state.clone());
        if matches!(&earlier[..], [old] if old.instance == entry.instance) {
            return Ok(());
        }
        self.enrol(&caller, &entry, &earlier)
            .await
            .map_err(failed)?;
        if earlier
            .iter()
            .any(|old| old.instance.maintenance != entry.instance.maintenance)
        {
            let reason = entry.instance.maintenance.clone();
            self.maintain(&caller, &entry, reason)
                .await
                .map_err(failed)?;
        }
        Ok(())
    }

    pub(crate) async fn take_heartbeat(
        &self,
        call: &Call,
        name: &str,
        heartbeat: Heartbeat,
    ) -> Result<(), LocationError> {
        let handle = Handle::of_machine(name).map_err(|_| LocationError::NotFound)?;
        let place = Place {
            leaf: self.leaf,
            address: heartbeat.address,
        };
        let ids = (scoped(name, ""), scoped(name, HEARTBEAT_CHECK));
        (self
            .location
            .beat(&call.access.caller(), handle, place, ids, heartbeat.version))
        .await
    }
}

pub(crate) fn too_many_services() -> Problem {
    let detail = format!("an agent takes {MAX_SERVICES} services");
    Problem::new(StatusCode::CONFLICT, "too_many_addresses", detail)
}
