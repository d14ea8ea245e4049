//! What came of each secondary's audits. It is on disk, so that no restart or edit ends a quarantine.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;
use worldtree_topology::DomainId;

use super::Primary;
use crate::admin::Audits;
use crate::disk::saved;

const FILE: &str = "audits";
/// A secondary that fails an audit is kept from clients for this long, and four times as long at each further one.
const FIRST_QUARANTINE: Duration = Duration::from_secs(600);
const LONGEST_QUARANTINE: Duration = Duration::from_secs(30 * 24 * 3600);
/// Failures are forgotten this long after the last quarantine.
const FORGIVEN_AFTER: Duration = Duration::from_secs(90 * 24 * 3600);

pub(super) type Standings = BTreeMap<DomainId, Standing>;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Standing {
    #[serde(skip)]
    passed: u64,
    failed: u32,
    quarantine_ends: WallTime,
}

impl Standing {
    fn fail(&mut self, now: WallTime) -> Duration {
        let earlier = if now.since(self.quarantine_ends) < FORGIVEN_AFTER {
            self.failed
        } else {
            0
        };
        let quarantine = FIRST_QUARANTINE
            .saturating_mul(4u32.saturating_pow(earlier))
            .min(LONGEST_QUARANTINE);
        (self.failed, self.quarantine_ends) = (earlier + 1, now + quarantine);
        quarantine
    }
}

impl Primary {
    pub fn audits_of(&self, leaf: DomainId) -> Audits {
        let Standing {
            passed,
            failed,
            quarantine_ends,
        } = self
            .standings
            .lock()
            .get(&leaf)
            .copied()
            .unwrap_or_default();
        Audits {
            passed,
            failed,
            quarantine: quarantine_ends
                .since(self.server.cache.now())
                .min(LONGEST_QUARANTINE),
        }
    }

    pub async fn read_standings(&self) {
        let pool = &self.server.cache.pool;
        let path = pool.beside(FILE);
        match pool.disk.blocking(move || saved::load(&path)).await {
            Ok(standings) => *self.standings.lock() = standings.unwrap_or_default(),
            Err(error) => pool
                .damage
                .note(format_args!("{} ({error})", pool.beside(FILE).display())),
        }
    }

    pub(super) fn note_pass(&self, leaf: DomainId) {
        self.standings.lock().entry(leaf).or_default().passed += 1;
    }

    /// Returns the length of the quarantine.
    pub(super) async fn note_failure(&self, leaf: DomainId) -> Duration {
        let (pool, now) = (&self.server.cache.pool, self.server.cache.now());
        let quarantine = self.standings.lock().entry(leaf).or_default().fail(now);
        let (path, standings) = (pool.beside(FILE), self.standings.lock().clone());
        if let Err(error) = pool
            .disk
            .blocking(move || saved::save(&path, &standings))
            .await
        {
            tracing::warn!(site = self.server.site().name, %error, "cannot store a failed audit; a restart will end its quarantine");
        }
        quarantine
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read() {
        let stored =
            b"\x82\xa6format\x01\xa5value\x81\x07\x82\xa6failed\x02\xafquarantine_ends\x09";
        let standing = saved::decode::<Standings>(stored).unwrap()[&DomainId(7)];
        assert_eq!(
            (standing.failed, standing.quarantine_ends),
            (2, WallTime(9))
        );
    }

    #[test]
    fn each_failure_costs_longer_up_to_a_month_and_a_good_quarter_wipes_the_slate() {
        let mut standing = Standing::default();
        let minutes =
            Vec::from_iter((0..40).map(|_| standing.fail(standing.quarantine_ends).as_secs() / 60));
        assert_eq!(
            (&minutes[..4], minutes[39]),
            (&[10, 40, 160, 640][..], 30 * 24 * 60)
        );
        assert_eq!(
            standing.fail(standing.quarantine_ends + FORGIVEN_AFTER),
            FIRST_QUARANTINE
        );
    }
}
