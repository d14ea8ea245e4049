//! The routes about agents and servers.

use actix_web::{HttpRequest, HttpResponse};
use serde_json::{Value, json};
use worldtree_location::Select;
use worldtree_topology::Role;

use super::agent::{Agent, open};
use super::parameters::Parameters;
use super::reading::Reading;
use super::wire::Writer;
use crate::catalog::Node;
use crate::http::{Call, Problem};
use crate::security::Right;

/// The version of Consul whose documentation these routes follow. Some clients look at it.
const CONSUL_VERSION: &str = "1.15.0";
/// The states of a member.
const ALIVE: u8 = 1;
const FAILED: u8 = 4;

fn member(datacenter: &str, node: &Node) -> Value {
    json!({
        "Name": node.name,
        "Addr": node.address,
        "Port": 0,
        "Tags": {"dc": datacenter, "role": "node", "build": CONSUL_VERSION, "vsn": "2", "segment": ""},
        "Status": if node.is_silent() { FAILED } else { ALIVE },
    })
}

pub(super) async fn describe<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &[])?;
    let (machine, datacenter) = (agent.machine(), &agent.machine().datacenter);
    // Clients ask this first, so it must work while the leaf does not.
    let entries = agent.read(&parameters).await.map(|(entries, _)| entries);
    let own = entries
        .iter()
        .flatten()
        .find(|entry| entry.handle.is_machine());
    let node = own.map(Node::of).unwrap_or_else(|| Node {
        name: machine.name.clone(),
        address: machine.address.clone(),
        ..Node::default()
    });
    let mut meta = json!(node.meta);
    meta["worldtree-version"] = env!("CARGO_PKG_VERSION").into();
    Ok(HttpResponse::Ok().json(json!({
        "Config": {
            "Datacenter": datacenter,
            "PrimaryDatacenter": datacenter,
            "NodeName": node.name,
            "NodeID": Writer::new(datacenter, 0).node_id(&node),
            "Revision": "",
            "Server": false,
            "Version": CONSUL_VERSION,
        },
        "DebugConfig": {},
        "Member": member(datacenter, &node),
        "Meta": meta,
    })))
}

/// The machines that have an agent.
pub(super) async fn members(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["segment", "filter"])?;
    let reading = Reading::take(&call, &parameters, Select::Machines).await?;
    let agents = reading
        .nodes()
        .into_iter()
        .filter(|node| node.agent.is_some());
    reading.respond_with(agents.map(|node| member(reading.writer.datacenter, &node)))
}

/// Clients only ask whether there is a leader. Any host answers for the leaf, so this one names itself.
pub(super) async fn leader(call: Call) -> Result<HttpResponse, Problem> {
    let leaf = Parameters::read(&call.request, &[])?.leaf(&call)?.id;
    let nothing = Select::Instance(String::new());
    let serves = call.services.location.list(leaf, &nothing).await.is_ok();
    let own = serves.then(|| call.request.app_config().local_addr().to_string());
    Ok(HttpResponse::Ok().json(own.unwrap_or_default()))
}

/// The hosts that keep the leaf, by the addresses of their APIs.
pub(super) async fn peers(call: Call) -> Result<HttpResponse, Problem> {
    let (leaf, topology) = (
        Parameters::read(&call.request, &[])?.leaf(&call)?,
        call.topology(),
    );
    call.access.require_some(Right::Read, topology, leaf.id)?;
    let holders = Vec::from_iter(
        leaf.slices()
            .flat_map(|slice| leaf.holders(Role::Directory, slice)),
    );
    let hosts = topology.hosts().filter(|host| holders.contains(&host.name));
    let addresses = hosts.filter_map(|host| Some(&host.api.as_ref()?.advertise));
    Ok(HttpResponse::Ok().json(Vec::from_iter(addresses)))
}
