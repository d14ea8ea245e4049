//! A host in the part of the agent, for a machine that has none. The leaf keeps its registrations and runs its checks.

use actix_web::HttpRequest;
use worldtree_location::{Caller, Health, LocationError, Probe, Select};
use worldtree_redirect::entries::Entry;

use super::agent::{Agent, Machine, unknown};
use super::parameters::Parameters;
use super::reading::Reading;
use crate::catalog::{Catalog, Definition, scoped};
use crate::http::objects::problem;
use crate::http::{Call, Problem};
use crate::security::Right;

/// Each try that fails is another request's success, and a service has at most 16 checks.
const MAX_AMEND_TRIES: usize = 32;

pub(super) struct StandIn {
    call: Call,
    caller: Caller,
    catalog: Catalog,
    machine: Machine,
}

/// Without an agent, a machine is known by the address that it calls from.
pub(super) fn client_address(call: &Call) -> Result<String, Problem> {
    let client = call.services.guard.client_ip(&call.request);
    let client = client.map(|ip| ip.to_canonical().to_string());
    client.ok_or_else(|| Problem::bad_request("unknown_client", "the client has no IP address"))
}

impl StandIn {
    pub fn new(call: Call, machine: Machine) -> Result<Self, Problem> {
        let leaf = call.topology().resolve_leaf(&machine.datacenter)?.id;
        Ok(Self {
            caller: call.access.caller(),
            catalog: call.services.catalog(leaf),
            call,
            machine,
        })
    }

    fn problem(&self, error: LocationError) -> Problem {
        problem(self.call.topology(), error)
    }

    /// Any writer may have machines. The leaf sees to it that each changes only its own.
    fn may_write(&self, entry: Option<&Entry>) -> Result<(), Problem> {
        let (call, leaf) = (&self.call, self.catalog.leaf);
        match entry.filter(|entry| !entry.handle.is_machine()) {
            Some(entry) => call.require(Right::Write, leaf, Some(entry.handle.as_str())),
            None => Ok(call
                .access
                .require_some(Right::Write, call.topology(), leaf)?),
        }
    }

    /// One id is at two addresses only while it moves.
    async fn find_all(&self, select: Select) -> Result<Vec<Entry>, Problem> {
        self.may_write(None)?;
        let found = self
            .catalog
            .entries(&select)
            .await
            .map_err(|error| self.problem(error))?;
        found
            .iter()
            .try_for_each(|entry| self.may_write(Some(entry)))?;
        Ok(found)
    }

    async fn require_service(&self, id: &str) -> Result<Entry, Problem> {
        (self.find_service(id).await?).ok_or_else(|| unknown(&self.machine, "service", id))
    }

    async fn spread(&self) -> Result<(), Problem> {
        (self.catalog.spread(&self.machine.name).await).map_err(|error| self.problem(error))
    }

    pub async fn forget(&self) -> Result<(), Problem> {
        let all = self
            .find_all(Select::InstancePrefix(scoped(&self.machine.name, "")))
            .await?;
        (self.catalog.forget(&self.caller, all).await).map_err(|error| self.problem(error))
    }
}

impl Agent for StandIn {
    fn open(request: &HttpRequest, parameters: &Parameters) -> Result<Self, Problem> {
        let call = Call::admit(request)?;
        let address = client_address(&call)?;
        let machine = Machine {
            name: address.clone(),
            address,
            datacenter: parameters.leaf(&call)?.name.clone(),
        };
        Self::new(call, machine)
    }

    fn machine(&self) -> &Machine {
        &self.machine
    }

    fn vet(&self, probe: &Probe) -> Result<(), Problem> {
        self.call.vet(probe)
    }

    async fn read(&self, parameters: &Parameters) -> Result<(Vec<Entry>, u64), Problem> {
        let select = Select::InstancePrefix(scoped(&self.machine.name, ""));
        let reading = Reading::take(&self.call, parameters, select).await?;
        Ok((
            [reading.machines, reading.entries].concat(),
            reading.writer.index,
        ))
    }

    async fn find(&self, select: Select) -> Result<Option<Entry>, Problem> {
        Ok(self.find_all(select).await?.into_iter().next())
    }

    async fn register(&self, definition: Definition) -> Result<(), Problem> {
        let entry = definition.entry()?;
        self.may_write(Some(&entry))?;
        let earlier = self
            .find_all(Select::Instance(entry.instance.id.clone()))
            .await?;
        (self.catalog.register(&self.caller, entry, earlier).await)
            .map_err(|error| self.problem(error))
    }

    async fn deregister(&self, service: &str) -> Result<(), Problem> {
        let found = self
            .find_all(Select::Instance(scoped(&self.machine.name, service)))
            .await?;
        if found.is_empty() {
            return Err(unknown(&self.machine, "service", service));
        }
        (self.catalog.forget(&self.caller, found).await).map_err(|error| self.problem(error))
    }

    async fn amend(&self, service: &str, change: impl Fn(&mut Definition)) -> Result<(), Problem> {
        let (catalog, caller, Machine { name, address, .. }) =
            (&self.catalog, &self.caller, &self.machine);
        for _ in 0..MAX_AMEND_TRIES {
            let old = match service {
                "" => self.find_service("").await?,
                id => Some(self.require_service(id).await?),
            };
            let mut definition = old
                .as_ref()
                .map_or_else(|| Definition::of_machine(name, address), Definition::of);
            change(&mut definition);
            let new = Catalog::signed(definition, caller)?;
            let stored = match old {
                Some(old)
                    if old.address == new.address
                        && old.instance.maintenance == new.instance.maintenance =>
                {
                    let (place, expected) = (old.place(catalog.leaf), old.instance.details);
                    (catalog
                        .location
                        .amend(caller, old.handle, place, new.instance, expected))
                    .await
                }
                old => catalog.put_machine(caller, &new, old).await,
            };
            match stored {
                Err(LocationError::NotFound) => {}
                Err(error) => return Err(self.problem(error)),
                Ok(()) if service.is_empty() => return self.spread().await,
                Ok(()) => return Ok(()),
            }
        }
        Err(self.problem(LocationError::Busy))
    }

    async fn maintain(&self, service: &str, reason: Option<String>) -> Result<(), Problem> {
        if service.is_empty() {
            return self
                .amend("", |machine| machine.maintenance.clone_from(&reason))
                .await;
        }
        let entry = self.require_service(service).await?;
        (self.catalog.maintain(&self.caller, &entry, reason).await)
            .map_err(|error| self.problem(error))
    }

    async fn report(
        &self,
        entry: Entry,
        check: String,
        verdict: (Health, String),
    ) -> Result<(), Problem> {
        let (place, is_machine) = (entry.place(self.catalog.leaf), entry.handle.is_machine());
        let reported = (self.catalog.location).report(
            &self.caller,
            entry.handle,
            place,
            (entry.instance.id, check),
            verdict,
        );
        reported.await.map_err(|error| self.problem(error))?;
        match is_machine {
            true => self.spread().await,
            false => Ok(()),
        }
    }
}
