//! Chooses the way to each other host: its own link, or a relay when that link is broken.
//!
//! Say the link between `a` and `b` starts to drop packets, and both still reach `c`:
//!
//! | Time | At `a` |
//! | --- | --- |
//! | 0.0 s | A probe leaves for `b`, as one does every round, and is lost. |
//! | 0.2 s | It is overdue, so another goes through `c`, and is answered. |
//! | 0.4 s | So is a second, while the link is still silent. Mail for `b` now goes through `c`. |
//! | Later | The link has answered every probe for a second, and carries the mail again. |
//!
//! A probe is answered by the host at the far end, so a route is taken only if it works both ways and all
//! three hosts know how to relay. No table of routes is spread, and a route has one relay at most, so none can loop.

mod floor;
mod probes;
mod relay;
mod route;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_topology::HostName;

pub(crate) use self::probes::run;
pub(crate) use self::relay::Label;
use self::route::Route;
use crate::mesh::Mesh;
use crate::wire::{Asker, Lane, Packet};

/// Peers are not probed. Streams size their windows by this, and one that is too long costs them little.
const TO_A_PEER: Duration = Duration::from_millis(150);

#[derive(Default)]
pub(crate) struct Routes {
    by_host: Mutex<BTreeMap<HostName, Route>>,
    /// The relays in `by_host`, which senders read without a lock.
    relays: ArcSwap<BTreeMap<HostName, HostName>>,
    /// The hosts that count as down whatever gossip says, because they answer by no route. One that is
    /// heard but hears nothing would otherwise keep its share of the work for ever.
    pub unreachable: watch::Sender<BTreeSet<HostName>>,
}

impl Mesh {
    /// The median of the last nine round trips to `host`, by the route in use. It leaves out any wait for actors.
    ///
    /// `None` until the host has first answered. While the host is silent, the last value stands.
    pub fn round_trip(&self, host: &HostName) -> Option<Duration> {
        if host == self.host() || self.cluster().is_none() {
            return Some(Duration::ZERO);
        }
        if host.peer().is_some() {
            return Some(TO_A_PEER);
        }
        self.0.routes.by_host.lock().get(host)?.round_trip()
    }

    /// How far the other hosts are, as far as that has been measured.
    pub(crate) fn distances_of_hosts(&self) -> Vec<(Duration, HostName)> {
        let routes = self.0.routes.by_host.lock();
        let figures = routes
            .iter()
            .filter_map(|(host, route)| Some((route.floor.figure?, host.clone())));
        figures.collect()
    }

    /// The host through which mail for `host` goes, for as long as the link to it is broken.
    pub fn relay_to(&self, host: &HostName) -> Option<HostName> {
        self.0.routes.relays.load().get(host).cloned()
    }

    /// Sends by the route in use.
    pub(crate) fn send(&self, to: &HostName, lane: Lane, packet: Packet, asker: Option<Asker>) {
        self.send_via(self.relay_to(to).as_ref(), to, lane, packet, asker);
    }
}
