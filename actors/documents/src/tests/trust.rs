//! Partners that try what they may not, lenders that cheat, and audits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use http::Method;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use worldtree_caching::Fields;
use worldtree_location::{Caller, Place, Registration};
use worldtree_mesh::{Mail, Undelivered};
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass};
use crate::copy::Digest;
use crate::message::{Failure, Request};
use crate::wire::{
    Administer, Between, Borrow, Exchange, Fetch, Follow, Pass, Report, Task, accept, at_host, call,
};
use crate::{AdminError, Body, Io, Purge};

fn claim(site: &str, leaf: &str) -> Between {
    Between {
        site: site.into(),
        from: DomainId::of_leaf(leaf),
        to: DomainId::of_leaf("sydney"),
    }
}

fn fetch(between: Between, document: &str) -> Fetch {
    Fetch {
        between,
        seen: Default::default(),
        request: Request::new(Method::GET, document, Fields::default()),
        held: None,
        ticket: 0,
        let_down_by: None,
    }
}

impl Rig {
    async fn ask<M: Mail>(&self, from: &str, to: &str, mail: M) -> Result<M::Reply, Undelivered> {
        at_host(self.at(from).mesh(), &to.into())
            .ask(mail, Duration::from_secs(5))
            .await
    }

    async fn call<E: Exchange>(
        &self,
        from: &str,
        to: &str,
        request: E,
    ) -> Result<E::Reply, Undelivered> {
        Ok(call(self.at(from).mesh(), &to.into(), request, Body::EMPTY)
            .await?
            .0)
    }
}

#[test]
fn a_partner_reaches_only_the_site_that_names_it_and_only_as_itself() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        rig.put("/open", "open").await;
        let secret = vec![1; 600_000];
        rig.at("p")
            .put("other.test", "/secret", Body::Full(secret.clone().into()))
            .await
            .unwrap();
        rig.get_from(
            &rig.at("s").servers().named("other.test")[0].clone(),
            "/secret",
        )
        .await;
        assert_eq!(rig.get("t", "/open").await.seen().0, "open");

        let forged = [
            claim("other.test", "brussels"),
            claim("other.test", "paris"),
            claim(SITE, "paris"),
            claim(SITE, "sydney"),
        ];
        for from in forged {
            let refused = Some(Failure::NotAServer);
            assert_eq!(
                rig.call("t", "p", fetch(from.clone(), "/secret"))
                    .await
                    .unwrap()
                    .err(),
                refused
            );
            assert_eq!(
                rig.ask(
                    "t",
                    "p",
                    Report {
                        between: from.clone(),
                        batch: "x".into()
                    }
                )
                .await
                .unwrap()
                .err(),
                refused
            );
            let Fetch { request, .. } = fetch(from.clone(), "/secret");
            let passed = Pass {
                between: from.clone(),
                request,
                seen: Default::default(),
            };
            assert_eq!(rig.call("t", "p", passed).await.unwrap().err(), refused);
            let follow = Follow {
                between: from.clone(),
                session: 0,
                applied: 9,
                seen: Default::default(),
                purges: None,
                evictions: vec![],
                crowding: None,
                patient: false,
            };
            assert_eq!(rig.ask("t", "p", follow).await.unwrap().err(), refused);
            let borrow = Borrow {
                between: Between {
                    to: DomainId::of_leaf("paris"),
                    ..from
                },
                document: "/secret".into(),
                digest: Digest::of(&secret),
            };
            assert!(!rig.call("t", "s", borrow).await.unwrap());
        }
        assert!(
            rig.call("t", "p", fetch(claim(SITE, "brussels"), "/../other/secret"))
                .await
                .unwrap()
                .is_err()
        );

        let delete = Administer {
            site: SITE.into(),
            leaf: DomainId::of_leaf("sydney"),
            task: Task::Delete("/open".into()),
        };
        assert_eq!(
            rig.call("t", "p", delete).await.err(),
            Some(Undelivered::Refused)
        );
        assert_eq!(
            rig.at("t").purge(SITE, Purge::Prefix("/".into())).await,
            Err(AdminError::OtherAdministrator)
        );
        let place = Place {
            leaf: DomainId::of_leaf("paris"),
            address: worldtree_location::Address::parse("x:1").unwrap(),
        };
        let registration = Registration {
            place,
            properties: Default::default(),
            ttl: None,
            check: None,
            labels: None,
        };
        let handle = crate::site_handle(rig.server("t").site()).unwrap();
        assert!(
            rig.hosts["t"]
                .1
                .insert(
                    &Caller {
                        identity: None,
                        admin: true
                    },
                    handle,
                    registration
                )
                .await
                .is_err()
        );
    });
}

#[test]
fn every_server_holds_a_leased_address() {
    on_virtual_clock(async {
        let mut rig = Rig::start(BOTH).await;
        pass(10.0).await;
        assert_eq!(rig.announced().await, ["sydney", "paris", "brussels"]);
        rig.crash("t");
        pass(5.0).await;
        assert_eq!(rig.announced().await, ["sydney", "paris"]);
    });
}

#[test]
fn a_body_comes_from_a_nearer_secondary_unless_its_digest_is_wrong() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!("policy: invalidate, {BOTH}")).await;
        pass(10.0).await;
        let content = vec![5; 700_000];
        for path in ["/lent", "/honest", "/forged"] {
            rig.put(path, content.clone()).await;
            rig.get("t", path).await;
        }
        let published = rig.server("t").cache.published("/lent").unwrap();
        let digest = published.read().all[0].record.digest.unwrap();
        let lent = crate::secondary::lend(&rig.server("t").cache, "/lent", digest).await;
        assert!(lent.unwrap().collect(u64::MAX).await.unwrap() == content);
        for (path, lent) in [("/honest", content.clone()), ("/forged", vec![6; 1000])] {
            let borrowed = Arc::new(AtomicUsize::new(0));
            let counted = Arc::clone(&borrowed);
            let _lender = accept(rig.at("t").mesh(), move |_, _: Borrow, _| {
                counted.fetch_add(1, Ordering::Relaxed);
                std::future::ready((true, Body::Full(lent.clone().into())))
            });
            let before = rig.network.traffic().bytes;
            assert!(rig.get("s", path).await.body == content);
            assert_eq!(borrowed.load(Ordering::Relaxed), 1);
            assert_eq!(
                (rig.network.traffic().bytes - before) / 700_000,
                1,
                "it is sent once"
            );
        }
    });
}

#[test]
fn a_secondary_that_serves_wrong_bytes_is_reported_and_no_longer_handed_out() {
    actix::System::new().block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let site = format!(
            "secondaries: {{brussels: {{disk: 1MB, url: 'http://{}'}}, paris: {{disk: 1MB}}}}",
            listener.local_addr().unwrap()
        );
        let (lying, audits) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicUsize::new(0)),
        );
        let (lies, counted) = (Arc::clone(&lying), Arc::clone(&audits));
        actix::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut lines = BufReader::new(&mut client).lines();
                while lines
                    .next_line()
                    .await
                    .unwrap()
                    .is_some_and(|line| !line.is_empty())
                {}
                let body = if lies.load(Ordering::Relaxed) {
                    "wrong"
                } else {
                    "right"
                };
                client
                    .write_all(
                        format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}").as_bytes(),
                    )
                    .await
                    .unwrap();
                counted.fetch_add(1, Ordering::Relaxed);
            }
        });
        let rig = Rig::with_io(&site, Io::system(), Some(Duration::from_millis(100))).await;
        rig.put("/a", "right").await;
        rig.get("t", "/a").await;
        let test = async {
            while audits.load(Ordering::Relaxed) < 15
                || !rig.announced().await.contains(&"brussels")
            {
                pass(0.1).await;
            }
            assert_eq!(rig.server("p").stats().distrusted, []);
            lying.store(true, Ordering::Relaxed);
            while rig.server("p").stats().distrusted.is_empty()
                || rig.announced().await.contains(&"brussels")
                || rig.server("t").stats().stored > 0
            {
                pass(0.1).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(120), test)
            .await
            .unwrap();
        assert_eq!(
            rig.server("p").stats().distrusted,
            [DomainId::of_leaf("brussels")]
        );
    });
}

#[test]
fn a_document_of_more_than_4_mib_is_not_audited() {
    on_virtual_clock(async {
        let asked = Arc::new(parking_lot::Mutex::new(Vec::new()));
        let noted = Arc::clone(&asked);
        // The secondary's door does not answer, so no audit has a verdict.
        let door = move |request: http::Request<Body>| {
            noted.lock().push(request.uri().path().to_owned());
            std::future::ready(None)
        };
        let io = Io::simulated(Default::default(), Duration::ZERO, door);
        let site = "secondaries: {brussels: {disk: 20MB, url: 'http://127.0.0.1:9'}}";
        let rig = Rig::with_io(site, io, Some(Duration::from_secs(1))).await;
        for (path, size) in [("/past", (4 << 20) + 1), ("/at", 4 << 20)] {
            rig.put(path, "x".repeat(size)).await;
            rig.get("t", path).await;
            pass(20.0).await;
            assert_eq!(asked.lock().is_empty(), path == "/past");
        }
        assert!(asked.lock().iter().all(|path| path == "/at"));
    });
}
