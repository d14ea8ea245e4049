//! When one holder orders a site's certificate. It does no I/O, and reads no clock.

use std::time::Duration;

use worldtree_mesh::{Backoff, Time, WallTime};
use worldtree_topology::stable_hash;

use crate::ca::{Advice, Failure};
use crate::certificate::Certificate;
use crate::wanted::Wanted;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
/// For a CA that was not reached, which costs it nothing.
const WHEN_UNAVAILABLE: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(900));
/// Let's Encrypt allows five failed validations of a name in an hour, and an attempt makes up to two.
const WHEN_REFUSED: Backoff = Backoff::new(Duration::from_secs(600), Duration::from_secs(6 * 3600));
/// The second holder gives the first this long. The first may be up, and yet unable to reach the CA.
const SECOND_WAITS: Duration = HOUR;
/// How long a silent holder is waited for, which may have a certificate. A host that has just
/// started has heard from nobody.
const SILENT_HOLDER: Duration = Duration::from_secs(10);
const ADVICE_PERIOD: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// If `patient`, only once all other holders have answered.
    Order { patient: bool },
    /// Ask for renewal information.
    Consult,
}

#[derive(Default)]
pub(crate) struct Schedule {
    /// When the certificate that the rest is about was obtained.
    about: Option<WallTime>,
    due_since: Option<Time>,
    not_before: Time,
    unavailable: u32,
    refused: u32,
    advised: Option<WallTime>,
    next_advice: Time,
    /// Why the last order failed.
    pub failure: Option<String>,
}

impl Schedule {
    /// `rank` is the number of holders before this one that are up.
    pub fn next(
        &mut self,
        wanted: &Wanted,
        held: Option<&Certificate>,
        rank: usize,
        (now, wall): (Time, WallTime),
    ) -> Option<Step> {
        let about = held.map(|held| held.issued.obtained);
        if about != self.about {
            *self = Self {
                about,
                ..Self::default()
            };
        }
        if held.is_some_and(|held| wanted.is_met_by(held) && wall < self.renewal(held)) {
            (self.due_since, self.failure) = (None, None);
            return (rank == 0 && now >= self.next_advice).then_some(Step::Consult);
        }
        let overdue = now.since(*self.due_since.get_or_insert(now));
        let is_its_turn = rank == 0 || rank == 1 && overdue >= SECOND_WAITS;
        let patient = overdue < SILENT_HOLDER;
        (is_its_turn && now >= self.not_before).then_some(Step::Order { patient })
    }

    /// After two thirds of the lifetime, or when the CA advises, which is heeded up to four fifths.
    fn renewal(&self, held: &Certificate) -> WallTime {
        let (start, lifetime) = (held.validity.start, held.validity.lifetime());
        let latest = start + lifetime / 5 * 4;
        let planned = (self.advised).map_or(start + lifetime / 3 * 2, |time| time.min(latest));
        // Neither a wrong clock nor a CA's advice may cause one order after another.
        planned.max(held.issued.obtained + HOUR.min(lifetime / 3))
    }

    pub fn consulted(&mut self, held: &Certificate, advice: Option<Advice>, now: Time) {
        let again = advice.as_ref().and_then(|advice| advice.again);
        self.next_advice = now + again.unwrap_or(ADVICE_PERIOD).clamp(MINUTE, HOUR * 24);
        if let Some(Advice { start, end, .. }) = advice {
            // The CA wants its clients spread over the window. A hash gives the same time at each asking.
            let draw = stable_hash(held.issued.chain.as_bytes()) % 1000;
            self.advised = Some(start + end.since(start) / 1000 * draw as u32);
        }
    }

    pub fn failed(&mut self, failure: &Failure, now: Time) {
        let (backoff, count) = match failure.is_refusal {
            true => (WHEN_REFUSED, &mut self.refused),
            false => (WHEN_UNAVAILABLE, &mut self.unavailable),
        };
        *count += 1;
        let asked = failure.retry_after.unwrap_or_default().min(HOUR * 24);
        self.not_before = now + backoff.pause_after(*count).max(asked);
        self.failure = Some(failure.message.clone());
    }

    pub fn wait(&mut self, until: Time) {
        self.not_before = until;
    }

    /// The operator may have mended the cause.
    pub fn retry_now(&mut self) {
        (self.not_before, self.unavailable, self.refused) = (Time::ZERO, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::AcmeSettings;

    use super::*;
    use crate::certificate::tests::{DAY, START, issued};
    use crate::wanted::Name;

    fn wanted(names: &[(&str, bool)]) -> Wanted {
        let name = |&(text, required): &(&str, bool)| Name {
            text: text.to_owned(),
            required,
            methods: Vec::new(),
        };
        Wanted {
            site: "a.test".to_owned(),
            names: names.iter().map(name).collect(),
            ca: AcmeSettings {
                directory: "https://ca.test/".to_owned(),
                contact: None,
                ca: None,
            },
            holders: Vec::new(),
            answerers: Vec::new(),
        }
    }

    /// The minutes, within 90 days, at which a holder orders if each order ends in `failure`.
    fn orders(rank: usize, advice: Option<[u32; 2]>, failure: &Failure) -> Vec<u32> {
        let held = Certificate::new(issued("a.test", &["a.test"])).unwrap();
        let (wanted, mut schedule) = (wanted(&[("a.test", true)]), Schedule::default());
        let advice = || {
            let [start, end] = advice?.map(|day| START + DAY * day);
            let again = None;
            Some(Advice { start, end, again })
        };
        let is_order = |minute: &u32| {
            let now = (Time::ZERO + MINUTE * *minute, START + MINUTE * *minute);
            let step = schedule.next(&wanted, Some(&held), rank, now);
            match step {
                Some(Step::Consult) => schedule.consulted(&held, advice(), now.0),
                Some(Step::Order { .. }) => schedule.failed(failure, now.0),
                None => {}
            }
            matches!(step, Some(Step::Order { .. }))
        };
        (0..90 * 1440).filter(is_order).take(9).collect()
    }

    #[test]
    fn the_first_holder_renews_after_two_thirds_and_backs_off_and_the_second_follows() {
        let mut refusal = Failure::refused("no");
        let pauses = |orders: Vec<u32>| Vec::from_iter(orders.windows(2).map(|at| at[1] - at[0]));
        let first = orders(0, None, &refusal);
        assert_eq!(first[0], 60 * 1440);
        assert_eq!(pauses(first), [10, 20, 40, 80, 160, 320, 360, 360]);
        assert_eq!(orders(1, None, &refusal)[0], 60 * 1440 + 60);
        assert!(orders(2, None, &refusal).is_empty());
        refusal.retry_after = Some(HOUR);
        assert_eq!(pauses(orders(0, None, &refusal))[..4], [60, 60, 60, 80]);
    }

    #[test]
    fn advice_is_heeded_from_an_hour_after_the_order_up_to_four_fifths() {
        let first = |days| orders(0, Some(days), &Failure::refused("no"))[0];
        assert!((10 * 1440..12 * 1440).contains(&first([10, 12])));
        assert_eq!(first([0, 0]), 60);
        assert_eq!(first([88, 89]), 72 * 1440);
    }

    #[test]
    fn a_new_name_or_ca_causes_an_order_but_an_optional_name_that_failed_does_not() {
        let mut issued = issued("a.test", &["a.test", "old.test"]);
        issued.asked.push("x.a.test".to_owned());
        let held = Certificate::new(issued).unwrap();
        let is_due = |wanted: &Wanted| {
            let step = Schedule::default().next(wanted, Some(&held), 0, (Time::ZERO, START));
            step == Some(Step::Order { patient: true })
        };
        let mut met = wanted(&[("a.test", true), ("x.a.test", false)]);
        assert!(!is_due(&met));
        assert!(is_due(&wanted(&[("x.a.test", true)])));
        assert!(is_due(&wanted(&[("y.a.test", false)])));
        met.ca.directory.push('2');
        assert!(is_due(&met));
    }

    #[test]
    fn an_outage_pauses_for_1_second_to_15_minutes_and_the_ca_may_ask_for_a_day() {
        let (mut schedule, mut outage) = (Schedule::default(), Failure::unavailable("down"));
        let mut pause = |failure: &Failure| {
            schedule.failed(failure, Time::ZERO);
            schedule.not_before.since(Time::ZERO).as_secs()
        };
        assert_eq!(
            [(); 12].map(|()| pause(&outage)),
            [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 900, 900]
        );
        for asked in [86_400, 86_401] {
            outage.retry_after = Some(Duration::from_secs(asked));
            assert_eq!(pause(&outage), 86_400);
        }
    }
}
