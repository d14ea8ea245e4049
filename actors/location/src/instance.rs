//! What runs behind an address, and the checks that tell whether it is well.
//!
//! These types are stored as they are, so a change to one needs a new format in `leaf::stored`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::api::LimitError;

/// Checks of one instance, and instances behind one address. Each change stores them all again.
pub const MAX_CHECKS: usize = 16;
pub const MAX_INSTANCES: usize = 64;
/// More often than this, a check would be a load test.
pub const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// For a check's interval, timeout, ttl and time until removal.
pub const MAX_CHECK_TIME: Duration = Duration::from_secs(365 * 24 * 3600);
/// Longer output is cut.
const MAX_OUTPUT_BYTES: usize = 4096;

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Health {
    Passing,
    /// Unwell, but still handed out.
    Warning,
    Critical,
}

/// What the leaf contacts to test an instance.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// A GET of this URL: 2xx passes, and 429 warns.
    Http(String),
    /// Passes if a connection opens.
    Tcp { host: String, port: u16 },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub target: Target,
    /// From the end of one try to the start of the next.
    pub interval: Duration,
    pub timeout: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Test {
    Probe(Probe),
    /// The instance reports on itself, and is critical once it has not for this long.
    Heartbeat(Duration),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Check {
    pub id: String,
    pub test: Test,
    /// The instance is removed once this check has been critical for so long.
    pub remove_after: Option<Duration>,
    pub health: Health,
    /// What the last try or report said.
    pub output: String,
}

impl Check {
    pub(crate) fn note(&mut self, health: Health, mut output: String) {
        output.truncate(output.floor_char_boundary(MAX_OUTPUT_BYTES));
        (self.health, self.output) = (health, output);
    }

    /// Whether it is a probe that has no verdict yet. Every try leaves an output.
    pub(crate) fn is_untried(&self) -> bool {
        matches!(self.test, Test::Probe(_)) && self.output.is_empty()
    }

    /// Whether a verdict on `other` holds for this one too, as it does if only their times differ.
    fn tests_the_same(&self, other: &Self) -> bool {
        match (&self.test, &other.test) {
            (Test::Probe(own), Test::Probe(other)) => own.target == other.target,
            (own, other) => own == other,
        }
    }

    fn is_within_limits(&self) -> bool {
        let (interval, timeout) = match &self.test {
            Test::Probe(probe) => (probe.interval, probe.timeout),
            Test::Heartbeat(ttl) => (*ttl, *ttl),
        };
        let mut times = [interval, timeout].into_iter().chain(self.remove_after);
        interval >= MIN_CHECK_INTERVAL
            && times.all(|time| !time.is_zero() && time <= MAX_CHECK_TIME)
    }
}

/// One thing that serves at an address. An address that has instances is handed out while one of
/// them is not critical, and goes with the last of them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    /// Empty for the instance that only carries the check of a plain insert.
    pub id: String,
    /// The registrant's own description, which the service does not read.
    pub details: String,
    pub checks: Vec<Check>,
    /// The reason, while it is taken out of service by hand.
    pub maintenance: Option<String>,
}

impl Instance {
    /// The instance of a plain insert. It is critical until a try passes.
    pub(crate) fn probed(probe: Probe) -> Self {
        let test = Test::Probe(probe);
        let check = Check {
            id: String::new(),
            test,
            remove_after: None,
            health: Health::Critical,
            output: String::new(),
        };
        Self {
            checks: vec![check],
            ..Self::default()
        }
    }

    pub fn health(&self) -> Health {
        let maintenance = self.maintenance.as_ref().map(|_| Health::Critical);
        self.checks
            .iter()
            .map(|check| check.health)
            .chain(maintenance)
            .max()
            .unwrap_or(Health::Passing)
    }

    pub(crate) fn check_limits(&self) -> Result<(), LimitError> {
        if self.checks.len() > MAX_CHECKS {
            return Err(LimitError::Checks);
        }
        self.checks
            .iter()
            .all(Check::is_within_limits)
            .then_some(())
            .ok_or(LimitError::CheckTime)
    }

    /// Keeps the state of `old` where a registration only repeats it.
    pub(crate) fn inherit(&mut self, old: &Self) {
        self.maintenance.clone_from(&old.maintenance);
        for check in &mut self.checks {
            if let Some(same) = old
                .checks
                .iter()
                .find(|old| old.id == check.id && old.tests_the_same(check))
            {
                check.note(same.health, same.output.clone());
            }
        }
    }
}
