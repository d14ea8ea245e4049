//! Each policy, as a client of a secondary meets it.

use worldtree_policies::PolicyId;
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass};

#[test]
fn each_policy_treats_a_change_in_its_own_way() {
    let cases = [
        (
            "proxy",
            [
                ("old", "forwarded"),
                ("new", "forwarded"),
                ("new", "forwarded"),
            ],
        ),
        (
            "validate",
            [
                ("old", "validated"),
                ("new", "forwarded"),
                ("new", "validated"),
            ],
        ),
        (
            "{ttl: 30s}",
            [("old", "hit"), ("old", "hit"), ("new", "forwarded")],
        ),
        ("alex", [("old", "hit"), ("old", "hit"), ("old", "hit")]),
        (
            "invalidate",
            [("old", "hit"), ("new", "forwarded"), ("new", "hit")],
        ),
        ("push", [("old", "hit"), ("new", "hit"), ("new", "hit")]),
    ];
    for (policy, expected) in cases {
        on_virtual_clock(async {
            let rig = Rig::start(&format!("policy: {policy}, {BOTH}")).await;
            rig.put("/a", "old").await;
            assert_eq!(
                rig.get("s", "/a").await.seen(),
                ("old", "forwarded"),
                "{policy}"
            );
            let before = rig.get("s", "/a").await;
            rig.put("/a", "new").await;
            pass(0.1).await;
            let soon = rig.get("s", "/a").await;
            pass(30.0).await;
            let later = rig.get("s", "/a").await;
            assert_eq!(
                [before.seen(), soon.seen(), later.seen()],
                expected,
                "{policy}"
            );
        });
    }
}

#[test]
fn mirror_reaches_a_secondary_that_never_asked_and_a_delete_reaches_all() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!(
            "policy: proxy, rules: [{{path: '*.bin', policy: mirror}}], {BOTH}"
        ))
        .await;
        rig.put("/a.bin", "one").await;
        rig.get("s", "/a.bin").await;
        pass(0.1).await;
        assert_eq!(rig.get("t", "/a.bin").await.seen(), ("one", "hit"));
        rig.at("s").delete(SITE, "/a.bin").await.unwrap();
        assert_eq!(
            [
                rig.get("s", "/a.bin").await.status,
                rig.get("t", "/a.bin").await.status
            ],
            [404, 404]
        );
    });
}

#[test]
fn adaptive_switches_on_the_fly_and_never_serves_an_old_version() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        rig.put("/still", "still").await;
        let mut policies = Vec::new();
        for version in 0..40 {
            rig.put("/busy", version.to_string()).await;
            for _ in 0..3 {
                assert_eq!(rig.get("s", "/busy").await.seen().0, version.to_string());
                rig.get("s", "/still").await;
                pass(0.7).await;
            }
            policies.push(rig.at("s").describe(SITE, "/busy").await.unwrap().policy);
        }
        policies.dedup();
        assert_eq!(policies, [PolicyId::Invalidate, PolicyId::Push]);

        let still = rig.at("p").describe(SITE, "/still").await.unwrap();
        assert_eq!(
            (still.policy, still.replicas),
            (
                PolicyId::Invalidate,
                ["sydney", "paris"].map(DomainId::of_leaf).into()
            )
        );
        let cost = |wanted| {
            still
                .evaluation
                .iter()
                .find(|(policy, _)| *policy == wanted)
                .unwrap()
                .1
        };
        assert!(cost(PolicyId::Invalidate) * 10.0 < cost(PolicyId::Validate));
    });
}

#[test]
fn the_trace_counts_every_update_whatever_the_policy() {
    let policies = [
        "adaptive",
        "proxy",
        "validate",
        "{ttl: 30s}",
        "alex",
        "invalidate",
        "push",
        "mirror",
    ];
    for policy in policies {
        on_virtual_clock(async {
            let rig =
                Rig::start(&format!("policy: {policy}, cost: {{staleness: 1}}, {BOTH}")).await;
            rig.put("/a", "first").await;
            rig.get("s", "/a").await;
            for version in 0..10 {
                rig.put("/a", version.to_string()).await;
                pass(0.1).await;
            }
            rig.get("s", "/a").await;
            let described = rig.at("p").describe(SITE, "/a").await.unwrap();
            assert_eq!((described.requests, described.updates), (2, 10), "{policy}");
        });
    }
}

#[test]
fn a_file_that_changes_more_often_than_it_is_read_switches_twice_at_most() {
    for (cost, may_be_stale) in [("{}", false), ("{staleness: 0.01}", true)] {
        on_virtual_clock(async {
            let rig = Rig::start(&format!("cost: {cost}, {BOTH}")).await;
            let mut policies = Vec::new();
            for second in 0..120_u8 {
                rig.put("/a", vec![second; 100_000]).await;
                if second % 2 == 0 {
                    let got = rig.get("s", "/a").await;
                    assert!(may_be_stale || got.body[0] == second);
                    policies.push(rig.at("p").describe(SITE, "/a").await.unwrap().policy);
                }
                pass(2.0).await;
            }
            policies.dedup();
            assert!(policies.len() <= 3, "{policies:?}");
            assert_eq!(policies[policies.len() - 1].can_be_stale(), may_be_stale);
        });
    }
}
