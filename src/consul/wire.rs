//! The JSON in which Consul describes nodes, services and checks.

use std::collections::BTreeMap;
use std::net::IpAddr;

use actix_web::HttpResponse;
use serde::Serialize;
use serde_json::{Map, Value, json};
use worldtree_redirect::entries::{Entry, health_name};

use super::parameters::Parameters;
use crate::catalog::{CheckState, Node};

/// The form of a UUID, filled with a hash of `seed`.
pub(crate) fn uuid(seed: &str) -> String {
    let hash = blake3::hash(seed.as_bytes()).to_hex();
    [0..8, 8..12, 12..16, 16..20, 20..32]
        .map(|part| &hash[part])
        .join("-")
}

const NETWORKS: [&str; 2] = ["lan", "wan"];

/// The tagged addresses that Consul's agent fills in for an IP address.
fn usual_tags(address: &str) -> impl Iterator<Item = String> {
    let version = address
        .parse::<IpAddr>()
        .map(|ip| if ip.is_ipv4() { 4 } else { 6 });
    (version.into_iter())
        .flat_map(|version| NETWORKS.map(|network| format!("{network}_ipv{version}")))
}

/// Writes the entries of one answer.
#[derive(Clone, Copy)]
pub(super) struct Writer<'a> {
    pub datacenter: &'a str,
    pub index: u64,
    pub has_leader: bool,
}

impl<'a> Writer<'a> {
    pub fn new(datacenter: &'a str, index: u64) -> Self {
        Self {
            datacenter,
            index,
            has_leader: true,
        }
    }

    pub fn respond(self, parameters: &Parameters, body: &impl Serialize) -> HttpResponse {
        let mut response = HttpResponse::Ok();
        response
            .insert_header(("X-Consul-Index", self.index))
            .insert_header(("X-Consul-KnownLeader", self.has_leader.to_string()))
            .insert_header(("X-Consul-LastContact", "0"));
        match parameters
            .all("pretty")
            .next()
            .map(|_| serde_json::to_string_pretty(body))
        {
            Some(Ok(text)) => response.content_type("application/json").body(text + "\n"),
            _ => response.json(body),
        }
    }

    /// Clients such as Traefik match health to services by it, since service ids repeat across nodes.
    /// Without one of its own, a node has a UUID that follows from its name, and so is the same on every host.
    pub fn node_id(self, node: &Node) -> String {
        node.id
            .clone()
            .unwrap_or_else(|| uuid(&format!("{} {}", self.datacenter, node.name)))
    }

    pub fn service(self, entry: &Entry) -> Value {
        let details = &entry.details;
        let (passing, warning) = details.weights.unwrap_or((1, 1));
        let node = Node::of(entry);
        let has_own_address = node.agent.is_some() && node.address != details.address;
        let usual = usual_tags(&details.address).filter(|_| has_own_address);
        let tagged = usual
            .map(|tag| (tag, (details.address.clone(), details.port)))
            .chain(details.tagged_addresses.clone())
            .map(|(tag, (address, port))| (tag, json!({"Address": address, "Port": port})));
        json!({
            "ID": details.id,
            "Service": details.name,
            "Tags": details.tags,
            "Meta": details.meta,
            "Address": details.address,
            "Port": details.port,
            "TaggedAddresses": tagged.collect::<Map<String, Value>>(),
            "Weights": {"Passing": passing, "Warning": warning},
            "EnableTagOverride": details.enable_tag_override,
            "Datacenter": self.datacenter,
            "CreateIndex": 1,
            "ModifyIndex": self.index,
        })
    }

    pub fn node(self, node: &Node) -> Value {
        let usual = NETWORKS
            .map(String::from)
            .into_iter()
            .chain(usual_tags(&node.address));
        let usual = usual
            .filter(|_| node.agent.is_some())
            .map(|tag| (tag, node.address.clone()));
        let tagged = BTreeMap::from_iter(usual.chain(node.tagged_addresses.clone()));
        json!({
            "ID": self.node_id(node),
            "Node": node.name,
            "Address": node.address,
            "Datacenter": self.datacenter,
            "TaggedAddresses": tagged,
            "Meta": node.meta,
            "CreateIndex": 1,
            "ModifyIndex": self.index,
        })
    }

    /// Of a service, or without one of the node.
    pub fn check(self, node: &str, service: Option<&Entry>, check: &CheckState) -> Value {
        let details = service.map(|entry| &entry.details);
        json!({
            "Node": node,
            "CheckID": check.id,
            "Name": check.name,
            "Status": health_name(check.health),
            "Notes": check.notes,
            "Output": check.output,
            "ServiceID": details.map_or("", |it| &it.id),
            "ServiceName": details.map_or("", |it| &it.name),
            "ServiceTags": details.map_or(&[][..], |it| &it.tags),
            "Type": check.kind,
            "Definition": {},
            "CreateIndex": 1,
            "ModifyIndex": self.index,
        })
    }

    /// Of a service or a machine. A machine's own entry names no service.
    pub fn own_checks(self, entry: &Entry) -> Vec<Value> {
        let checks = CheckState::of(entry);
        Vec::from_iter(
            checks
                .iter()
                .map(|check| self.check(&entry.details.node, Some(entry), check)),
        )
    }

    /// Those of a service's machine, and then its own.
    pub fn all_checks(self, entry: &Entry) -> Vec<Value> {
        let node = Node::of(entry);
        let of_node = (node.checks.iter()).map(|check| self.check(&node.name, None, check));
        of_node.chain(self.own_checks(entry)).collect()
    }

    pub fn health(self, entry: &Entry) -> Value {
        json!({"Node": self.node(&Node::of(entry)), "Service": self.service(entry), "Checks": self.all_checks(entry)})
    }

    /// The catalog has the node's fields and the service's side by side.
    pub fn catalog(self, entry: &Entry) -> Value {
        let (mut all, mut service) = (self.node(&Node::of(entry)), self.service(entry));
        all["NodeMeta"] = all["Meta"].take();
        all.as_object_mut().map(|all| all.remove("Meta"));
        all["ServiceName"] = service["Service"].take();
        for field in [
            "ID",
            "Tags",
            "Meta",
            "Address",
            "Port",
            "TaggedAddresses",
            "Weights",
            "EnableTagOverride",
        ] {
            all[format!("Service{field}")] = service[field].take();
        }
        all
    }
}
