//! Faults of links, processes and clocks.

use std::time::Duration;

use worldtree_mesh::memory::{Conditions, Network};

use super::tree::Ground;
use super::{Error, Tree};

/// Apart from the wall clock, these need a tree from [`Tree::spawn_hosts`].
impl Tree {
    /// Loses everything between two hosts.
    pub fn cut(&self, a: &str, b: &str) -> Result<(), Error> {
        self.cut_one_way(a, b)?;
        self.cut_one_way(b, a)
    }

    /// Loses everything that travels from one host to the other, replies too.
    pub fn cut_one_way(&self, from: &str, to: &str) -> Result<(), Error> {
        self.network()?
            .cut_one_way(&self.hosts.name(from)?, &self.hosts.name(to)?);
        Ok(())
    }

    /// Cuts a host off from all others. Its clients still reach it.
    pub fn isolate(&self, host: &str) -> Result<(), Error> {
        self.network()?.isolate(&self.hosts.name(host)?);
        Ok(())
    }

    /// Makes each message between two hosts take this long, in either direction.
    pub fn delay(&self, a: &str, b: &str, delay: Duration) -> Result<(), Error> {
        let (network, a, b) = (self.network()?, self.hosts.name(a)?, self.hosts.name(b)?);
        let conditions = Conditions {
            delay: delay..=delay,
            ..Conditions::default()
        };
        network.set_link(&a, &b, conditions.clone());
        network.set_link(&b, &a, conditions);
        Ok(())
    }

    /// Ends every cut and delay.
    pub fn heal(&self) {
        if let Ok(network) = self.network() {
            network.heal();
        }
    }

    /// Freezes a host as SIGSTOP would. Its clocks run on, and messages for it wait.
    pub fn pause(&self, host: &str) -> Result<(), Error> {
        self.network()?.pause(&self.hosts.name(host)?);
        Ok(())
    }

    /// Ends a pause.
    pub fn resume(&self, host: &str) -> Result<(), Error> {
        self.network()?.resume(&self.hosts.name(host)?);
        Ok(())
    }

    /// Sets a host's wall clock forward, or back if `seconds` is negative. No time passes.
    pub fn step_wall_clock(&self, host: &str, seconds: i32) -> Result<(), Error> {
        let (name, millis) = (self.hosts.name(host)?, i64::from(seconds) * 1000);
        match &self.hosts.ground {
            Ground::Network(network) => network.step_wall(&name, millis),
            Ground::OneProcess(clock) => {
                clock.step_wall(millis);
                if let Ok(running) = self.hosts.running(&name) {
                    running.host.mesh.clock().step_wall(millis);
                }
            }
        }
        Ok(())
    }

    /// The links between the hosts. For worldtree's own tests: no stable interface.
    #[doc(hidden)]
    pub fn network(&self) -> Result<&Network, Error> {
        match &self.hosts.ground {
            Ground::Network(network) => Ok(network),
            Ground::OneProcess(_) => Err(Error::invalid(
                "this tree is one process; make it with `Tree::spawn_hosts`",
            )),
        }
    }
}
