//! The JSON in which Consul describes nodes, services and checks.

use serde_json::{Map, Value, json};
use worldtree_redirect::entries::{Entry, health_name};

use super::check_state::CheckState;

/// A UUID that follows from the node's name, so it is the same on every host and after a restart.
/// Clients such as Traefik match health to services by it, since service ids repeat across nodes.
pub(super) fn node_id(datacenter: &str, node: &str) -> String {
    let hash = blake3::hash(format!("{datacenter} {node}").as_bytes()).to_hex();
    [0..8, 8..12, 12..16, 16..20, 20..32]
        .map(|part| &hash[part])
        .join("-")
}

/// Writes the entries of one answer.
#[derive(Clone, Copy)]
pub(super) struct Writer<'a> {
    pub datacenter: &'a str,
    pub index: u64,
}

impl Writer<'_> {
    pub fn service(self, entry: &Entry) -> Value {
        let details = &entry.details;
        let (passing, warning) = details.weights.unwrap_or((1, 1));
        let tagged = details
            .tagged_addresses
            .iter()
            .map(|(tag, (address, port))| (tag.clone(), json!({"Address": address, "Port": port})));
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

    pub fn node(self, entry: &Entry) -> Value {
        json!({
            "ID": node_id(self.datacenter, &entry.details.node),
            "Node": entry.details.node,
            "Address": entry.details.node,
            "Datacenter": self.datacenter,
            "TaggedAddresses": {},
            "Meta": {},
            "CreateIndex": 1,
            "ModifyIndex": self.index,
        })
    }

    pub fn check(self, entry: &Entry, check: &CheckState) -> Value {
        json!({
            "Node": entry.details.node,
            "CheckID": check.id,
            "Name": check.name,
            "Status": health_name(check.health),
            "Notes": check.notes,
            "Output": check.output,
            "ServiceID": entry.details.id,
            "ServiceName": entry.details.name,
            "ServiceTags": entry.details.tags,
            "Type": check.kind,
            "Definition": {},
            "CreateIndex": 1,
            "ModifyIndex": self.index,
        })
    }

    pub fn checks(self, entry: &Entry) -> Vec<Value> {
        CheckState::of(entry)
            .iter()
            .map(|check| self.check(entry, check))
            .collect()
    }

    pub fn health(self, entry: &Entry) -> Value {
        json!({"Node": self.node(entry), "Service": self.service(entry), "Checks": self.checks(entry)})
    }

    /// The catalog has the node's fields and the service's side by side.
    pub fn catalog(self, entry: &Entry) -> Value {
        let (mut all, mut service) = (self.node(entry), self.service(entry));
        all["NodeMeta"] = json!({});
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
