//! Reads `hosts`.

use std::net::SocketAddr;

use foldhash::HashMap;

use super::values::{flag, label, tls};
use crate::keys::{self, Keys};
use crate::yaml::{Node, Result};
use crate::{Host, HostName, Listener};

/// Every host keeps a link to every other, which stops being cheap about here.
const MAX_HOSTS: usize = 4096;

pub(super) fn read(node: &Node) -> Result<Vec<Host>> {
    let entries = node.entries()?;
    if let Some((key, _)) = entries.get(MAX_HOSTS) {
        return Err(key.error(format!(
            "there are more hosts than the limit of {MAX_HOSTS}"
        )));
    }
    let mut hosts = Vec::new();
    let mut mesh_addresses: HashMap<String, HostName> = HashMap::default();
    for (key, value) in entries {
        let host = host(key, value)?;
        if let Some(mesh) = host
            .mesh
            .as_ref()
            .filter(|mesh| entries.len() > 1 && !mesh.advertise.ends_with(":0"))
        {
            let (name, address) = (&host.name, &mesh.advertise);
            if address
                .parse::<SocketAddr>()
                .is_ok_and(|address| address.ip().is_unspecified())
            {
                return Err(key.error(format!(
                    "other hosts cannot reach `{name}` at {address}; write `mesh: {{listen: [\"{address}\"], advertise: NAME:PORT}}`"
                )));
            }
            if let Some(other) = mesh_addresses.insert(address.clone(), name.clone()) {
                return Err(key.error(format!(
                    "`{name}` has the same mesh address as `{other}`, {address}"
                )));
            }
        }
        hosts.push(host);
    }
    if !hosts.iter().any(|host| host.api.is_some() && !host.partner) {
        return Err(node.error("one host that is no partner needs an `api` address, such as `local: {api: 127.0.0.1:7400}`"));
    }
    Ok(hosts)
}

fn host(key: &Node, value: &Node) -> Result<Host> {
    let name = HostName::from(label(key)?.as_str());
    let fields = value.fields(keys::HOST)?;
    let web = fields.read("web", |node| listener(node, keys::WEB))?;
    let mut public = fields.list("public", |node| node.parse("an IP address"))?;
    if let (true, Some(web)) = (public.is_empty(), &web) {
        public = web.public();
    }
    Ok(Host {
        name,
        api: fields.read("api", |node| listener(node, keys::API))?,
        dns: fields.read("dns", |node| listener(node, keys::LISTENER))?,
        mesh: fields.read("mesh", |node| listener(node, keys::LISTENER))?,
        partner: fields.read("partner", flag)?.unwrap_or(false),
        web,
        public,
    })
}

fn listener(node: &Node, known: Keys) -> Result<Listener> {
    if !node.is_map() {
        return short_form(node);
    }
    let fields = node.fields(known)?;
    let (listen, https) = (fields.list("listen", bound)?, fields.list("https", bound)?);
    let first = listen
        .iter()
        .chain(&https)
        .next()
        .ok_or_else(|| node.error("`listen` needs at least one address"))?;
    let advertise = fields
        .read("advertise", short_form)?
        .map_or_else(|| first.to_string(), |short| short.advertise);
    Ok(Listener {
        advertise,
        tls: fields.read("tls", tls)?,
        listen,
        https,
    })
}

fn short_form(node: &Node) -> Result<Listener> {
    node.text()?.parse().map_err(|error| node.error(error))
}

fn bound(node: &Node) -> Result<SocketAddr> {
    match short_form(node) {
        Ok(short) if short.is_loopback() => Ok(short.listen[0]),
        _ => node.parse(
            "an IP address with a port, such as 0.0.0.0:7400; a name belongs in `advertise`",
        ),
    }
}
