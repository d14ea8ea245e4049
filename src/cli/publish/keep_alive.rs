//! The publisher of section 3.2: renews tuples between TS4 and TS5, and pushes changed files.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use worldtree_registry::{Publication, When};

use super::files::{self, Marks};
use super::{Args, send};
use crate::api::registry::Published;
use crate::cli::client::RequestError;
use crate::cli::{Client, Failure, output, words};

/// How often the files are looked at.
const POLL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(1);
/// Tuples that never expire are renewed too, in case the registry has lost them.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// A renewal cannot tell that its content is gone, so every so many carry it again.
const RENEWALS_PER_PUSH: u32 = 20;

/// The time from an answer until `stamp`, by the server's clock.
pub(super) fn until(answer: &Published, stamp: f64) -> Duration {
    Duration::try_from_secs_f64((stamp - answer.time).clamp(0.0, 1e9)).unwrap_or_default()
}

/// When to publish next.
struct Schedule {
    /// TS4.
    earliest: Instant,
    renew_at: Instant,
    /// From then on the content may have expired, and must be pushed again.
    lapses_at: Instant,
    /// The lifetime that lets a tuple outlast the wait that the registry asks for.
    least_ttl: Duration,
}

impl Schedule {
    fn after(answer: &Published, tuples: &[Publication], least_ttl: Duration) -> Self {
        let (now, idle) = (Instant::now(), until(answer, answer.ts4));
        let latest = until(answer, answer.ts5.as_f64().unwrap_or(f64::INFINITY));
        let spans = tuples
            .iter()
            .flat_map(|tuple| &tuple.stamps[1..])
            .filter_map(|when| when.as_ref()?.span());
        let shortest = spans
            .filter(|span| !span.is_zero())
            .fold(latest, |least, span| least.min(span.max(least_ttl)));
        let pause = (shortest / 3).clamp(POLL / 4, LONGEST_PAUSE).max(idle);
        Self {
            earliest: now + idle,
            renew_at: now + pause,
            lapses_at: now + shortest * 4 / 5,
            least_ttl: idle * 3,
        }
    }

    fn message(&self, tuples: &[Publication], with_content: bool) -> Vec<Publication> {
        let outlasting = |when: When| {
            when.span()
                .filter(|span| !span.is_zero())
                .map_or(when, |span| When::after(span.max(self.least_ttl)))
        };
        let message = |tuple: &Publication| {
            let mut tuple = if with_content {
                tuple.clone()
            } else {
                tuple.renewal()
            };
            tuple.stamps[1..]
                .iter_mut()
                .for_each(|when| *when = when.map(outlasting));
            tuple
        };
        tuples.iter().map(message).collect()
    }
}

/// Outlasts a server's absence and a file that is broken for a while. Ends only when refused.
pub(super) async fn run(
    client: &Client,
    args: &Args,
    mut marks: Marks,
    mut tuples: Vec<Publication>,
    first: &Published,
) -> Failure {
    let mut schedule = Schedule::after(first, &tuples, Duration::ZERO);
    let (mut renewals, mut changed, mut failing, mut seen) = (0, false, false, marks.clone());
    let mut was_prompt = true;
    loop {
        let is_prompt = schedule.least_ttl < RETRY;
        if std::mem::replace(&mut was_prompt, is_prompt) && !is_prompt {
            output::note(format_args!(
                "The registry is busy, and asks for a pause of {}.",
                words::duration(schedule.least_ttl / 3)
            ));
        }
        sleep_until(schedule.renew_at.min(Instant::now() + POLL)).await;
        // A file that is still being written is read once it has been at rest for one poll.
        let before = std::mem::replace(&mut seen, files::marks(args));
        if seen != marks && (seen == before || Instant::now() >= schedule.renew_at) {
            marks = seen.clone();
            match files::read_all(args) {
                Ok(new) => (tuples, changed) = (new, true),
                Err(why) => output::retrying(why),
            }
        }
        let now = Instant::now();
        if now
            < if changed {
                schedule.earliest
            } else {
                schedule.renew_at
            }
        {
            continue;
        }
        let with_content =
            changed || failing || now >= schedule.lapses_at || renewals >= RENEWALS_PER_PUSH;
        match send(
            client,
            &args.domain,
            &schedule.message(&tuples, with_content),
        )
        .await
        {
            Ok(answer) => {
                schedule = Schedule::after(&answer, &tuples, schedule.least_ttl);
                if std::mem::take(&mut failing) {
                    output::note("Renewed again.");
                }
                (renewals, changed) = (if with_content { 0 } else { renewals + 1 }, false);
            }
            Err(error) if error.may_pass() => {
                let asked = if let RequestError::Refused(problem) = &error {
                    problem.retry_after
                } else {
                    None
                };
                schedule.earliest =
                    now + asked.map_or(RETRY, |seconds| Duration::from_secs(seconds.get().into()));
                schedule.renew_at = schedule.earliest;
                if !std::mem::replace(&mut failing, true) {
                    output::retrying(error);
                }
            }
            Err(error) => return client.give_up(error),
        }
    }
}
