//! Turns an access log into the requests and updates that the simulator plays.

use std::time::Duration;

use worldtree_mesh::WallTime;
use worldtree_topology::stable_hash;

use super::ReplayError;
use crate::log::{AccessLog, Line};

/// Old servers logged how much of a body they had written, in blocks of this size, when a client hung up.
const WRITE_BLOCK: u64 = 8192;
/// Added updates in one replay. Each takes 32 bytes.
const MAX_ADDED_UPDATES: f64 = 50e6;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// A document changes, perhaps to another size.
    Update { path: u32, size: Option<u64> },
    /// A client asks for a document, and gets `sent` bytes.
    Request { path: u32, client: u32, sent: u64 },
    /// A request that only the primary can answer: another method, a redirect or an error.
    Forward { client: u32, sent: u64 },
}

pub(super) struct Workload {
    /// In order of time.
    pub steps: Vec<(WallTime, Step)>,
    /// By path: the size at the start.
    pub sizes: Vec<u64>,
    pub start: WallTime,
    pub inferred_updates: u64,
    pub added_updates: u64,
}

impl Workload {
    /// `rate` is the number of updates to add, per document and day.
    pub fn of(log: &AccessLog, rate: f64, seed: u64) -> Result<Self, ReplayError> {
        let time = |line: Option<&Line>| line.map(|line| line.time).unwrap_or_default();
        let (start, end) = (time(log.lines.first()), time(log.lines.last()));
        let (sizes, mut steps) = infer_updates(log);
        let inferred_updates = steps.len() as u64;

        let mut is_document = vec![false; log.paths.len()];
        for line in log.lines.iter().filter(|line| line.is_for_document()) {
            is_document[line.path as usize] = true;
        }
        let expected = rate * end.since(start).div_duration_f64(DAY) * log.paths.len() as f64;
        if !(rate >= 0.0 && expected <= MAX_ADDED_UPDATES) {
            return Err(ReplayError::UpdateRate {
                rate,
                most: MAX_ADDED_UPDATES,
            });
        }
        for (path, name) in (0..)
            .zip(&log.paths)
            .filter(|(path, _)| is_document[*path as usize])
        {
            let times = poisson(stable_hash(name.as_bytes()), seed, rate, start)
                .take_while(|time| *time < end);
            steps.extend(times.map(|time| (time, Step::Update { path, size: None })));
        }
        let added_updates = steps.len() as u64 - inferred_updates;

        steps.extend(log.lines.iter().map(|line| {
            let Line {
                time,
                path,
                client,
                bytes: sent,
                ..
            } = *line;
            (
                time,
                if line.is_for_document() {
                    Step::Request { path, client, sent }
                } else {
                    Step::Forward { client, sent }
                },
            )
        }));
        // Stable, so that an update comes before the requests of its second.
        steps.sort_by_key(|(time, _)| *time);
        Ok(Self {
            steps,
            sizes,
            start,
            inferred_updates,
            added_updates,
        })
    }
}

/// Each path's first size, and an update halfway between each two whole responses of different sizes.
fn infer_updates(log: &AccessLog) -> (Vec<u64>, Vec<(WallTime, Step)>) {
    let bodies = || log.lines.iter().filter(|line| line.has_whole_body());
    let mut largest = vec![0; log.paths.len()];
    for line in bodies() {
        largest[line.path as usize] = line.bytes.max(largest[line.path as usize]);
    }
    let mut first = largest.clone();
    let mut latest: Vec<Option<&Line>> = vec![None; log.paths.len()];
    let mut updates = Vec::new();
    for line in bodies()
        .filter(|line| line.bytes % WRITE_BLOCK != 0 || line.bytes == largest[line.path as usize])
    {
        match latest[line.path as usize].replace(line) {
            None => first[line.path as usize] = line.bytes,
            Some(before) if before.bytes == line.bytes => {}
            Some(before) => {
                let halfway = before.time + line.time.since(before.time) / 2;
                updates.push((
                    halfway,
                    Step::Update {
                        path: line.path,
                        size: Some(line.bytes),
                    },
                ));
            }
        }
    }
    (first, updates)
}

/// Random times at `rate` a day. They depend on the path and the seed alone, not on the order of the log.
fn poisson(path: u64, seed: u64, rate: f64, start: WallTime) -> impl Iterator<Item = WallTime> {
    (0_u64..).scan(0.0, move |days: &mut f64, draw| {
        let bits = stable_hash([path, seed, draw].map(u64::to_le_bytes).as_flattened());
        let uniform = ((bits >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        *days -= uniform.ln() / rate;
        Some(start + Duration::try_from_secs_f64(*days * DAY.as_secs_f64()).ok()?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(responses: &[(u16, u64)]) -> AccessLog {
        let line = |(day, (status, size)): (usize, &(u16, u64))| {
            format!(
                "c - - [{:02}/Jan/2020:00:00:00 +0000] \"GET /a HTTP/1.1\" {status} {size}\n",
                day + 1
            )
        };
        AccessLog::read(
            responses
                .iter()
                .enumerate()
                .map(line)
                .collect::<String>()
                .as_bytes(),
        )
        .unwrap()
    }

    #[test]
    fn an_aborted_transfer_is_no_update() {
        let log = log(&[
            (200, 8192),
            (200, 9000),
            (304, 0),
            (200, 0),
            (404, 77),
            (200, 9000),
            (200, 16384),
            (200, 100),
        ]);
        let workload = Workload::of(&log, 0.0, 1).unwrap();
        assert_eq!(
            (
                workload.sizes[0],
                workload.inferred_updates,
                workload.added_updates
            ),
            (9000, 2, 0)
        );
        assert_eq!(
            workload.steps[4].1,
            Step::Forward {
                client: 0,
                sent: 77
            }
        );
    }

    #[test]
    fn added_updates_follow_the_rate_and_the_seed() {
        let log = log(&[(200, 1); 11]);
        let steps = |seed| Workload::of(&log, 100.0, seed).unwrap().steps;
        assert!((900..1100).contains(&steps(1).len()));
        assert_eq!(steps(1), steps(1));
        assert_ne!(steps(1), steps(2));
        for refused in [-1.0, f64::NAN, MAX_ADDED_UPDATES] {
            assert!(Workload::of(&log, refused, 1).is_err());
        }
    }

    #[test]
    fn up_to_50_million_updates_may_be_added() {
        // They are reckoned for every path and made only for documents, so this day has none to make.
        let log = log(&[(404, 1); 2]);
        assert!(Workload::of(&log, 50_000_000.0, 1).is_ok());
        let refusal = Workload::of(&log, 50_000_001.0, 1);
        assert!(matches!(refusal, Err(ReplayError::UpdateRate { .. })));
    }
}
