//! Turns an access log into the requests and updates that the simulator plays.

use std::time::Duration;

use foldhash::HashMap;
use worldtree_topology::WallTime;
use worldtree_topology::stable_hash;

use super::ReplayError;
use crate::access_log::{AccessLog, Line};

/// Old servers logged how much of a body they had written, in blocks of this size, when a client hung up.
const WRITE_BLOCK: u64 = 8192;
/// A size that chance would keep away so long in fewer logs than this has really been away.
const UNLIKELY: f64 = 0.001;
/// The most that deflate achieves. Sizes further apart are not those of one version.
const MAX_COMPRESSION: u64 = 1032;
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

/// Each path's first size, and its updates.
fn infer_updates(log: &AccessLog) -> (Vec<u64>, Vec<(WallTime, Step)>) {
    let mut bodies: Vec<&Line> = log
        .lines
        .iter()
        .filter(|line| line.has_whole_body())
        .collect();
    bodies.sort_by_key(|line| line.path);
    let (mut first, mut updates) = (vec![0; log.paths.len()], Vec::new());
    for of_path in bodies.chunk_by(|one, next| one.path == next.path) {
        let largest = of_path.iter().map(|line| line.bytes).max();
        let is_complete =
            |line: &&Line| !line.bytes.is_multiple_of(WRITE_BLOCK) || Some(line.bytes) == largest;
        let whole: Vec<&Line> = of_path.iter().copied().filter(is_complete).collect();
        first[whole[0].path as usize] = whole[0].bytes;
        updates.extend(new_versions(&whole).into_iter().map(|at| {
            let (before, line) = (whole[at - 1], whole[at]);
            let (path, size) = (line.path, Some(line.bytes));
            (
                before.time + line.time.since(before.time) / 2,
                Step::Update { path, size },
            )
        }));
    }
    (first, updates)
}

/// The places among one path's responses at which a new version begins.
///
/// A log has the size as sent, so one version has a size for each content coding, and those
/// alternate with the clients. A change of size is therefore taken back when an earlier size
/// returns: in 900 300 900 300 950 310 950, only the first 950 is a new version. That is unless the
/// size was away for longer than chance explains, which means that an update was undone.
fn new_versions(responses: &[&Line]) -> Vec<usize> {
    let mut counts: HashMap<u64, f64> = HashMap::default();
    for line in responses {
        *counts.entry(line.bytes).or_default() += 1.0;
    }
    let (mut last_seen, mut changes) = (HashMap::default(), Vec::new());
    for (at, line) in responses.iter().enumerate() {
        let count = counts[&line.bytes];
        let chance_of_missing =
            |misses: usize| count * (1.0 - count / responses.len() as f64).powf(misses as f64);
        let is_coding = |last: usize| {
            let (own, other) = (line.bytes, responses[at - 1].bytes);
            own.max(other) / own.min(other).max(1) <= MAX_COMPRESSION
                && chance_of_missing(at - last - 1) >= UNLIKELY
        };
        match last_seen.insert(line.bytes, at) {
            Some(last) if is_coding(last) => {
                changes.truncate(changes.partition_point(|change| *change <= last));
            }
            _ => changes.extend((at > 0).then_some(at)),
        }
    }
    changes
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

    fn updates(sizes: impl Iterator<Item = u64>) -> u64 {
        let line =
            |size| format!("c - - [01/Jan/2020:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 {size}\n");
        let log = AccessLog::read(String::from_iter(sizes.map(line)).as_bytes()).unwrap();
        Workload::of(&log, 0.0, 1).unwrap().inferred_updates
    }

    #[test]
    fn the_sizes_of_content_codings_are_no_updates_and_hide_none() {
        for seed in 0..20_u64 {
            let coded = |sizes: &'static [u64]| {
                let draw =
                    move |n: u64| stable_hash([seed, n].map(u64::to_le_bytes).as_flattened());
                (0..200).map(move |n| sizes[draw(n) as usize % sizes.len()])
            };
            assert_eq!(updates(coded(&[9000, 3000])), 0);
            assert_eq!(updates(coded(&[9000, 3000, 3000, 3000, 2600, 2612])), 0);
            assert_eq!(updates(coded(&[9000, 3000]).chain(coded(&[9100, 3020]))), 1);
        }
    }

    #[test]
    fn an_update_that_is_undone_counts_twice() {
        assert_eq!(updates([3, 3_000_000, 3].into_iter()), 2);
        assert_eq!(
            updates([900, 950, 900].into_iter().flat_map(|size| [size; 10])),
            2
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
