//! Carries certificates between hosts. The mesh takes none of this mail to or from a partner.
//!
//! Each host announces a digest of what it holds. When that changes, the others pull: they say what
//! they have, and get what is later, for the sites of which they are holders.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Undelivered, View, WallTime};
use worldtree_topology::{HostName, stable_hash};

use crate::Acme;
use crate::certificate::{Certificate, Issued};
use crate::holdings::{AccountKey, Held};
use crate::wanted::holders;

pub(crate) const DIGEST_KEY: &str = "acme";
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
/// The most certificates in one reply.
const PAGE: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Bundle {
    pub account: Option<AccountKey>,
    pub certificates: Vec<Issued>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Scope {
    /// The sites of which the sender is a holder.
    Held,
    /// One of those, for which the sender is about to order.
    Site(String),
    /// For a snapshot, which an administrator has asked the sender for.
    Everything,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pull {
    pub scope: Scope,
    pub have: BTreeMap<String, WallTime>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pulled {
    pub bundle: Bundle,
    /// For [`Scope::Site`]: the replying host runs an order for it.
    pub is_ordering: bool,
}

impl Mail for Pull {
    const KIND: &'static str = "acme.pull";
    const BULK: bool = true;
    type Reply = Pulled;
}

/// From a snapshot. The reply comes once it is on disk, or says why it is not.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Restore(pub Bundle);

impl Mail for Restore {
    const KIND: &'static str = "acme.restore";
    type Reply = Result<(), String>;
}

/// Empty if it holds nothing.
pub(crate) fn digest(held: &Held) -> String {
    let account = held.account().map(|account| account.created);
    let certificates = held.certificates().values();
    let times = (certificates.map(|it| it.issued.obtained)).chain(account);
    let bytes: Vec<_> = times.flat_map(|time| time.0.to_le_bytes()).collect();
    if bytes.is_empty() {
        return String::new();
    }
    format!("{:016x}", stable_hash(&bytes))
}

impl Acme {
    pub(crate) fn serve_peers(&self) -> [Binding; 2] {
        let (mesh, puller, restorer) = (&self.0.mesh, self.clone(), self.clone());
        let pull = move |Envelope { mail, from, reply }: Envelope<Pull>| {
            reply.send(puller.answer(&from, &mail));
        };
        let restore = move |Envelope { mail, reply, .. }: Envelope<Restore>| {
            let this = restorer.clone();
            let work = async move { reply.send(this.restore(mail.0).await) };
            restorer.0.mesh.spawn_bulk(work);
        };
        [
            mesh.serve(ActorKey::HOST, pull),
            mesh.serve(ActorKey::HOST, restore),
        ]
    }

    fn is_holder(&self, view: &View, host: &HostName, site: &str) -> bool {
        holders(view, self.0.mesh.host(), site).contains(host)
    }

    fn holds_any(&self, view: &View, host: &HostName) -> bool {
        (view.topology.sites()).any(|site| self.is_holder(view, host, &site.name))
    }

    fn answer(&self, from: &HostName, Pull { scope, have }: &Pull) -> Pulled {
        let (view, here) = (self.0.mesh.view(), self.0.mesh.host());
        let has = |it: &Certificate| have.get(&it.issued.site) >= Some(&it.issued.obtained);
        let is_for_it = |site: &String| match scope {
            Scope::Held => self.is_holder(&view, from, site),
            Scope::Site(only) => site == only && self.is_holder(&view, from, site),
            Scope::Everything => true,
        };
        let gets_account = *scope == Scope::Everything || self.holds_any(&view, from);
        let mut held = self.0.holdings.lock();
        // A host whose server has moved away gives up the key once a present holder has it.
        if *scope == Scope::Held {
            held.remove_if(|it| {
                let site = &it.issued.site;
                has(it) && is_for_it(site) && !self.is_holder(&view, here, site)
            });
        }
        let later = (held.certificates().values())
            .filter(|it| !has(it) && is_for_it(&it.issued.site))
            .map(|it| it.issued.clone());
        Pulled {
            bundle: Bundle {
                account: held.account().filter(|_| gets_account).cloned(),
                certificates: later.take(PAGE).collect(),
            },
            is_ordering: matches!(scope, Scope::Site(site) if held.ordering.contains(site)),
        }
    }

    /// Takes what `peer` has that is later, and says whether it is ordering.
    pub(crate) async fn pull(&self, peer: &HostName, scope: Scope) -> Result<bool, Undelivered> {
        let address = self.0.mesh.address(peer, ActorKey::HOST);
        loop {
            let have = (self.0.holdings.lock().certificates().iter())
                .filter(|(site, _)| !matches!(&scope, Scope::Site(only) if only != *site))
                .map(|(site, it)| (site.clone(), it.issued.obtained))
                .collect();
            let scope = scope.clone();
            let pulled = address.ask(Pull { scope, have }, TIMEOUT).await?;
            if !self.take(pulled.bundle) {
                return Ok(pulled.is_ordering);
            }
        }
    }

    /// Whether any certificate was news.
    fn take(&self, bundle: Bundle) -> bool {
        let (view, here) = (self.0.mesh.view(), self.0.mesh.host());
        if let Some(account) = bundle.account.filter(|_| self.holds_any(&view, here)) {
            self.0.holdings.lock().offer_account(account);
        }
        let mut is_news = false;
        let offered = bundle.certificates.into_iter();
        for issued in offered.filter(|issued| self.is_holder(&view, here, &issued.site)) {
            match Certificate::new(issued) {
                Ok(certificate) => is_news |= self.0.holdings.lock().offer(certificate),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        is_news
    }

    async fn restore(&self, bundle: Bundle) -> Result<(), String> {
        let (view, here) = (self.0.mesh.view(), self.0.mesh.host());
        if !(bundle.certificates.iter()).all(|it| self.is_holder(&view, here, &it.site)) {
            return Err(format!("{here} does not have the site yet"));
        }
        self.take(bundle);
        self.0.wake.notify_one();
        let saved = self.0.holdings.save().await;
        saved.map_err(|error| format!("{here} cannot store it: {error}"))
    }
}
