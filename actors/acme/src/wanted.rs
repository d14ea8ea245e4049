//! What the topology asks for: which names a site's certificate has, and which hosts have a part in it.

use worldtree_mesh::View;
use worldtree_topology::{AcmeSettings, Host, HostName, Redirect, Site, Topology};

use crate::certificate::Certificate;

/// A way to prove control of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Http,
    Dns,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub text: String,
    /// Otherwise the certificate does without it, if it cannot be proved.
    pub required: bool,
    /// In the order in which they are tried. Only the CA can tell whether a name is delegated to
    /// our DNS, or whether port 80 is open to it.
    pub methods: Vec<Method>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub site: String,
    pub names: Vec<Name>,
    pub ca: AcmeSettings,
    /// The primary's host first.
    pub holders: Vec<HostName>,
    /// The hosts that the CA may ask.
    pub answerers: Vec<HostName>,
}

/// Without repeats. A process that plays every host has only its own name.
fn distinct<'a>(
    view: &View,
    here: &HostName,
    hosts: impl Iterator<Item = &'a Host>,
) -> Vec<HostName> {
    let mut names = Vec::new();
    for name in hosts.map(|host| if view.solo() { here } else { &host.name }) {
        if !names.contains(name) {
            names.push(name.clone());
        }
    }
    names
}

/// The hosts that may have the key of the site with this name. None, unless it has `tls: auto`.
pub(crate) fn holders(view: &View, here: &HostName, name: &str) -> Vec<HostName> {
    let site = (view.topology.site(name)).filter(|site| site.auto_tls && site.name == name);
    let servers = site.iter().flat_map(|site| view.topology.servers_of(site));
    let hosts = servers.map(|(_, host)| host);
    distinct(view, here, hosts.filter(|host| !host.partner))
}

impl Wanted {
    /// `None` unless `here` is one of the site's holders.
    pub fn at(view: &View, here: &HostName, site: &Site) -> Option<Self> {
        let (topology, holders) = (&view.topology, holders(view, here, &site.name));
        let ca = topology.acme().filter(|_| holders.contains(here))?;
        let servers = topology.servers_of(site).map(|(_, host)| host);
        let plain = servers.filter(|host| host.web.iter().any(|web| !web.listen.is_empty()));
        let dns = topology.hosts().filter(|host| host.dns.is_some());
        let methods = [
            plain.clone().next().map(|_| Method::Http),
            dns.clone().next().map(|_| Method::Dns),
        ];
        Some(Self {
            site: site.name.clone(),
            names: names(topology, site, methods.into_iter().flatten().collect()),
            ca: ca.clone(),
            answerers: distinct(view, here, plain.chain(dns)),
            holders,
        })
    }

    /// Whether it can stay until its renewal. A name that is no longer wanted does no harm until then.
    pub fn is_met_by(&self, certificate: &Certificate) -> bool {
        let issued = &certificate.issued;
        let is_settled = |name: &Name| {
            certificate.covers(&name.text) || !name.required && issued.asked.contains(&name.text)
        };
        issued.directory == self.ca.directory && self.names.iter().all(is_settled)
    }
}

/// `LEAF.SITE` is named leaf by leaf while there is room, since `*.SITE` would also vouch for
/// names that belong to other sites, or to no part of this cluster.
fn names(topology: &Topology, site: &Site, methods: Vec<Method>) -> Vec<Name> {
    let name = |text, required| Name {
        text,
        required,
        methods: methods.clone(),
    };
    let own = std::iter::once(&site.name).chain(&site.aliases);
    let mut names: Vec<_> = own.map(|text| name(text.clone(), true)).collect();
    if site.secondaries.is_empty() {
        return names;
    }
    let redirects = matches!(site.redirect, Redirect::Http | Redirect::Both);
    let has_url = |leaf| (site.secondaries.iter()).any(|it| it.leaf == leaf && it.url.is_some());
    let leaves = (topology.servers_of(site))
        .filter(|(_, host)| !host.partner && host.web.is_some())
        .map(|(leaf, _)| {
            let text = format!("{}.{}", leaf.name, site.name);
            name(text, redirects && !has_url(leaf.id))
        })
        .filter(|name| topology.site(&name.text).is_none());
    let (leaves, room) = (
        Vec::from_iter(leaves),
        AcmeSettings::MAX_NAMES.saturating_sub(names.len()),
    );
    if leaves.len() <= room {
        names.extend(leaves);
    } else if room > 0 {
        // A CA refuses a name that a wildcard in the same order covers.
        let is_covered = |it: &Name| it.text.split_once('.').is_some_and(|it| it.1 == site.name);
        names.retain(|name| !is_covered(name));
        let required = names.len() <= site.aliases.len() || leaves.iter().any(|it| it.required);
        names.push(Name {
            methods: vec![Method::Dns],
            ..name(format!("*.{}", site.name), required)
        });
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The names, with `?` after each that is optional. The leaf `p` is a partner's.
    fn names_with(secondaries: usize, keys: &str) -> Vec<String> {
        let leaves: String = (0..secondaries).map(|n| format!("s{n}, ")).collect();
        let text = format!(
            "version: 1
hosts: {{a: {{api: 127.0.0.1:1, web: {{listen: 127.0.0.1:2, https: 127.0.0.1:3}}}}, b: {{partner: true}}}}
tree: {{w: {{children: {{x, {leaves} p: {{hosts: b}}}}}}}}
sites: {{a.test: {{primary: x, root: ., tls: auto, secondaries: {{{leaves} p}}, {keys}}}}}
acme: {{agree: true, directory: 'https://ca.test/'}}"
        );
        let topology = Topology::parse(&text).unwrap();
        let names = names(&topology, topology.site("a.test").unwrap(), Vec::new());
        let show = |name: Name| name.text + if name.required { "" } else { "?" };
        names.into_iter().map(show).collect()
    }

    #[test]
    fn a_leafs_name_is_required_where_redirects_lead_to_it_and_a_wildcard_is_the_last_resort() {
        assert_eq!(names_with(1, ""), ["a.test", "x.a.test?", "s0.a.test?"]);
        assert_eq!(names_with(0, "redirect: http"), ["a.test", "x.a.test"]);
        assert_eq!(names_with(98, "").len(), 100);
        assert_eq!(names_with(99, ""), ["a.test", "*.a.test?"]);
        let with_alias = names_with(99, "aliases: www.a.test");
        assert_eq!(with_alias, ["a.test", "*.a.test"]);
    }
}
