//! Keeps a tuple in the registry for each registration, so that XQuery can search them.
//!
//! The routes publish and retract at once, so a client reads its own writes. The host that serves
//! the leaf renews the tuples, and covers what ends without a request. Tuples are soft state: one
//! that both miss goes when its lease does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use worldtree_location::{Caller, Location, Select};
use worldtree_mesh::Mesh;
use worldtree_redirect::entries::Details;
use worldtree_registry::{Fragment, Key, Publication, Registry, When};
use worldtree_topology::DomainId;

const TUPLE_TYPE: &str = "consul:service";
const LEASE: Duration = Duration::from_secs(300);
const RENEW_EVERY: Duration = Duration::from_secs(90);
/// The least time between two passes over a leaf, which cost in proportion to its registrations.
const PAUSE: Duration = Duration::from_millis(500);
const LINK_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b':');

type Owner = Option<Arc<str>>;
/// What has been published in a leaf, by link.
type Mirrored = BTreeMap<String, (Owner, Details)>;

/// Mirrors each leaf of which this host serves registrations, for as long as the host runs.
pub(crate) fn start(mesh: &Mesh, location: &Location, registry: &Registry) {
    let (location, registry, spawner) = (location.clone(), registry.clone(), mesh.clone());
    mesh.spawn(async move {
        let mut here = location.described_here();
        // Dropping a sender tells its task to make a last pass.
        let mut tasks: BTreeMap<DomainId, tokio::sync::watch::Sender<()>> = BTreeMap::new();
        loop {
            let leaves: Vec<DomainId> = here
                .borrow_and_update()
                .iter()
                .map(|key| key.domain)
                .collect();
            tasks.retain(|leaf, _| leaves.contains(leaf));
            for leaf in leaves {
                tasks.entry(leaf).or_insert_with(|| {
                    let (keep, kept) = tokio::sync::watch::channel(());
                    spawner.spawn(follow(location.clone(), registry.clone(), leaf, kept));
                    keep
                });
            }
            if here.changed().await.is_err() {
                return;
            }
        }
    });
}

async fn follow(
    location: Location,
    registry: Registry,
    leaf: DomainId,
    mut kept: tokio::sync::watch::Receiver<()>,
) {
    let (mut mirrored, mut renew_at) = (Mirrored::new(), tokio::time::Instant::now());
    loop {
        let is_last = kept.has_changed().is_err();
        let renew = renew_at <= tokio::time::Instant::now();
        let index = reconcile(&location, &registry, leaf, &mut mirrored, renew).await;
        if is_last {
            return;
        }
        tokio::time::sleep(PAUSE).await;
        if let Some(index) = index {
            if renew {
                renew_at = tokio::time::Instant::now() + RENEW_EVERY;
            }
            let changed = location.listing_changed(leaf, &Select::Described, index);
            tokio::select! {
                biased;
                _ = kept.changed() => {}
                _ = tokio::time::timeout_at(renew_at, changed) => {}
            }
        }
    }
}

/// Returns the index of the listing, if the registry now agrees with it.
async fn reconcile(
    location: &Location,
    registry: &Registry,
    leaf: DomainId,
    mirrored: &mut Mirrored,
    renew: bool,
) -> Option<u64> {
    let listing = location.list(leaf, &Select::Described).await.ok()?;
    let mut wanted = Mirrored::new();
    for listed in &listing.entries {
        let described = listed.instances.iter().filter_map(Details::of);
        wanted.extend(described.map(|details| (link(&details), (listed.owner.clone(), details))));
    }
    let gone: Vec<&Details> = mirrored
        .iter()
        .filter(|(link, _)| !wanted.contains_key(*link))
        .map(|(_, (_, details))| details)
        .collect();
    let mut agrees = retract(registry, leaf, &gone).await;
    let mut by_owner: BTreeMap<&Owner, Vec<&Details>> = BTreeMap::new();
    for (_, (owner, details)) in wanted
        .iter()
        .filter(|(link, new)| renew || mirrored.get(*link) != Some(new))
    {
        by_owner.entry(owner).or_default().push(details);
    }
    for (owner, services) in by_owner {
        agrees &= publish(registry, leaf, owner.clone(), &services).await;
    }
    agrees.then(|| {
        *mirrored = wanted;
        listing.index
    })
}

/// Returns whether it worked. A failure is not the registration's: the next pass makes up for it.
pub(super) async fn publish(
    registry: &Registry,
    leaf: DomainId,
    owner: Owner,
    services: &[&Details],
) -> bool {
    let tuples = services.iter().filter_map(|details| {
        let content =
            Fragment::content(content(details).as_bytes(), Some("application/xml")).ok()?;
        Some(Publication {
            kind: Some(TUPLE_TYPE.into()),
            content: Some(content),
            ..ending(details, When::after(LEASE))?
        })
    });
    send(registry, leaf, owner, tuples.collect()).await
}

pub(super) async fn retract(registry: &Registry, leaf: DomainId, services: &[&Details]) -> bool {
    send(
        registry,
        leaf,
        None,
        services
            .iter()
            .filter_map(|details| ending(details, When::In(-1000)))
            .collect(),
    )
    .await
}

async fn send(
    registry: &Registry,
    leaf: DomainId,
    identity: Owner,
    tuples: Vec<Publication>,
) -> bool {
    if tuples.is_empty() {
        return true;
    }
    let result = registry
        .publish(
            &Caller {
                identity,
                admin: true,
            },
            leaf,
            tuples,
        )
        .await;
    result
        .inspect_err(|error| tracing::debug!("cannot mirror a registration yet: {error}"))
        .is_ok()
}

fn ending(details: &Details, end: When) -> Option<Publication> {
    let key = Key::new(&link(details), "").ok()?;
    Some(Publication {
        key,
        kind: None,
        stamps: [None, None, Some(end)],
        metadata: None,
        content: None,
    })
}

fn link(details: &Details) -> String {
    let [node, id] =
        [&details.node, &details.id].map(|part| utf8_percent_encode(part, LINK_ESCAPES));
    format!("consul:{node}/{id}")
}

fn content(details: &Details) -> String {
    let Details {
        node,
        id,
        name,
        address,
        port,
        tags,
        meta,
        ..
    } = details;
    let [node, id, name, address] = [node, id, name, address].map(|value| text(value));
    let mut xml = format!(
        r#"<service id="{id}" name="{name}" node="{node}" address="{address}" port="{port}">"#
    );
    xml.extend(tags.iter().map(|tag| format!("<tag>{}</tag>", text(tag))));
    xml.extend(
        meta.iter()
            .map(|(key, value)| format!(r#"<meta key="{}">{}</meta>"#, text(key), text(value))),
    );
    xml + "</service>"
}

/// Safe in an element and in an attribute. What XML cannot carry becomes U+FFFD.
fn text(value: &str) -> String {
    let mut escaped = String::new();
    for character in value.chars() {
        match character {
            '<' | '>' | '&' | '"' | '\t' | '\n' | '\r' => {
                escaped += &format!("&#{};", u32::from(character))
            }
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            other => escaped.push(other),
        }
    }
    escaped
}
