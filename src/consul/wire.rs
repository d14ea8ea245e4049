//! The JSON in which Consul describes nodes, services and checks.

use std::collections::BTreeMap;
use std::net::IpAddr;

use actix_web::HttpResponse;
use serde::Serialize;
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

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct ServiceJson<'a> {
    #[serde(rename = "ID")]
    pub id: &'a str,
    service: &'a str,
    tags: &'a [String],
    meta: &'a BTreeMap<String, String>,
    address: &'a str,
    port: u16,
    tagged_addresses: BTreeMap<String, Endpoint<'a>>,
    weights: Weights,
    enable_tag_override: bool,
    datacenter: &'a str,
    #[serde(flatten)]
    indexes: Indexes,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Endpoint<'a> {
    address: &'a str,
    port: u16,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Weights {
    passing: u32,
    warning: u32,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Indexes {
    create_index: u64,
    modify_index: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct NodeJson<'a> {
    #[serde(flatten)]
    common: NodeFields<'a>,
    meta: BTreeMap<String, String>,
}

/// What a node has in every form of answer.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct NodeFields<'a> {
    #[serde(rename = "ID")]
    id: String,
    node: String,
    address: String,
    datacenter: &'a str,
    tagged_addresses: BTreeMap<String, String>,
    #[serde(flatten)]
    indexes: Indexes,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct CheckJson<'a> {
    node: String,
    #[serde(rename = "CheckID")]
    pub id: String,
    name: String,
    pub status: &'static str,
    notes: String,
    output: String,
    #[serde(rename = "ServiceID")]
    service_id: &'a str,
    service_name: &'a str,
    service_tags: &'a [String],
    #[serde(rename = "Type")]
    kind: String,
    definition: Empty,
    #[serde(flatten)]
    indexes: Indexes,
}

#[derive(Serialize)]
struct Empty {}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct HealthJson<'a> {
    node: NodeJson<'a>,
    pub service: ServiceJson<'a>,
    pub checks: Vec<CheckJson<'a>>,
}

/// The catalog has the node's fields and the service's side by side.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct CatalogJson<'a> {
    #[serde(flatten)]
    node: NodeFields<'a>,
    node_meta: BTreeMap<String, String>,
    #[serde(rename = "ServiceID")]
    service_id: &'a str,
    service_name: &'a str,
    service_tags: &'a [String],
    service_meta: &'a BTreeMap<String, String>,
    service_address: &'a str,
    service_port: u16,
    service_tagged_addresses: BTreeMap<String, Endpoint<'a>>,
    service_weights: Weights,
    service_enable_tag_override: bool,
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
            .insert_header((
                "X-Consul-KnownLeader",
                if self.has_leader { "true" } else { "false" },
            ))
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

    fn indexes(self) -> Indexes {
        Indexes {
            create_index: 1,
            modify_index: self.index,
        }
    }

    pub fn service(self, entry: &'a Entry) -> ServiceJson<'a> {
        self.service_on(entry, &Node::of(entry))
    }

    fn service_on(self, entry: &'a Entry, node: &Node) -> ServiceJson<'a> {
        let details = &entry.details;
        let (address, port) = (details.address.as_str(), details.port);
        let (passing, warning) = details.weights.unwrap_or((1, 1));
        let has_own_address = node.agent.is_some() && node.address != address;
        let usual = (has_own_address
            .then(|| usual_tags(address))
            .into_iter()
            .flatten())
        .map(|tag| (tag, Endpoint { address, port }));
        let given = (details.tagged_addresses.iter())
            .map(|(tag, &(ref address, port))| (tag.clone(), Endpoint { address, port }));
        ServiceJson {
            id: &details.id,
            service: &details.name,
            tags: &details.tags,
            meta: &details.meta,
            address,
            port,
            tagged_addresses: usual.chain(given).collect(),
            weights: Weights { passing, warning },
            enable_tag_override: details.enable_tag_override,
            datacenter: self.datacenter,
            indexes: self.indexes(),
        }
    }

    pub fn node(self, node: Node) -> NodeJson<'a> {
        let id = self.node_id(&node);
        let mut tagged_addresses = node.tagged_addresses;
        if node.agent.is_some() {
            for tag in usual_tags(&node.address).chain(NETWORKS.map(String::from)) {
                tagged_addresses
                    .entry(tag)
                    .or_insert_with(|| node.address.clone());
            }
        }
        NodeJson {
            common: NodeFields {
                id,
                node: node.name,
                address: node.address,
                datacenter: self.datacenter,
                tagged_addresses,
                indexes: self.indexes(),
            },
            meta: node.meta,
        }
    }

    /// Of a service, or without one of the node.
    fn check(self, node: &str, service: Option<&'a Entry>, check: CheckState) -> CheckJson<'a> {
        let details = service.map(|entry| &entry.details);
        CheckJson {
            node: node.to_owned(),
            id: check.id,
            name: check.name,
            status: health_name(check.health),
            notes: check.notes,
            output: check.output,
            service_id: details.map_or("", |it| &it.id),
            service_name: details.map_or("", |it| &it.name),
            service_tags: details.map_or(&[], |it| &it.tags),
            kind: check.kind,
            definition: Empty {},
            indexes: self.indexes(),
        }
    }

    /// Of a service or a machine. A machine's own entry names no service.
    pub fn own_checks(self, entry: &'a Entry) -> impl Iterator<Item = CheckJson<'a>> {
        let checks = CheckState::of(entry).into_iter();
        checks.map(move |check| self.check(&entry.details.node, Some(entry), check))
    }

    /// The checks are those of the service's machine, and then its own.
    pub fn health(self, entry: &'a Entry) -> HealthJson<'a> {
        let mut node = Node::of(entry);
        let of_node = std::mem::take(&mut node.checks).into_iter();
        let of_node = of_node.map(|check| self.check(&node.name, None, check));
        HealthJson {
            checks: of_node.chain(self.own_checks(entry)).collect(),
            service: self.service_on(entry, &node),
            node: self.node(node),
        }
    }

    pub fn catalog(self, entry: &'a Entry) -> CatalogJson<'a> {
        let node = Node::of(entry);
        let (service, node) = (self.service_on(entry, &node), self.node(node));
        CatalogJson {
            node: node.common,
            node_meta: node.meta,
            service_id: service.id,
            service_name: service.service,
            service_tags: service.tags,
            service_meta: service.meta,
            service_address: service.address,
            service_port: service.port,
            service_tagged_addresses: service.tagged_addresses,
            service_weights: service.weights,
            service_enable_tag_override: service.enable_tag_override,
        }
    }
}
