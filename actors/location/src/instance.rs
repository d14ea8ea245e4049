//! What runs behind an address, and the checks that tell whether it is well.
//!
//! These types are stored as they are. A new field needs a default, and a new variant a new format in `leaf::stored`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_topology::stable_hash;

use crate::api::{Labels, LimitError};
use crate::probe::{Probe, Target};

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
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Health {
    Passing,
    /// Unwell, but still handed out.
    Warning,
    Critical,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Test {
    Probe(Probe),
    /// The instance reports on itself, and is critical once it has not for this long.
    Heartbeat(Duration),
    /// Another runs it, such as an agent, and gives its state with each registration. The text names its kind.
    Elsewhere(String),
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
    /// How many of the last tries have passed in a row, or if negative have failed, as far as the thresholds ask.
    #[serde(skip)]
    streak: i64,
}

impl Check {
    /// It is critical until it is tried or told otherwise.
    pub fn new(id: String, test: Test) -> Self {
        Self {
            id,
            test,
            remove_after: None,
            health: Health::Critical,
            output: String::new(),
            streak: 0,
        }
    }

    /// Takes in a try or a report. After the first, a probe changes its state only past its thresholds.
    pub fn judge(&mut self, found: Health, output: String) {
        let thresholds = match &self.test {
            Test::Probe(probe) if !self.is_untried() => probe.options.thresholds,
            _ => None,
        };
        let Some(thresholds) = thresholds else {
            return self.note(found, output);
        };
        let [passing, warning, critical] =
            [thresholds.passing, thresholds.warning, thresholds.critical].map(i64::from);
        self.streak = match found {
            Health::Critical => (self.streak.min(0) - 1).max(-critical.max(1)),
            _ => (self.streak.max(0) + 1).min(passing.max(1)),
        };
        match found {
            Health::Critical if -self.streak >= critical => self.note(found, output),
            Health::Critical if -self.streak >= warning => {
                self.note(self.health.max(Health::Warning), output)
            }
            Health::Passing | Health::Warning if self.streak >= passing => self.note(found, output),
            _ => {}
        }
    }

    pub fn note(&mut self, health: Health, mut output: String) {
        output.truncate(output.floor_char_boundary(MAX_OUTPUT_BYTES));
        (self.health, self.output) = (health, output);
    }

    /// Whether it is a probe that has no verdict yet. Every try leaves an output.
    pub fn is_untried(&self) -> bool {
        matches!(self.test, Test::Probe(_)) && self.output.is_empty()
    }

    /// Whether a verdict on `other` holds for this one too, as it does if only their times differ.
    fn tests_the_same(&self, other: &Self) -> bool {
        match (&self.test, &other.test) {
            (Test::Probe(own), Test::Probe(other)) => {
                own.target == other.target && own.options == other.options
            }
            (Test::Elsewhere(_), _) => false,
            (own, other) => own == other,
        }
    }

    fn is_within_limits(&self) -> bool {
        let (interval, timeout) = match &self.test {
            Test::Probe(probe) => (probe.interval, probe.timeout),
            Test::Heartbeat(ttl) => (*ttl, *ttl),
            Test::Elsewhere(_) => return self.output.len() <= MAX_OUTPUT_BYTES,
        };
        let mut times = [interval, timeout].into_iter().chain(self.remove_after);
        interval >= MIN_CHECK_INTERVAL
            && times.all(|time| !time.is_zero() && time <= MAX_CHECK_TIME)
    }
}

/// What the machine of an instance adds to its health. Each instance has a copy, so that one partition can judge it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MachineState {
    pub health: Health,
    /// The service does not read it.
    pub details: String,
}

/// One thing that serves at an address. An address that has instances is handed out while one of
/// them is not critical, and goes with the last of them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    /// Empty for the instance that carries the check and the labels of a plain insert.
    pub id: String,
    /// The registrant's own description, which the service does not read.
    pub details: String,
    pub checks: Vec<Check>,
    /// The reason, while it is taken out of service by hand.
    pub maintenance: Option<String>,
    /// Its share of the load while passing, and while warning. Without them, 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weights: Option<(u16, u16)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<MachineState>,
}

impl Instance {
    /// The instance of a plain insert, if that has anything to put into one.
    pub(crate) fn of_insert(probe: Option<&Probe>, labels: Option<&Labels>) -> Option<Self> {
        let check = |probe: &Probe| Check::new(String::new(), Test::Probe(probe.clone()));
        (probe.is_some() || labels.is_some()).then(|| Self {
            checks: Vec::from_iter(probe.map(check)),
            details: labels
                .map(|labels| labels.details.clone())
                .unwrap_or_default(),
            weights: labels.map(|labels| (labels.weight, labels.weight)),
            ..Self::default()
        })
    }

    pub fn health(&self) -> Health {
        let maintenance = self.maintenance.as_ref().map(|_| Health::Critical);
        self.checks
            .iter()
            .map(|check| check.health)
            .chain(maintenance)
            .chain(self.machine.as_ref().map(|machine| machine.health))
            .max()
            .unwrap_or(Health::Passing)
    }

    pub(crate) fn weight(&self) -> Option<u16> {
        let (passing, warning) = self.weights.unwrap_or((1, 1));
        match self.health() {
            Health::Passing => Some(passing),
            Health::Warning => Some(warning),
            Health::Critical => None,
        }
    }

    /// Changes with the details and with the maintenance, and not with the checks' states.
    pub fn version(&self) -> u64 {
        stable_hash(format!("{:?}{}", self.maintenance, self.details).as_bytes())
    }

    pub(crate) fn is_known_to_version_0_1(&self) -> bool {
        self.checks.iter().all(|check| match &check.test {
            Test::Probe(probe) => !matches!(probe.target, Target::Grpc { .. }),
            Test::Heartbeat(_) => true,
            Test::Elsewhere(_) => false,
        })
    }

    pub fn check_limits(&self) -> Result<(), LimitError> {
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
    pub fn inherit(&mut self, old: &Self) {
        self.maintenance.clone_from(&old.maintenance);
        self.machine = self.machine.take().or_else(|| old.machine.clone());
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::probe::{ProbeOptions, Thresholds};

    #[test]
    fn a_state_changes_only_past_its_threshold_but_the_first_try_counts_at_once() {
        let thresholds = Some(Thresholds {
            passing: 2,
            warning: 2,
            critical: 3,
        });
        let probe = Probe {
            target: Target::Http(String::new()),
            interval: MIN_CHECK_INTERVAL,
            timeout: MIN_CHECK_INTERVAL,
            options: Box::new(ProbeOptions {
                thresholds,
                ..ProbeOptions::default()
            }),
        };
        let mut check = Check::new(String::new(), Test::Probe(probe));
        let mut state = |found| {
            check.judge(
                if found == '+' {
                    Health::Passing
                } else {
                    Health::Critical
                },
                "tried".into(),
            );
            ['p', 'w', 'c'][check.health as usize]
        };
        let states: String = "+-+--+---+--++".chars().map(&mut state).collect();
        assert_eq!(states, "ppppwwwwcccccp");
    }
}
