//! Where a site's servers are, and what each says of itself in the location service.

use worldtree_location::{Handle, PropertyMap};
use worldtree_mesh::View;
use worldtree_topology::{DomainId, HostName, Role, Site, stable_hash};

/// The host that runs a leaf's servers. It does not fail over.
pub fn host_of(view: &View, here: &HostName, leaf: DomainId) -> Option<HostName> {
    let domain = view.topology.domain(leaf)?;
    if view.solo() {
        Some(here.clone())
    } else {
        domain.hosts(Role::Documents).first().cloned()
    }
}

/// The handle under which a site's servers are found.
pub fn site_handle(site: &Site) -> Option<Handle> {
    Handle::parse(&format!("worldtree:site:{}", site.name)).ok()
}

/// Where the lease of a site's server is. That of a peer's is at the primary's leaf, under a handle
/// of its own, so that no lookup of the site hands it out.
pub fn lease_of(site: &Site, leaf: DomainId) -> Option<(Handle, DomainId)> {
    let secondary = site.secondaries.iter().find(|one| one.leaf == leaf);
    match secondary.and_then(|one| one.peer.as_ref()) {
        Some(_) => Some((
            Handle::parse(&format!(
                "worldtree:peer:{leaf}:{:016x}",
                stable_hash(site.name.as_bytes())
            ))
            .ok()?,
            site.primary,
        )),
        None => Some((site_handle(site)?, leaf)),
    }
}

/// What a server can do for its clients, from best to worst. It is in the properties of its address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ability {
    #[default]
    Everything,
    /// It has lost its primary.
    StaleCopies,
    Nothing,
}

impl Ability {
    pub fn properties(self) -> PropertyMap {
        ["", "1", "11"][self as usize].parse().unwrap_or_default()
    }

    pub(crate) fn of(properties: PropertyMap) -> Self {
        let mut impaired = [Self::StaleCopies, Self::Nothing].into_iter();
        (impaired.find(|one| one.properties() == properties)).unwrap_or_default()
    }
}
