//! `catalog/register` and `deregister`, for machines that somebody else describes. Nobody runs their checks.

use std::collections::BTreeMap;

use actix_web::{HttpResponse, web};
use serde_json::{Map, Value};
use worldtree_location::{Check, Test};

use super::agent::{Agent, Machine};
use super::definition::{self, check_id, take_common, take_health};
use super::fields::{Fields, invalid};
use super::parameters::Parameters;
use super::stand_in::StandIn;
use crate::catalog::{Definition, Labelled, machine_name, scoped};
use crate::http::input::read_json;
use crate::http::{Call, Problem};

async fn open(call: Call, payload: web::Payload) -> Result<(StandIn, Fields), Problem> {
    let parameters = Parameters::read(&call.request, &[])?;
    let mut fields = Fields::new(read_json(&call.request, payload).await?);
    let name: String = fields
        .take("Node")?
        .ok_or_else(|| invalid("Node", "name the machine"))?;
    let machine = Machine {
        name: machine_name(&name)?.to_owned(),
        address: fields.take("Address")?.unwrap_or_default(),
        datacenter: match fields.take("Datacenter")? {
            Some(name) => name,
            None => parameters.leaf(&call)?.name.clone(),
        },
    };
    take_common(&mut fields)?;
    fields.ignore(&["WriteRequest"]);
    Ok((StandIn::new(call, machine)?, fields))
}

/// With the id of its service.
fn read_check(
    object: Map<String, Value>,
    machine: &Machine,
) -> Result<(String, Labelled), Problem> {
    let mut fields = Fields::new(object);
    let name: Option<String> = fields.take("Name")?;
    let id = check_id(fields.take("CheckID")?.or(name.clone()))?;
    let id = id.ok_or_else(|| invalid("CheckID", "a check needs one, or a `Name`"))?;
    let mut check = Check::new(
        scoped(&machine.name, &id),
        Test::Elsewhere(fields.take("Type")?.unwrap_or_default()),
    );
    check.note(
        take_health(&mut fields)?,
        fields.take("Output")?.unwrap_or_default(),
    );
    let label = (
        name.unwrap_or_default(),
        fields.take("Notes")?.unwrap_or_default(),
    );
    let service = fields.take("ServiceID")?.unwrap_or_default();
    take_common(&mut fields)?;
    // Consul does nothing with these either.
    fields.ignore(&[
        "Node",
        "ServiceName",
        "ServiceTags",
        "Definition",
        "CreateIndex",
        "ModifyIndex",
    ]);
    fields
        .finish("a check")
        .map(|()| (service, Labelled { check, label }))
}

pub(super) async fn register(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let (agent, mut fields) = open(call, payload).await?;
    let (machine, known) = (agent.machine(), agent.find_service("").await?);
    let keeps_node = fields.take("SkipNodeUpdate")?.unwrap_or(false) && known.is_some();
    let machine = match known.filter(|_| keeps_node) {
        Some(known) => &Machine {
            address: known.details.address,
            ..machine.clone()
        },
        None if machine.address.is_empty() => {
            return Err(invalid("Address", "a machine needs one"));
        }
        None => machine,
    };
    let (id, meta): (Option<String>, BTreeMap<String, String>) = (
        fields.take("ID")?,
        fields.take("NodeMeta")?.unwrap_or_default(),
    );
    let tagged: BTreeMap<String, String> = fields.take("TaggedAddresses")?.unwrap_or_default();
    let service = fields
        .take("Service")?
        .map(|service| definition::read_external(service, machine))
        .transpose()?;
    let checks = fields
        .take_checks()?
        .into_iter()
        .map(|check| read_check(check, machine));
    let checks = checks.collect::<Result<Vec<_>, _>>()?;
    fields.finish("a registration")?;
    for (owner, Labelled { check, .. }) in &checks {
        agent.require_free(check, owner).await?;
        let is_new = service
            .as_ref()
            .is_some_and(|service| service.details.id == *owner);
        if !owner.is_empty() && !is_new && agent.find_service(owner).await?.is_none() {
            return Err(super::unknown(machine, "service", owner));
        }
    }
    let add_checks = |definition: &mut Definition| {
        let id = definition.details.id.clone();
        let own = checks.iter().filter(|(owner, _)| *owner == id);
        own.for_each(|(_, check)| definition.add_check(check.clone()));
    };
    let describe = |node: &mut Definition| {
        if !keeps_node {
            (node.details.address, node.details.meta) = (machine.address.clone(), meta.clone());
            node.details.tagged_addresses = (tagged
                .iter()
                .map(|(tag, address)| (tag.clone(), (address.clone(), 0))))
            .collect();
            node.details
                .machine
                .get_or_insert_default()
                .id
                .clone_from(&id);
        }
        add_checks(node);
    };
    agent.amend("", describe).await?;
    let mut owners = Vec::from_iter(
        checks
            .iter()
            .map(|(owner, _)| owner)
            .filter(|owner| !owner.is_empty()),
    );
    if let Some(mut service) = service {
        owners.retain(|owner| **owner != service.details.id);
        if let Some(old) = agent.find_service(&service.details.id).await? {
            service.keep_added_checks(&Definition::of(&old));
        }
        add_checks(&mut service);
        agent.register(service).await?;
    }
    owners.dedup();
    for owner in owners {
        agent.amend(owner, add_checks).await?;
    }
    Ok(HttpResponse::Ok().json(true))
}

/// What is not there is no error.
pub(super) async fn deregister(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let (agent, mut fields) = open(call, payload).await?;
    let (service, check): (Option<String>, Option<String>) =
        (fields.take("ServiceID")?, fields.take("CheckID")?);
    fields.finish("a deregistration")?;
    match (service, check) {
        (Some(id), _) if agent.find_service(&id).await?.is_some() => agent.deregister(&id).await?,
        (Some(_), _) => {}
        (None, Some(id)) => {
            if let Some(entry) = agent.find_check(&id).await? {
                agent
                    .amend(&entry.details.id, |it| it.remove_check(&id))
                    .await?;
            }
        }
        (None, None) => agent.forget().await?,
    }
    Ok(HttpResponse::Ok().json(true))
}
