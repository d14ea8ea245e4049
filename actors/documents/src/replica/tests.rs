//! The replica by itself: events in, effects out, and no runtime.

use std::time::Duration;

use http::Method;
use worldtree_caching::Fields;
use worldtree_policies::PolicyId;
use worldtree_topology::{Caching, Topology};

use super::*;
use crate::copy::{Grant, Incoming};
use crate::lease::LeaseState;
use crate::purge::Purges;
use crate::rules::SiteRules;

struct Bench {
    replica: Replica<u32>,
    copies: Copies,
    rules: SiteRules,
    millis: u64,
}

impl Bench {
    fn new() -> Self {
        let text = "{version: 1, hosts: {a: {api: '127.0.0.1:1'}}, tree: {w: {children: {p: {}}}},
                     sites: {x.test: {primary: p, origin: 'http://127.0.0.1:2'}}}";
        let site = Topology::parse(text)
            .unwrap()
            .site("x.test")
            .unwrap()
            .clone();
        Self {
            replica: Replica::new("/a".into(), false),
            copies: Copies::default(),
            rules: SiteRules::new(site),
            millis: 0,
        }
    }

    /// The effects that concern clients and the source, in words.
    fn handle(&mut self, event: Event<u32>) -> Vec<String> {
        let lease = LeaseState {
            vouched: Some(0),
            is_lost: false,
            silence: Duration::ZERO,
        };
        let situation = Situation {
            judge: Judge {
                rules: &self.rules,
                purges: &Purges::default(),
                lease,
                now: WallTime(self.millis),
                reaches_services: true,
            },
            now: Time::ZERO + Duration::from_millis(self.millis),
            quota: 1 << 30,
            is_local: false,
        };
        let told = |effect| match effect {
            Effect::Fetch(number, ..) => Some(format!("fetch {number}")),
            Effect::Answer(client, Ok(got)) => {
                Some(format!("{client}: {}", got.outcome).replace("worldtree; ", ""))
            }
            Effect::Answer(client, Err(failure)) => Some(format!("{client}: {failure:?}")),
            Effect::Receive(.., record) => {
                Some(if record.is_some() { "store" } else { "relay" }.into())
            }
            Effect::WakeAt(due) => Some(format!("wake at {:?}", due.since(Time::ZERO))),
            _ => None,
        };
        let effects = self.replica.handle(event, &mut self.copies, &situation);
        effects.into_iter().filter_map(told).collect()
    }

    fn want(&mut self, client: u32) -> Vec<String> {
        let request = Request::new(Method::GET, "/a", Fields::default());
        self.handle(Event::Wanted(request, Some(client)))
    }

    fn answer(&mut self, number: u64, cache_control: &str) -> Vec<String> {
        let grant = Grant {
            policy: PolicyId::Invalidate,
            session: 0,
            purges: Default::default(),
            cache: Caching::Safe,
        };
        let fetched = Fetched {
            status: 200,
            fields: Fields::of([("cache-control", cache_control)]),
            age: Duration::ZERO,
            grant: Some(grant),
            digest: None,
            stale: None,
            body: Incoming::Remote(Body::Full("text".into())),
        };
        self.handle(Event::Fetched(number, Ok(fetched)))
    }
}

#[test]
fn misses_share_a_fetch_and_its_copy() {
    let mut bench = Bench::new();
    assert_eq!(
        [bench.want(1), bench.want(2)],
        [["fetch 1"], ["wake at 500ms"]]
    );
    assert_eq!(
        bench.answer(1, "max-age=60"),
        [
            "store",
            "1: fwd=uri-miss; stored",
            "2: fwd=uri-miss; collapsed"
        ]
    );
    assert_eq!(bench.want(3), ["3: hit"]);

    // Now that it is known to be shared, followers wait without an alarm, and share a failure too.
    bench.millis = 61_000;
    assert_eq!([bench.want(4).len(), bench.want(5).len()], [1, 0]);
    let failed = bench.handle(Event::Fetched(2, Err(Failure::Busy)));
    assert_eq!(failed, ["5: Busy", "4: Busy"]);
}

#[test]
fn a_follower_never_gets_a_response_that_is_not_kept() {
    let mut bench = Bench::new();
    (1..=3).for_each(|client| drop(bench.want(client)));
    let effects = bench.answer(1, "private");
    assert_eq!(
        effects,
        ["1: fwd=uri-miss; detail=private", "fetch 2", "fetch 3"]
    );
    assert_eq!(bench.copies.unshared, Some(Unstored::Private));
    // Fetches that nobody can join stay out of the list that each request scans.
    (4..500).for_each(|client| drop(bench.want(client)));
    assert_eq!(
        (bench.replica.shared.len(), bench.replica.private.len()),
        (0, 498)
    );
}

#[test]
fn followers_of_a_slow_first_fetch_leave_in_waves_that_double() {
    let mut bench = Bench::new();
    (0..=100).for_each(|client| drop(bench.want(client)));
    let waves = [499, 500, 750, 1000, 1250, 1500].map(|millis| {
        bench.millis = millis;
        let effects = bench.handle(Event::Due);
        effects.iter().filter(|it| it.starts_with("fetch")).count()
    });
    assert_eq!(waves, [0, 8, 16, 32, 44, 0]);
}

#[test]
fn what_was_fetched_before_an_invalidation_answers_its_own_client_alone() {
    let mut bench = Bench::new();
    (1..=2).for_each(|client| drop(bench.want(client)));
    bench.copies.era += 1;
    assert_eq!(
        bench.answer(1, "max-age=60"),
        ["relay", "1: fwd=uri-miss", "fetch 2"]
    );
    assert!(bench.copies.all.is_empty());
}

#[test]
fn a_fetch_without_an_answer_takes_followers_for_five_seconds() {
    let mut bench = Bench::new();
    bench.want(1);
    let fetches = [4999, 5000].map(|millis| {
        bench.millis = millis;
        bench.want(2).contains(&"fetch 2".to_owned())
    });
    assert_eq!(fetches, [false, true]);
}
