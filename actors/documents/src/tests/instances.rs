//! Several origins, and services as origins. Each is told from the others by the path of its URL.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use worldtree_location::{Address, Caller, Handle, Place, Registration};
use worldtree_topology::DomainId;

use super::rig::{Got, Rig, answer, on_virtual_clock, pass};
use crate::{Body, Client};

const SERVICE: &str = "primary: sydney, origin: {service: app}, secondaries: {paris: {disk: 1MB}, brussels: {disk: 1MB}}";

#[derive(Default)]
struct Instances {
    down: BTreeSet<&'static str>,
    /// Also those that were down.
    contacted: Vec<String>,
    version: u32,
}

async fn start(site: &str) -> (Rig, Arc<Mutex<Instances>>) {
    let instances = Arc::<Mutex<Instances>>::default();
    let shared = Arc::clone(&instances);
    let rig = Rig::own((site, 1), move |request: http::Request<Body>| {
        let (name, state) = (
            request.uri().path().split('/').nth(1).unwrap().to_owned(),
            &mut *shared.lock(),
        );
        state.contacted.push(name.clone());
        state.version += u32::from(request.method() == "POST");
        let (is_up, version) = (!state.down.contains(&*name), state.version);
        async move {
            is_up.then_some(())?;
            if request.uri().path().ends_with("/shared") {
                return answer("max-age=600", version.to_string());
            }
            let body = request.into_body().collect(u64::MAX).await.ok()?;
            answer("private", format!("{name} {}", body.len()))
        }
    });
    (rig.await, instances)
}

impl Rig {
    async fn register(&self, leaf: &str, address: &str) {
        let place = Place {
            leaf: DomainId::of_leaf(leaf),
            address: Address::parse(address).unwrap(),
        };
        let registration = Registration {
            place,
            properties: Default::default(),
            ttl: None,
            check: None,
            labels: None,
        };
        let (caller, handle) = (
            Caller {
                identity: None,
                admin: true,
            },
            Handle::parse("app").unwrap(),
        );
        self.hosts["s"].1.ready().await;
        self.hosts["s"]
            .1
            .insert(&caller, handle, registration)
            .await
            .unwrap();
        pass(3.0).await;
    }

    async fn post(&self, host: &str, path: &str, length: usize) -> Got {
        let request = http::Request::post(path).body(Body::Full(vec![0; length].into()));
        self.send(host, request.unwrap(), Client::default()).await
    }
}

#[test]
fn an_origin_that_refuses_is_passed_over_and_listed_until_it_is_back() {
    on_virtual_clock(async {
        let (rig, instances) = start("primary: sydney, origin: ['http://10.0.0.1/a', 'http://10.0.0.2/b'], secondaries: {paris: {disk: 1MB}}").await;
        let answers = async || {
            let mut bodies = BTreeSet::new();
            for _ in 0..20 {
                bodies.insert(rig.post("s", "/", 5).await.seen().0.to_owned());
            }
            Vec::from_iter(bodies)
        };
        assert_eq!(answers().await, ["a 5", "b 5"]);
        *instances.lock() = Instances {
            down: ["a"].into(),
            ..Default::default()
        };
        assert_eq!(answers().await, ["b 5"]);
        assert_eq!(instances.lock().contacted.len(), 21);
        assert!(
            rig.problems("p")
                .contains("cannot use its origin http://10.0.0.1/a")
        );
        instances.lock().down.clear();
        pass(2.0).await;
        assert_eq!(answers().await, ["a 5", "b 5"]);
        assert_eq!(rig.problems("p"), "");
        instances.lock().down.extend(["a", "b"]);
        assert_eq!(rig.post("s", "/", 5).await.status, 502);
    });
}

#[test]
fn a_post_goes_to_the_nearest_instance_and_crosses_no_link_if_that_is_in_the_leaf() {
    on_virtual_clock(async {
        let (rig, instances) = start(SERVICE).await;
        pass(5.0).await;
        assert_eq!(rig.post("s", "/", 0).await.status, 503);
        assert!(
            rig.problems("s")
                .contains("finds no passing address of the service app")
        );
        rig.register("sydney", "http://10.1.0.1/far").await;
        rig.register("paris", "http://10.1.0.2/near").await;
        let crossings = async |host, expected| {
            let before = rig.network.traffic().bytes;
            assert_eq!(rig.post(host, "/", 500_000).await.seen().0, expected);
            (rig.network.traffic().bytes - before) / 500_000
        };
        assert_eq!(crossings("s", "near 500000").await, 0);
        assert_eq!(crossings("t", "near 500000").await, 1);
        assert_eq!(crossings("p", "far 500000").await, 0);
        instances.lock().down.insert("near");
        assert_eq!(crossings("s", "far 500000").await, 1);
    });
}

#[test]
fn a_post_that_passed_no_primary_ends_the_copies_everywhere() {
    on_virtual_clock(async {
        let (rig, _) = start(SERVICE).await;
        rig.register("paris", "http://10.1.0.2/near").await;
        for (host, outcome) in [
            ("p", "forwarded"),
            ("t", "forwarded"),
            ("p", "hit"),
            ("t", "hit"),
        ] {
            assert_eq!(rig.get(host, "/shared").await.seen(), ("0", outcome));
        }
        rig.post("s", "/shared", 0).await;
        pass(1.0).await;
        for host in ["p", "t"] {
            assert_eq!(rig.get(host, "/shared").await.seen().0, "1");
        }
    });
}

#[test]
fn instances_outlive_the_primary_and_the_server_beside_them() {
    for victim in ["p", "s"] {
        on_virtual_clock(async {
            let (mut rig, _) = start(SERVICE).await;
            rig.register("paris", "http://10.1.0.2/near").await;
            rig.crash(victim);
            for wait in [2.5, 60.0] {
                pass(wait).await;
                assert_eq!(rig.post("t", "/", 5).await.seen().0, "near 5", "{victim}");
                assert_eq!(rig.get("t", "/shared").await.status, 200, "{victim}");
            }
        });
    }
}

#[test]
fn no_registered_address_leads_outside_what_is_allowed() {
    on_virtual_clock(async {
        let (rig, instances) = start(SERVICE).await;
        for address in [
            "192.0.2.1:80",
            "http://10.2.0.1/a",
            "HTTP://0xc0000201/a",
            "http://10.1.0.1@192.0.2.1/a",
            "http://[::ffff:192.0.2.1]/a",
            "unix:/run/app.sock",
            "ftp://10.1.0.1/a",
        ] {
            rig.register("paris", address).await;
        }
        for host in ["s", "t", "p"] {
            assert_eq!(rig.get(host, "/").await.status, 503);
        }
        assert_eq!(instances.lock().contacted, [""; 0]);
        assert!(
            rig.problems("s")
                .contains("is not listed under `outbound.allow`")
        );
        rig.register("sydney", "http://10.1.0.1/allowed").await;
        assert_eq!(rig.get("s", "/").await.seen().0, "allowed 0");
    });
}

#[test]
fn a_secondary_says_stale_when_the_origin_is_down() {
    on_virtual_clock(async {
        let (rig, instances) = start("primary: sydney, origin: 'http://10.0.0.1/a', max_stale: 1h, secondaries: {paris: {disk: 1MB}}").await;
        rig.get("s", "/shared").await;
        instances.lock().down.insert("a");
        pass(601.0).await;
        assert_eq!(rig.get("s", "/shared").await.seen(), ("0", "stale"));
    });
}
