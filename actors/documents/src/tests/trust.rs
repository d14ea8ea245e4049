//! Partners that try what they may not, lenders that cheat, and audits.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use worldtree_location::{Caller, Place, Registration};
use worldtree_mesh::{ActorKey, Envelope, Fate, Mail, Seen, Undelivered};
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass};
use crate::http::{Fields, Method};
use crate::message::Failure;
use crate::replica::Digest;
use crate::wire::{
    Administer, Borrow, Delivery, Fetch, Follow, Read, Report, ServerId, Task, Transfers, at_host,
};
use crate::{AdminError, Body, Purge, Request};

fn claim(site: &str, leaf: &str) -> ServerId {
    ServerId {
        site: site.into(),
        leaf: DomainId::of_leaf(leaf),
    }
}

fn fetch(from: ServerId, document: &str) -> Fetch {
    Fetch {
        from,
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
            &rig.at("s").directory().named("other.test")[0].clone(),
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
                rig.ask("t", "p", fetch(from.clone(), "/secret"))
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
                        from: from.clone(),
                        batch: "x".into()
                    }
                )
                .await
                .unwrap()
                .err(),
                refused
            );
            let follow = Follow {
                from: from.clone(),
                session: 0,
                applied: 9,
                purges: Default::default(),
                evictions: vec![],
                crowding: None,
                patient: false,
            };
            assert_eq!(rig.ask("t", "p", follow).await.unwrap().err(), refused);
            let borrow = Borrow {
                from,
                lender: DomainId::of_leaf("paris"),
                document: "/secret".into(),
                digest: Digest::of(&secret),
            };
            assert!(rig.ask("t", "s", borrow).await.unwrap().is_none());
        }
        assert!(
            rig.ask("t", "p", fetch(claim(SITE, "brussels"), "/../other/secret"))
                .await
                .unwrap()
                .is_err()
        );

        let Delivery::Sent(for_paris) = rig
            .ask("s", "p", fetch(claim("other.test", "paris"), "/secret"))
            .await
            .unwrap()
            .unwrap()
            .body
        else {
            panic!("no other secondary has it")
        };
        let transfer = for_paris.rest().unwrap();
        assert!(
            rig.ask("t", "p", Read { transfer, index: 0 })
                .await
                .unwrap()
                .is_err()
        );
        assert!(
            rig.ask("s", "p", Read { transfer, index: 0 })
                .await
                .unwrap()
                .is_ok()
        );

        let delete = Administer {
            site: SITE.into(),
            task: Task::Delete("/open".into()),
        };
        assert_eq!(
            rig.ask("t", "p", delete).await.err(),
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
        };
        let handle = crate::site_handle(&rig.server("t").site).unwrap();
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
        for path in ["/honest", "/forged"] {
            rig.put(path, content.clone()).await;
            rig.get("t", path).await;
        }
        let sent = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&sent);
        rig.at("s").mesh().tap(Arc::new(move |seen: Seen<'_>| {
            let body: &dyn Any = seen.body;
            counted.fetch_add(
                usize::from(
                    body.downcast_ref::<Fetch>()
                        .is_some_and(|fetch| fetch.let_down_by.is_some()),
                ) * 100,
                Ordering::Relaxed,
            );
            counted.fetch_add(usize::from(body.is::<Borrow>()), Ordering::Relaxed);
            Fate::Deliver
        }));
        assert!(rig.get("s", "/honest").await.body == content);
        assert_eq!(
            sent.swap(0, Ordering::Relaxed),
            1,
            "borrowed, and not fetched again"
        );

        let liar = Transfers::new(rig.at("t").mesh().clone());
        let _lying = rig
            .at("t")
            .mesh()
            .serve(ActorKey::HOST, move |mail: Envelope<Borrow>| {
                mail.reply.send(
                    liar.offer(&mail.from, Body::Full(vec![6; 1000].into()))
                        .ok(),
                );
            });
        assert!(rig.get("s", "/forged").await.body == content);
        assert_eq!(
            sent.load(Ordering::Relaxed),
            101,
            "borrowed, and then fetched from the primary"
        );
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
        let rig = Rig::with_audits(&site, Some(Duration::from_millis(100))).await;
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
