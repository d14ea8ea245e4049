//! The routes by which a machine registers its own services.

use std::net::IpAddr;

use actix_web::http::StatusCode;
use actix_web::{HttpResponse, web};
use serde_json::{Map, Value, json};
use worldtree_location::{Check, Instance, LocationError, Select};
use worldtree_redirect::entries::{Entry, entries};
use worldtree_topology::DomainId;

use super::catalog::Reading;
use super::check_state::CheckState;
use super::definition::{self, Definition, scoped, unscoped};
use super::parameters::{Parameters, invalid};
use super::wire::node_id;
use super::{fields, mirror, path_tail};
use crate::http::input::read_json;
use crate::http::objects::{parse_handle, problem, writable};
use crate::http::{Call, Problem};
use crate::security::Right;

/// The version of Consul whose documentation these routes follow. Some clients look at it.
const CONSUL_VERSION: &str = "1.15.0";
/// Longer than any real reason for maintenance.
const MAX_REASON_BYTES: usize = 4096;
/// Each try that fails is another request's success, and a service has at most 16 checks.
const MAX_AMEND_TRIES: usize = 32;

/// The calling machine, in its datacenter.
pub(super) struct Agent<'a> {
    call: &'a Call,
    pub parameters: Parameters,
    pub leaf: DomainId,
    pub node: IpAddr,
}

pub(super) fn node(call: &Call) -> Result<IpAddr, Problem> {
    let client = call.services.guard.client_ip(&call.request);
    client
        .map(|ip| ip.to_canonical())
        .ok_or_else(|| Problem::bad_request("unknown_client", "the client has no IP address"))
}

impl<'a> Agent<'a> {
    pub fn new(call: &'a Call, own: &[&str]) -> Result<Self, Problem> {
        let parameters = Parameters::read(call, own)?;
        Ok(Self {
            leaf: parameters.leaf(call)?.id,
            node: node(call)?,
            parameters,
            call,
        })
    }

    pub fn problem(&self, error: LocationError) -> Problem {
        problem(self.call.topology(), error)
    }

    /// The services that `select` lists and `is_meant` takes, if the caller may change them all.
    async fn find(
        &self,
        select: Select,
        is_meant: impl Fn(&Instance) -> bool,
    ) -> Result<Vec<Entry>, Problem> {
        self.call
            .access
            .require_some(Right::Write, self.call.topology(), self.leaf)?;
        let listing = self.call.services.location.list(self.leaf, &select).await;
        let mut found = entries(listing.map_err(|error| self.problem(error))?.entries);
        found.retain(|entry| is_meant(&entry.instance));
        found.iter().try_for_each(|entry| {
            self.call
                .require(Right::Write, self.leaf, Some(entry.handle.as_str()))
        })?;
        Ok(found)
    }

    async fn find_service(&self, id: &str) -> Result<Vec<Entry>, Problem> {
        let id = scoped(self.node, id);
        self.find(Select::Instance(id.clone()), |instance| instance.id == id)
            .await
    }

    async fn require_service(&self, id: &str) -> Result<Entry, Problem> {
        let found = self.find_service(id).await?.into_iter().next();
        found.ok_or_else(|| self.unknown("service", id))
    }

    async fn withdraw(&self, entry: Entry) -> Result<(), Problem> {
        let (location, caller) = (&self.call.services.location, self.call.access.caller());
        match location
            .withdraw(
                &caller,
                entry.handle.clone(),
                entry.place(self.leaf),
                entry.instance.id,
            )
            .await
        {
            Ok(()) | Err(LocationError::NotFound) => Ok(()),
            Err(error) => Err(self.problem(error)),
        }
    }

    /// The service that has this check.
    pub async fn find_check(&self, id: &str) -> Result<Option<Entry>, Problem> {
        let id = scoped(self.node, id);
        let has_it = |instance: &Instance| instance.checks.iter().any(|check| check.id == id);
        let found = self.find(Select::Check(id.clone()), has_it).await?;
        Ok(found.into_iter().next())
    }

    /// Refuses the id of a check that belongs to a service other than `service`.
    pub async fn require_free(&self, check: &Check, service: &str) -> Result<(), Problem> {
        let id = unscoped(&check.id);
        match self.find_check(id).await? {
            Some(other) if other.details.id != service => Err(fields::invalid(
                "CheckID",
                format_args!("`{id}` is a check of the service `{}`", other.details.id),
            )),
            _ => Ok(()),
        }
    }

    /// Changes a registered service. If another request has changed it meanwhile, that is read and
    /// changed in turn, so that two checks which are added at once both stay.
    pub async fn amend(
        &self,
        service: &str,
        change: impl Fn(&mut Definition),
    ) -> Result<(), Problem> {
        let (location, caller) = (&self.call.services.location, self.call.access.caller());
        for _ in 0..MAX_AMEND_TRIES {
            let entry = self.require_service(service).await?;
            let (place, mut definition) = (entry.place(self.leaf), Definition::of(&entry));
            change(&mut definition);
            let (instance, expected) = (definition.instance()?, entry.instance.details);
            match location
                .amend(&caller, entry.handle, place, instance, expected)
                .await
            {
                Err(LocationError::NotFound) => {}
                result => return result.map_err(|error| self.problem(error)),
            }
        }
        Err(self.problem(LocationError::Busy))
    }

    pub fn unknown(&self, what: &str, id: &str) -> Problem {
        let detail = format!(
            "Unknown {what} ID {id:?}: the machine {} has registered none in this datacenter",
            self.node
        );
        Problem::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    async fn own_services(&self) -> Result<Reading<'a>, Problem> {
        let prefix = scoped(self.node, "");
        let mut reading = Reading::take(
            self.call,
            &self.parameters,
            Select::InstancePrefix(prefix.clone()),
        )
        .await?;
        reading
            .entries
            .retain(|entry| entry.instance.id.starts_with(&prefix));
        Ok(reading)
    }
}

pub(super) fn done((): ()) -> HttpResponse {
    HttpResponse::Ok().finish()
}

pub(super) async fn describe(call: Call) -> Result<HttpResponse, Problem> {
    let datacenter = &Parameters::read(&call, &[])?.leaf(&call)?.name;
    let node = node(&call)?.to_string();
    Ok(HttpResponse::Ok().json(json!({
        "Config": {"Datacenter": datacenter, "PrimaryDatacenter": datacenter, "NodeName": node, "NodeID": node_id(datacenter, &node), "Server": false, "Version": CONSUL_VERSION},
        "DebugConfig": {},
        "Member": {"Name": node, "Addr": node, "Port": 0, "Tags": {"dc": datacenter, "role": "node"}, "Status": 1},
        "Meta": {"worldtree-version": env!("CARGO_PKG_VERSION")},
    })))
}

/// Clients only ask whether there is a leader. Any host answers for the leaf, so this one names itself.
pub(super) async fn leader(call: Call) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &[])?;
    let serves = call
        .services
        .location
        .list(agent.leaf, &Select::Instance(String::new()))
        .await
        .is_ok();
    let own = serves.then(|| call.request.app_config().local_addr().to_string());
    Ok(HttpResponse::Ok().json(own.unwrap_or_default()))
}

pub(super) async fn services(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Agent::new(&call, &[])?.own_services().await?;
    let by_id = reading
        .entries
        .iter()
        .map(|entry| (entry.details.id.clone(), reading.writer.service(entry)));
    Ok(reading.respond(&by_id.collect::<Map<String, Value>>()))
}

pub(super) async fn checks(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Agent::new(&call, &[])?.own_services().await?;
    let mut by_id = Map::new();
    for entry in &reading.entries {
        by_id.extend(
            CheckState::of(entry)
                .iter()
                .map(|check| (check.id.clone(), reading.writer.check(entry, check))),
        );
    }
    Ok(reading.respond(&by_id))
}

pub(super) async fn register(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &["replace-existing-checks"])?;
    let body = read_json(&call.request, payload).await?;
    let mut definition = definition::read(body, agent.node, call.topology().outbound())?;
    let details = definition.details.clone();
    let handle = parse_handle(&details.name)?;
    let place = writable(
        &call,
        &handle,
        &agent.parameters.leaf(&call)?.name,
        &details.endpoint(),
    )?;
    for check in &definition.checks {
        agent.require_free(check, &details.id).await?;
    }
    let earlier = agent.find_service(&details.id).await?;
    if let Some(old) = earlier.first()
        && agent.parameters.flag("replace-existing-checks")? != Some(true)
    {
        definition.keep_added_checks(&Definition::of(old));
    }
    let instance = Instance {
        // The leaf sees to this only while the address stays the same.
        maintenance: earlier
            .first()
            .and_then(|old| old.instance.maintenance.clone()),
        ..definition.instance()?
    };
    let (services, caller) = (&call.services, call.access.caller());
    services
        .location
        .enrol(&caller, handle.clone(), place.clone(), instance)
        .await
        .map_err(|error| agent.problem(error))?;
    for moved in earlier
        .into_iter()
        .filter(|old| (&old.handle, &old.address) != (&handle, &place.address))
    {
        agent.withdraw(moved).await?;
    }
    mirror::publish(&services.registry, agent.leaf, caller.identity, &[&details]).await;
    Ok(done(()))
}

pub(super) async fn deregister(call: Call) -> Result<HttpResponse, Problem> {
    let (agent, id) = (Agent::new(&call, &[])?, path_tail(&call.request, 4)?);
    let found = agent.find_service(&id).await?;
    let details = found
        .first()
        .ok_or_else(|| agent.unknown("service", &id))?
        .details
        .clone();
    for entry in found {
        agent.withdraw(entry).await?;
    }
    mirror::retract(&call.services.registry, agent.leaf, &[&details]).await;
    Ok(done(()))
}

pub(super) async fn maintenance(call: Call) -> Result<HttpResponse, Problem> {
    let (agent, id) = (
        Agent::new(&call, &["enable", "reason"])?,
        path_tail(&call.request, 4)?,
    );
    let enable = agent
        .parameters
        .flag("enable")?
        .ok_or_else(|| invalid("enable", "say true or false"))?;
    let reason = agent
        .parameters
        .text("reason")
        .unwrap_or("No reason was given");
    if reason.len() > MAX_REASON_BYTES {
        return Err(invalid(
            "reason",
            format_args!("it has at most {MAX_REASON_BYTES} bytes"),
        ));
    }
    let entry = agent.require_service(&id).await?;
    let (place, caller, reason) = (
        entry.place(agent.leaf),
        call.access.caller(),
        enable.then(|| reason.to_owned()),
    );
    let changed = call
        .services
        .location
        .maintain(&caller, entry.handle, place, entry.instance.id, reason)
        .await;
    changed.map(done).map_err(|error| agent.problem(error))
}
