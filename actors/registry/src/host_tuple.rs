//! The built-in provider: it publishes this host's description and load.

use std::sync::Arc;
use std::time::Duration;

use sysinfo::{MemoryRefreshKind, System};
use worldtree_location::Caller;
use worldtree_xquery::error::Result;
use worldtree_xquery::name::QName;
use worldtree_xquery::tree::{Builder, Origin};

use crate::content::{CONTENT, Fragment};
use crate::input::Publication;
use crate::key::Key;
use crate::local::LocalRegistry;
use crate::query::cores;
use crate::stamps::When;

pub(crate) const HOST_TYPE: &str = "worldtree:host";
/// The host's name follows.
pub(crate) const HOST_LINKS: &str = "worldtree:host:";
/// As often as the system computes its load averages.
const INTERVAL: Duration = Duration::from_secs(5);
/// A host that misses two publications in a row is gone.
const LIFETIME: Duration = Duration::from_secs(15);

/// Publishes in the host's first leaf, for as long as the host runs.
pub(crate) async fn provide(local: Arc<LocalRegistry>) {
    let (mut system, caller) = (
        System::new(),
        Caller {
            identity: None,
            admin: true,
        },
    );
    loop {
        let view = local.mesh.view();
        let own = view
            .topology
            .host(local.mesh.host())
            .filter(|host| !host.partner);
        if let (Some(_), Ok(key)) = (
            own,
            Key::new(&format!("{HOST_LINKS}{}", local.mesh.host()), ""),
        ) {
            system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
            let tuple = Publication {
                kind: Some(HOST_TYPE.into()),
                stamps: [None, None, Some(When::after(LIFETIME))],
                content: describe(&local, &system).ok(),
                ..Publication::new(key)
            };
            if let Err(error) = local
                .publish(
                    &caller,
                    view.topology.first_leaf_of(local.mesh.host()).id,
                    vec![tuple],
                )
                .await
            {
                tracing::debug!("the host's own tuple was not published: {error}");
            }
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// It says nothing about tuples, some of which a reader may not be allowed to count.
fn describe(local: &LocalRegistry, system: &System) -> Result<Fragment> {
    let load = System::load_average();
    let host = [
        ("name", local.mesh.host().to_string()),
        ("version", env!("CARGO_PKG_VERSION").to_owned()),
        ("os", std::env::consts::OS.to_owned()),
        ("arch", std::env::consts::ARCH.to_owned()),
        ("cpus", cores().to_string()),
        ("memory", system.total_memory().to_string()),
    ];
    let load = [
        ("one", format!("{:.2}", load.one)),
        ("five", format!("{:.2}", load.five)),
        ("fifteen", format!("{:.2}", load.fifteen)),
        ("freeMemory", system.available_memory().to_string()),
    ];
    let mut builder = Builder::new();
    for (element, attributes) in [(CONTENT, &[][..]), ("host", &host), ("load", &load)] {
        builder.start_element(QName::plain(element))?;
        attributes
            .iter()
            .try_for_each(|(name, value)| builder.attribute(QName::plain(name), value))?;
    }
    Ok(Fragment::held(
        builder.finish_node(Origin::default())?.cursor(),
    ))
}
