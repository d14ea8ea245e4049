//! Keeps a tuple in the registry for each service, so that XQuery can search them.
//!
//! A registration publishes and retracts at once, so a client reads its own writes. The host that
//! serves the leaf renews the tuples, and covers what changes without a request. Tuples are soft
//! state: one that both miss goes when its lease does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::watch;
use worldtree_location::{Caller, Select};
use worldtree_redirect::entries::{Details, Entry};
use worldtree_registry::{Fragment, Key, Publication, When};

use super::{Catalog, Verdict};

const LEASE: Duration = Duration::from_secs(300);
const LINK_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b':');
/// The scheme of the links of registrations, and that of inserted addresses.
const SCHEMES: [&str; 2] = ["consul", "worldtree"];

type Owner = Option<Arc<str>>;
/// By link, the owner and the content.
type Tuples = BTreeMap<String, (Owner, String)>;

fn tuples<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Tuples {
    let services = entries
        .into_iter()
        .filter(|entry| !entry.handle.is_reserved());
    services
        .map(|entry| (link(entry), (entry.owner.clone(), content(entry))))
        .collect()
}

impl Catalog {
    pub(super) async fn mirror(&self, kept: watch::Receiver<()>) {
        let mut mirrored = Tuples::new();
        let pass = async |entries: Vec<Entry>, renews: bool| {
            let wanted = tuples(&entries);
            let agrees = self.change_tuples(&mirrored, &wanted, renews).await;
            if agrees {
                mirrored = wanted;
            }
            agrees
        };
        self.follow(Select::Described, kept, pass).await;
    }

    /// Publishes a service as it is now. It looks again afterwards, or it might overwrite a later
    /// verdict that the leaf's host has published meanwhile.
    pub(super) async fn show(&self, entry: &Entry) {
        let (select, mut shown) = (Select::Instance(entry.instance.id.clone()), Tuples::new());
        for _ in 0..3 {
            let Ok(present) = self.entries(&select).await.map(|entries| tuples(&entries)) else {
                return;
            };
            if present == shown || !self.change_tuples(&shown, &present, false).await {
                return;
            }
            shown = present;
        }
    }

    pub(super) async fn retract(&self, entry: &Entry) {
        self.change_tuples(&tuples([entry]), &Tuples::new(), false)
            .await;
    }

    /// Returns whether it worked. A failure is not the registration's: the next pass makes up for it.
    async fn change_tuples(&self, old: &Tuples, new: &Tuples, renews: bool) -> bool {
        let mut by_owner: BTreeMap<&Owner, Vec<Publication>> = BTreeMap::new();
        for link in old.keys().filter(|link| !new.contains_key(*link)) {
            by_owner
                .entry(&None)
                .or_default()
                .extend(ending(link, When::In(-1000)));
        }
        for (link, (owner, content)) in new
            .iter()
            .filter(|(link, it)| renews || old.get(*link) != Some(it))
        {
            let tuple = ending(link, When::after(LEASE)).map(|tuple| Publication {
                kind: link
                    .split_once(':')
                    .map(|(scheme, _)| format!("{scheme}:service").into()),
                content: Fragment::content(content.as_bytes(), Some("application/xml")).ok(),
                ..tuple
            });
            by_owner.entry(owner).or_default().extend(tuple);
        }
        let mut agrees = true;
        for (owner, tuples) in by_owner {
            let caller = Caller {
                identity: owner.clone(),
                admin: true,
            };
            if let Err(error) = self.registry.publish(&caller, self.leaf, tuples).await {
                tracing::debug!("cannot mirror a registration yet: {error}");
                agrees = false;
            }
        }
        agrees
    }
}

fn ending(link: &str, end: When) -> Option<Publication> {
    Some(Publication {
        stamps: [None, None, Some(end)],
        ..Publication::new(Key::new(link, "").ok()?)
    })
}

fn link(entry: &Entry) -> String {
    let [node, id] = [&entry.details.node, &entry.details.id]
        .map(|part| utf8_percent_encode(part, LINK_ESCAPES));
    format!(
        "{}:{node}/{id}",
        SCHEMES[usize::from(entry.instance.id.is_empty())]
    )
}

fn content(entry: &Entry) -> String {
    let Details {
        node,
        id,
        name,
        address,
        port,
        tags,
        meta,
        ..
    } = &entry.details;
    let [node, id, name, address] = [node, id, name, address].map(|value| text(value));
    let health = Verdict::of(entry).0.name();
    let mut xml = format!(
        r#"<service id="{id}" name="{name}" node="{node}" address="{address}" port="{port}" health="{health}">"#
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
