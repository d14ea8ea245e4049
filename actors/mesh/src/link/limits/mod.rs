//! The limits of links, each just within and just past: real sockets on loopback, and a virtual clock.

mod inbound;
mod outbound;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use worldtree_topology::Topology;

use super::tls::Security;
use crate::memory::Network;
use crate::wire::Packet;
use crate::{ActorKey, Mesh};

const PLAIN: Security = Security::Plain {
    off_loopback: false,
};
const KIND: &str = "test.hold";

fn paused(test: impl Future<Output = ()>) {
    crate::memory::on_virtual_clock_with_sockets(async {
        // tarpc holds deadlines against the real clock, which therefore must not get ahead.
        sleep(Duration::from_secs(3600)).await;
        test.await;
    });
}

/// Waits for real sockets. The virtual clock stands still for as long as a blocking task runs.
async fn in_no_time<T>(io: impl Future<Output = T>) -> T {
    let (_keep, released) = std::sync::mpsc::channel::<()>();
    let brake = tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(90)));
    tokio::select! {
        outcome = io => outcome,
        _ = brake => panic!("the sockets stayed silent"),
    }
}

/// Demands that `event` has not come a millisecond before its time, and has a millisecond after.
async fn comes_at<T>(start: Instant, millis: u64, event: impl Future<Output = T>) -> T {
    let (mut event, at) = (pin!(event), |millis| start + Duration::from_millis(millis));
    assert!(
        timeout_at(at(millis - 1), &mut event).await.is_err(),
        "it came before {millis} ms"
    );
    sleep_until(at(millis + 1)).await;
    in_no_time(event).await
}

/// The hosts `a` and `b`, which have this mesh address for `b`. Gossip goes through memory, so both stay up.
fn hosts(b: SocketAddr) -> [Mesh; 2] {
    let text = format!(
        "version: 1\ntree: {{world}}\nhosts:
  a: {{api: 127.0.0.1:1, mesh: 127.0.0.1:2}}
  b: {{mesh: {b}}}
  friend: {{mesh: 127.0.0.1:3, partner: true}}"
    );
    let (network, file) = (Network::new(1), Arc::new(Topology::parse(&text).unwrap()));
    ["a", "b"].map(|host| network.start(&host.into(), Arc::clone(&file)).unwrap())
}

/// Mail that counts this many bytes.
fn packet(weight: usize) -> Packet {
    Packet::new(KIND, ActorKey::HOST, vec![0; weight - 1024].into())
}
