//! Keeps the addresses of a host's servers in the location service, for as long as somebody vouches for them.

use std::sync::atomic::Ordering;

use futures::future::join_all;
use worldtree_redirect::Ability;
use worldtree_topology::DomainId;

use crate::heartbeat::heartbeats;
use crate::presence::Presence;
use crate::primary::{Event, Primary};
use crate::server::Server;
use crate::source::Source;
use crate::wire::is_partner;

/// Renewals after which a trusted server replaces an address that was disabled by a primary which has since restarted.
const DISABLED_PATIENCE: u32 = 10;

/// Keeps a server's own address. A partner may not write any, so the other end of its link keeps it.
pub(super) async fn announce(presence: &Presence, server: &Server, primary: Option<&Primary>) {
    if is_partner(&presence.mesh, server.leaf()) {
        return;
    }
    server.cache.until_ready().await;
    let secondaries = (server.site().secondaries.iter())
        .map(|secondary| secondary.leaf)
        .filter(|_| server.is_primary());
    let partners = secondaries
        .chain([server.site().primary])
        .filter(|leaf| is_partner(&presence.mesh, *leaf));
    let leaves = partners.chain([server.leaf()]);
    join_all(leaves.map(|leaf| keep(presence, server, primary, leaf))).await;
}

/// Keeps the address of the server at `leaf` while `server`, which is that one or is in touch with it, vouches for it.
async fn keep(presence: &Presence, server: &Server, primary: Option<&Primary>, leaf: DomainId) {
    let (mut beats, mut disabled_for, site) = (heartbeats(), 0, server.site());
    loop {
        beats.tick().await;
        if leaf == server.leaf() && server.is_draining.load(Ordering::Relaxed) {
            // Again, since the last renewal may have crossed the first withdrawal.
            return presence.withdraw(site, leaf).await;
        }
        let vouches = match primary {
            _ if leaf == server.leaf() => !server.distrusted.lock().contains(&leaf),
            _ if !presence.is_up(leaf) => false,
            None => !server.cache.lease.is_lost(),
            Some(primary) => {
                let good = primary.ask(Event::InGoodStanding).await;
                good.is_some_and(|good| good.contains(&leaf))
            }
        };
        let ability = if leaf == server.leaf() {
            ability(server)
        } else {
            Ability::Everything
        };
        disabled_for = match vouches && presence.renew(site, leaf, ability).await {
            true => disabled_for + 1,
            false => 0,
        };
        if disabled_for >= DISABLED_PATIENCE {
            presence.withdraw(site, leaf).await;
        }
    }
}

fn ability(server: &Server) -> Ability {
    let cache = &server.cache;
    let lease = cache.lease.at(cache.mesh.clock().now());
    let has_copies = cache.pool.usage().0 > 0 && lease.silence < server.site().max_stale;
    match &cache.sources[0] {
        Source::Primary(_) if lease.is_lost && has_copies => Ability::StaleCopies,
        Source::Primary(_) if lease.is_lost => Ability::Nothing,
        _ if cache.lacks_root() => Ability::Nothing,
        _ => Ability::Everything,
    }
}

/// Gives up a server's address for good. That of a partner is not its own to give up.
pub(super) async fn drain(presence: &Presence, server: &Server) {
    if !is_partner(&presence.mesh, server.leaf()) {
        server.is_draining.store(true, Ordering::Relaxed);
        presence.withdraw(server.site(), server.leaf()).await;
    }
}
