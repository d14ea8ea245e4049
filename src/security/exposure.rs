//! The safe default: nothing listens off loopback without protection, unless the file says `none`.

use worldtree_topology::{HostName, Listener, Protection, Security, Topology};

/// A listener that anyone on the network could use.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Exposed {
    #[error(
        "the `api` of {0} is off loopback, so it needs tokens: run `worldtree token create` and set \
         `security: {{tokens: ./tokens.yaml}}`, or set `tokens: none` to leave it open"
    )]
    Api(HostName),
    #[error(
        "the `mesh` of {0} is off loopback, so it needs certificates: run `worldtree certs` and set \
         `security: {{mesh: ./certs}}`, or set `mesh: none` to leave it open"
    )]
    Mesh(HostName),
}

/// Checks the listeners that `host` would open.
pub(crate) fn check_exposure(
    security: &Security,
    host: &HostName,
    api: Option<&Listener>,
    mesh: Option<&Listener>,
) -> Result<(), Exposed> {
    let exposed = |listener: Option<&Listener>, protection: &Protection| {
        *protection == Protection::Unset && listener.is_some_and(|listener| !listener.is_loopback())
    };
    if exposed(api, &security.tokens) {
        return Err(Exposed::Api(host.clone()));
    }
    if exposed(mesh, &security.mesh) {
        return Err(Exposed::Mesh(host.clone()));
    }
    Ok(())
}

/// Checks the listeners of all hosts, each as a process of its own.
pub(crate) fn check_every_host(topology: &Topology) -> Result<(), Exposed> {
    topology.hosts().try_for_each(|host| {
        check_exposure(
            topology.security(),
            &host.name,
            host.api.as_ref(),
            host.mesh.as_ref(),
        )
    })
}
