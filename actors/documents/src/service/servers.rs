//! The servers of this host, by the names that clients ask for.

use std::sync::Arc;

use foldhash::HashMap;
use worldtree_topology::DomainId;

use crate::primary::Primary;
use crate::server::Server;

#[derive(Default)]
pub struct Servers {
    all: Vec<Arc<Server>>,
    /// Those of peers' sites, which are not in `all`.
    pub(super) guests: Vec<Arc<Server>>,
    /// `SITE` gives all the site's servers here, the primary first. `LEAF.SITE` gives one.
    by_name: HashMap<String, Vec<Arc<Server>>>,
    /// By site: its primary, and the hidden servers of its standbys.
    leaders: HashMap<String, Vec<Arc<Primary>>>,
}

impl Servers {
    pub(super) fn add(&mut self, server: &Arc<Server>, primary: Option<&Arc<Primary>>) {
        let site = server.site();
        if server.is_guest() {
            // The names have been granted. Its aliases have not, and are only for its rules.
            for name in server.own_names().iter().chain([&site.name]) {
                self.by_name
                    .entry(name.clone())
                    .or_insert_with(|| vec![Arc::clone(server)]);
            }
            return self.guests.push(Arc::clone(server));
        }
        for name in site.aliases.iter().chain([&site.name]) {
            let servers = self.by_name.entry(name.clone()).or_default();
            servers.push(Arc::clone(server));
        }
        // An address in a secondary's `url` may be that of other sites' servers too.
        let is_name = |name: &&String| matches!(url::Host::parse(name), Ok(url::Host::Domain(_)));
        for name in server.own_names().iter().filter(is_name) {
            let servers = self.by_name.entry(name.clone());
            servers.or_insert_with(|| vec![Arc::clone(server)]);
        }
        (self.leaders.entry(site.name.clone()).or_default()).extend(primary.cloned());
        self.all.push(Arc::clone(server));
    }

    /// For a lower-case name without a port or a final dot.
    pub fn named(&self, name: &str) -> &[Arc<Server>] {
        self.by_name.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> &[Arc<Server>] {
        &self.all
    }

    pub(super) fn at(&self, site: &str, leaf: DomainId) -> Option<Arc<Server>> {
        let mut servers = self.named(site).iter();
        servers.find(|server| server.leaf() == leaf).cloned()
    }

    pub(crate) fn leader(&self, site: &str, leaf: DomainId) -> Option<Arc<Primary>> {
        let mut leaders = self.leaders.get(site)?.iter();
        leaders.find(|leader| leader.server.leaf() == leaf).cloned()
    }

    pub(crate) fn primary(&self, site: &str) -> Option<Arc<Primary>> {
        let first = self.leaders.get(site)?.first()?;
        first.server.is_primary().then(|| Arc::clone(first))
    }
}
