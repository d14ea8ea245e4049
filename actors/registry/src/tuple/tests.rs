//! Every transition of Figure 5.2.

use bytes::Bytes;

use super::*;
use crate::input::read_tuples;

/// One tuple and a clock that starts at 1,000 s.
pub(crate) struct Bench {
    pub policy: Policy,
    counter: Cell<u64>,
    seconds: u64,
    pub tuple: Option<Tuple>,
}

impl Bench {
    pub fn new(mode: RegistryMode) -> Self {
        let outbound = Outbound {
            allow: vec!["provider.test".parse().unwrap()],
        };
        let policy = Policy {
            domain: "world/oslo".into(),
            mode,
            pull: PullWhen::OnPublish,
            outbound,
        };
        Self {
            policy,
            counter: Cell::new(0),
            seconds: 1000,
            tuple: None,
        }
    }

    pub fn step(&self) -> Step<'_> {
        let now = Now {
            time: Time::ZERO + Duration::from_secs(self.seconds),
            wall: Stamp(self.seconds * 1000),
        };
        Step {
            now,
            policy: &self.policy,
            counter: &self.counter,
        }
    }

    pub fn publish_xml(&mut self, xml: String) {
        let new = read_tuples(&Bytes::from(xml), None).unwrap().remove(0);
        self.tuple = Tuple::published(self.tuple.as_ref(), &new, None, self.step());
    }

    fn publish(&mut self, attributes: &str, inside: &str) -> String {
        self.publish_xml(format!(
            "<tuple link='http://provider.test/' {attributes}>{inside}</tuple>"
        ));
        self.state()
    }

    fn at(&mut self, seconds: u64) -> String {
        self.seconds = seconds;
        self.tuple = self.known().aged(self.step());
        self.state()
    }

    fn pull(&mut self, text: &str) -> String {
        self.tuple = Some(
            self.known()
                .pulled(&Fragment::from_xml("content", text).unwrap(), self.step()),
        );
        self.state()
    }

    fn known(&self) -> &Tuple {
        self.tuple.as_ref().unwrap()
    }

    fn wants_pull(&self) -> bool {
        self.known().wants_pull(self.step().now.time, &self.policy)
    }

    /// TS1, TC, TS2, TS3 and the content, as a query would see them.
    fn state(&self) -> String {
        let Some(tuple) = &self.tuple else {
            return "unknown".into();
        };
        let stamps = ["TS1", "TC", "TS2", "TS3"]
            .map(|name| element::attribute(&tuple.element, name))
            .join(" ");
        let content = tuple.content().map_or("-".into(), |content| {
            content.cursor().string_value().into_owned()
        });
        format!("{stamps} {content}")
    }
}

const A: &str = "<content>a</content>";

#[test]
fn content_expires_at_ts2_and_the_link_at_ts3() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    assert_eq!(
        bench.publish("TS1='990' TS2='1010' TS3='1020'", A),
        "990 1000 1010 1020 a"
    );
    assert_eq!(bench.at(1009), "990 1000 1010 1020 a");
    assert_eq!(bench.at(1010), "990 0 1010 1020 -");
    assert_eq!(bench.publish("TS3='1030'", ""), "990 0 1030 1030 -");
    assert_eq!(bench.publish("TS3='1030'", A), "1010 1010 1030 1030 a");
    assert_eq!(bench.at(1030), "unknown");
}

#[test]
fn a_refresh_without_content_is_neutral_unless_ts1_is_after_tc() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    bench.publish(
        "type='t' TS1='990'",
        "<content>a</content><metadata>m</metadata>",
    );
    let before = bench.known().clone();
    bench.at(1005);
    assert_eq!(
        bench.publish("TS3='+10'", "<content/>"),
        "990 1000 1015 1015 a"
    );
    assert_eq!(
        (bench.known().record, bench.known().edition),
        (before.record, before.edition)
    );
    assert_eq!(
        bench.publish("TS1='1000' TS3='+10'", ""),
        "1000 1000 1015 1015 a"
    );
    assert_eq!(
        bench.publish("TS1='1001' TS3='+10'", ""),
        "1001 0 1015 1015 -"
    );
    let body = Body::of(&bench.known().element);
    assert_eq!((body.kind, body.metadata.is_some()), ("t", true));
    bench.publish("", "<metadata/>");
    assert!(Body::of(&bench.known().element).metadata.is_none());
}

#[test]
fn a_late_refresh_does_not_revive_expired_content() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    bench.publish("TS2='+5'", A);
    bench.seconds = 1006;
    assert_eq!(bench.publish("TS3='+10'", ""), "1000 0 1016 1016 -");
}

#[test]
fn a_past_ts3_deletes_and_infinity_never_passes() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    assert_eq!(bench.publish("TS2='infinity'", A), "1000 1000 INF INF a");
    assert_eq!(bench.known().alarm(Time::ZERO), Time::NEVER);
    assert_eq!(bench.at(4_000_000_000), "1000 1000 INF INF a");
    assert_eq!(bench.publish("TS2='infinity' TS3='5'", A), "unknown");
}

#[test]
fn the_same_content_again_is_no_new_edition() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    bench.publish("", A);
    let before = bench.known().clone();
    bench.at(1001);
    bench.publish("", A);
    assert!(bench.known().edition == before.edition && bench.known().record != before.record);
    bench.publish("", "<content>b</content>");
    assert_ne!(bench.known().edition, before.edition);
}

#[test]
fn each_mode_caches_only_what_it_should() {
    use RegistryMode::{Hybrid, Links, Pull, Push};
    for (mode, keeps_push, pulls) in [
        (Push, true, false),
        (Pull, false, true),
        (Hybrid, true, true),
        (Links, false, false),
    ] {
        let mut bench = Bench::new(mode);
        bench.publish("TS1='900'", "");
        assert_eq!(bench.wants_pull(), pulls, "{mode:?}");
        assert_eq!(bench.pull("p").ends_with('p'), pulls, "{mode:?}");
        bench.at(1001);
        assert_eq!(bench.publish("", A).ends_with('a'), keeps_push, "{mode:?}");
        assert_eq!(bench.wants_pull(), mode == Pull);
    }
}

#[test]
fn a_pull_after_ts2_extends_it_unless_the_provider_forbids_caching() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    bench.publish("TS2='+5' TS3='+25'", "");
    bench.at(1010);
    assert!(!bench.wants_pull());
    assert_eq!(bench.pull("p"), "1000 1010 1015 1025 p");
    bench.at(1022);
    assert_eq!(bench.pull("q"), "1000 1022 1025 1025 q");
    assert_eq!(
        bench.publish("TS1='1022' TS2='1022' TS3='1099'", ""),
        "1022 0 1022 1099 -"
    );
    assert_eq!(bench.pull("r"), "1022 0 1022 1099 -");
}

#[test]
fn failed_pulls_back_off_through_renewals() {
    let mut bench = Bench::new(RegistryMode::Hybrid);
    bench.publish("", "");
    for pause in [1, 2, 4, 8, 16, 32, 60, 60] {
        bench.tuple = Some(bench.known().failed(bench.step()));
        bench.at(bench.seconds + pause - 1);
        bench.publish("", "");
        assert!(!bench.wants_pull());
        bench.at(bench.seconds + 1);
        assert!(bench.wants_pull());
    }
}
