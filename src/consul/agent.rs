//! The routes by which a machine registers its own services and reports on them.

use std::net::IpAddr;

use actix_web::http::StatusCode;
use actix_web::{HttpResponse, web};
use serde_json::{Map, Value, json};
use worldtree_location::{Health, Instance, LocationError, Select, Test};
use worldtree_topology::DomainId;

use super::catalog::Reading;
use super::definition::{self, health_named, scoped};
use super::entry::{Entry, entries};
use super::fields::{self, Fields};
use super::parameters::{Parameters, invalid};
use super::{mirror, path_tail};
use crate::api::input::read_json;
use crate::api::location::{parse_handle, problem, writable};
use crate::api::{Call, Problem};
use crate::security::Right;

/// The version of Consul whose documentation these routes follow. Some clients look at it.
const CONSUL_VERSION: &str = "1.15.0";
/// Longer than any real reason for maintenance.
const MAX_REASON_BYTES: usize = 4096;

/// The calling machine, in its datacenter.
struct Agent<'a> {
    call: &'a Call,
    parameters: Parameters,
    leaf: DomainId,
    node: IpAddr,
}

pub(super) fn node(call: &Call) -> Result<IpAddr, Problem> {
    let client = call.api.services.guard.client_ip(&call.request);
    client
        .map(|ip| ip.to_canonical())
        .ok_or_else(|| Problem::bad_request("unknown_client", "the client has no IP address"))
}

impl<'a> Agent<'a> {
    fn new(call: &'a Call, own: &[&str]) -> Result<Self, Problem> {
        let parameters = Parameters::read(call, own)?;
        Ok(Self {
            leaf: parameters.leaf(call)?.id,
            node: node(call)?,
            parameters,
            call,
        })
    }

    fn problem(&self, error: LocationError) -> Problem {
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
        let listing = self
            .call
            .api
            .services
            .location
            .list(self.leaf, &select)
            .await;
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

    async fn withdraw(&self, entry: Entry) -> Result<(), Problem> {
        let (location, caller) = (&self.call.api.services.location, self.call.access.caller());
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

    async fn report(
        &self,
        check: &str,
        health: Health,
        output: String,
    ) -> Result<HttpResponse, Problem> {
        let id = scoped(self.node, check);
        let found = self
            .find(Select::Check(id.clone()), |instance| {
                instance.checks.iter().any(|check| check.id == id)
            })
            .await?;
        let entry = found
            .into_iter()
            .next()
            .ok_or_else(|| self.unknown("check", check))?;
        if entry
            .instance
            .checks
            .iter()
            .any(|check| check.id == id && matches!(check.test, Test::Probe(_)))
        {
            return Err(Problem::bad_request(
                "not_a_ttl_check",
                format!("the check `{check}` is run by worldtree, and takes no reports"),
            ));
        }
        let (location, caller, place) = (
            &self.call.api.services.location,
            self.call.access.caller(),
            entry.place(self.leaf),
        );
        let reported = location
            .report(
                &caller,
                entry.handle,
                place,
                (entry.instance.id, id),
                (health, output),
            )
            .await;
        reported.map(done).map_err(|error| self.problem(error))
    }

    fn unknown(&self, what: &str, id: &str) -> Problem {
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

fn done((): ()) -> HttpResponse {
    HttpResponse::Ok().finish()
}

pub(super) async fn describe(call: Call) -> Result<HttpResponse, Problem> {
    let datacenter = &Parameters::read(&call, &[])?.leaf(&call)?.name;
    let node = node(&call)?.to_string();
    Ok(HttpResponse::Ok().json(json!({
        "Config": {"Datacenter": datacenter, "PrimaryDatacenter": datacenter, "NodeName": node, "NodeID": "", "Server": false, "Version": CONSUL_VERSION},
        "DebugConfig": {},
        "Member": {"Name": node, "Addr": node, "Port": 0, "Tags": {"dc": datacenter, "role": "node"}, "Status": 1},
        "Meta": {"worldtree-version": env!("CARGO_PKG_VERSION")},
    })))
}

/// Clients only ask whether there is a leader. Any host answers for the leaf, so this one names itself.
pub(super) async fn leader(call: Call) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &[])?;
    let serves = call
        .api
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
            entry
                .checks()
                .iter()
                .map(|check| (check.id.clone(), reading.writer.check(entry, check))),
        );
    }
    Ok(reading.respond(&by_id))
}

pub(super) async fn register(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &["replace-existing-checks"])?;
    let body = read_json(&call.request, payload).await?;
    let (details, instance) = definition::read(body, agent.node, call.topology().outbound())?;
    let handle = parse_handle(&details.name)?;
    let place = writable(
        &call,
        &handle,
        &agent.parameters.leaf(&call)?.name,
        &details.endpoint(),
    )?;
    for check in &instance.checks {
        let is_other = |other: &Instance| {
            other.id != instance.id && other.checks.iter().any(|own| own.id == check.id)
        };
        if let Some(other) = agent
            .find(Select::Check(check.id.clone()), is_other)
            .await?
            .first()
        {
            let id = definition::unscoped(&check.id);
            return Err(fields::invalid(
                "CheckID",
                format_args!("`{id}` is a check of the service `{}`", other.details.id),
            ));
        }
    }
    let earlier = agent.find_service(&details.id).await?;
    let (services, caller) = (&call.api.services, call.access.caller());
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
    mirror::retract(&call.api.services.registry, agent.leaf, &[&details]).await;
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
    let entry = agent
        .find_service(&id)
        .await?
        .into_iter()
        .next()
        .ok_or_else(|| agent.unknown("service", &id))?;
    let (place, caller, reason) = (
        entry.place(agent.leaf),
        call.access.caller(),
        enable.then(|| reason.to_owned()),
    );
    let changed = call
        .api
        .services
        .location
        .maintain(&caller, entry.handle, place, entry.instance.id, reason)
        .await;
    changed.map(done).map_err(|error| agent.problem(error))
}

pub(super) async fn heartbeat(call: Call) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &["note"])?;
    let health = match call.request.match_info().get("state") {
        Some("pass") => Health::Passing,
        Some("warn") => Health::Warning,
        _ => Health::Critical,
    };
    let note = agent.parameters.text("note").unwrap_or_default().to_owned();
    agent
        .report(&path_tail(&call.request, 4)?, health, note)
        .await
}

pub(super) async fn update_check(
    call: Call,
    payload: web::Payload,
) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &[])?;
    let mut fields = Fields::new(read_json(&call.request, payload).await?);
    let health = health_named(
        "Status",
        &fields.take::<String>("Status")?.unwrap_or_default(),
    )?;
    let output = fields.take("Output")?.unwrap_or_default();
    fields.finish("a report")?;
    agent
        .report(&path_tail(&call.request, 4)?, health, output)
        .await
}
