//! Clients that write and read without a pause, and notice a lost write or a stale read.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::cluster::{Cluster, pass};
use crate::registers::{raise, read};

/// Spread so that every way of splitting the tests use has some in each part.
const REGISTERS: [u8; 4] = [0, 100, 150, 255];

#[derive(Debug, Default)]
pub struct Tally {
    pub done: usize,
    pub failed: usize,
    pub slowest: Duration,
    stopping: bool,
}

pub struct Load {
    cluster: Cluster,
    tally: Rc<RefCell<Tally>>,
    clients: Vec<JoinHandle<u64>>,
}

impl Load {
    /// Each client goes through the running ones of `hosts` in turn.
    pub fn start(cluster: &Cluster, hosts: &'static str, pause: f64) -> Self {
        let tally = Rc::<RefCell<Tally>>::default();
        let start = |register| {
            tokio::task::spawn_local(client(
                cluster.clone(),
                hosts,
                register,
                pause,
                tally.clone(),
            ))
        };
        Self {
            clients: REGISTERS.map(start).into(),
            cluster: cluster.clone(),
            tally,
        }
    }

    /// Stops, and checks that every acknowledged write is still there.
    pub async fn finish(self) -> Tally {
        self.tally.borrow_mut().stopping = true;
        let store = self.cluster.running().into_values().next().unwrap();
        for (register, client) in REGISTERS.into_iter().zip(self.clients) {
            let seen = client.await.unwrap();
            assert!(seen > 0, "register {register} was never written");
            assert!(
                read(&store, "london", register).await.unwrap() >= seen,
                "register {register} lost a write"
            );
        }
        self.cluster.assert_no_faults();
        self.tally.take()
    }
}

/// Returns the highest value that the register was seen to have.
async fn client(
    cluster: Cluster,
    hosts: &str,
    register: u8,
    pause: f64,
    tally: Rc<RefCell<Tally>>,
) -> u64 {
    let (mut seen, mut has_read) = (0, false);
    for host in hosts.chars().cycle() {
        pass(pause).await;
        if tally.borrow().stopping {
            break;
        }
        let Some(store) = cluster.running().remove(&host) else {
            continue;
        };
        // Only a write that follows a read, so that none can hide the loss of the one before it.
        let (started, at_least) = (Instant::now(), if has_read { seen + 1 } else { 0 });
        let outcome = raise(&store, "london", register, at_least).await;
        has_read = !has_read && outcome.is_ok();
        let mut tally = tally.borrow_mut();
        tally.slowest = tally.slowest.max(started.elapsed());
        match outcome {
            Ok(value) if value < seen => cluster.report(format!(
                "register {register} went back from {seen} to {value}"
            )),
            Ok(value) => (seen, tally.done) = (value, tally.done + 1),
            Err(_) => tally.failed += 1,
        }
    }
    seen
}
