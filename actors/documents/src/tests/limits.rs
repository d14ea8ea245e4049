//! The limits of a site's servers, each at its value and one past it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::Instant;
use worldtree_mesh::{ActorKey, Clock, Fate, Mesh, Seen, Undelivered};
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass, topology};
use crate::http::{Fields, Method};
use crate::log::Reports;
use crate::pool::Pool;
use crate::wire::{Fetch, Follow, News, Notice, Read, ServerId, Transfers, at_host};
use crate::{Access, AdminError, Body, Purge, Request};

#[test]
fn of_a_file_that_is_put_and_of_a_purge() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let put = |length| {
            let chunks = stream::iter([Err(io::ErrorKind::BrokenPipe.into())]).boxed();
            let length = Some(length);
            rig.at("p").put(SITE, "/a", Body::Stream { length, chunks })
        };
        assert!(matches!(put(16 << 30).await, Err(AdminError::CutShort)));
        assert!(matches!(
            put((16 << 30) + 1).await,
            Err(AdminError::FileTooLarge)
        ));
        let purge = |bytes: usize| {
            rig.at("p")
                .purge(SITE, Purge::Tags(["x".repeat(bytes - 16)].into()))
        };
        assert!(purge(512 << 10).await.is_ok());
        assert!(matches!(
            purge((512 << 10) + 1).await,
            Err(AdminError::PurgeTooLarge)
        ));
    });
}

#[test]
fn of_a_body_that_is_kept_in_memory() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!("policy: invalidate, {BOTH}")).await;
        for (path, size, resident) in [("/a.bin", 1 << 20, true), ("/b.bin", (1 << 20) + 1, false)]
        {
            rig.put(path, vec![0; size]).await;
            while rig.get("s", path).await.seen().1 != "hit" {}
            let request = Request::new(Method::GET, path, Fields::default());
            let body = rig.server("s").serve(request, Body::EMPTY).await.body;
            assert_eq!(matches!(body, Body::Full(_)), resident);
        }
    });
}

#[test]
fn of_requests_that_wait() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let server = rig.server("s");
        let request = || Request::new(Method::GET, "/a", Fields::default());
        let mut all = Vec::from_iter(
            (0..=10_000).map(|_| server.serve(request(), Body::EMPTY).boxed_local()),
        );
        let answered = all
            .iter_mut()
            .map(|one| Some(one.now_or_never()?.status.as_u16()));
        assert_eq!(Vec::from_iter(answered)[9_999..], [None, Some(503)]);
    });
}

#[test]
fn of_bodies_on_their_way() {
    on_virtual_clock(async {
        let mesh = Mesh::solo(topology(BOTH), Clock::simulated(Default::default()), 1);
        let (transfers, to) = (Transfers::new(mesh), "s".into());
        let offer = || {
            let chunks = stream::pending().boxed();
            transfers.offer(
                &to,
                Body::Stream {
                    length: None,
                    chunks,
                },
            )
        };
        let offered = Vec::from_iter((0..4096).map(|_| offer().unwrap().rest().unwrap()));
        assert!(offer().is_err());
        for (pause, transfer, lasts) in [(599.0, offered[0], true), (2.0, offered[1], false)] {
            pass(pause).await;
            transfers.expire();
            let read = transfers.read(&to, Read { transfer, index: 0 });
            assert_eq!(read.now_or_never().is_none(), lasts);
        }
    });
}

#[test]
fn of_a_log_that_waits() {
    let (reports, text) = (Reports::default(), [b'x'; 8192]);
    let access = Access {
        time: Default::default(),
        client: None,
        method: &text,
        target: &text,
        is_http_1_0: false,
        status: 200,
        sent: 0,
        referer: &text,
        agent: &text,
    };
    // Each takes 32 KiB, and four make a batch.
    (0..1024).for_each(|_| reports.push(&access));
    assert_eq!(reports.dropped(), 0);
    (0..4).for_each(|_| reports.push(&access));
    assert_eq!(reports.dropped(), 4);
}

#[test]
fn of_requests_under_way_at_another_host() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        // A primary that is still starting lets each of them wait.
        rig.server("p").ready.send_replace(false);
        let primary = at_host(rig.at("s").mesh(), &"p".into());
        let fetch = |ticket| Fetch {
            from: ServerId {
                site: SITE.into(),
                leaf: DomainId::of_leaf("paris"),
            },
            request: Request::new(Method::GET, "/a", Fields::default()),
            held: None,
            ticket,
            let_down_by: None,
        };
        let ask = |ticket| {
            tokio::task::unconstrained(primary.ask(fetch(ticket), Duration::from_secs(60)))
        };
        let asked = Vec::from_iter((0..=20_000).map(ask));
        pass(0.1).await;
        let ended = asked.into_iter().filter_map(FutureExt::now_or_never);
        assert_eq!(
            Vec::from_iter(ended.map(Result::err)),
            [Some(Undelivered::Busy)]
        );
    });
}

#[test]
fn of_all_bodies_in_memory() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let server = rig.server("p");
        // Gives the memory that the copy takes, with its name and fields.
        let load = async |number: u64, size| {
            let path = format!("/{number:02}.bin");
            let file = std::fs::File::create(rig.path(&format!("site{path}")));
            file.unwrap().set_len(size).unwrap();
            rig.get("p", &path).await;
            server.slot(&path).unwrap().copies()[0].resident()
        };
        let overhead = load(0, 1).await - 1;
        for number in 1..64 {
            assert_eq!(load(number, (1 << 20) - overhead).await, 1 << 20);
        }
        // The first of these makes 64 MiB, and the second is empty.
        for (number, size, oldest_is_loaded) in
            [(64, (1 << 20) - 2 * overhead - 1, true), (65, 0, false)]
        {
            load(number, size).await;
            pass(2.0).await;
            assert_eq!(server.stats().loaded, 65);
            assert_eq!(server.slot("/00.bin").is_some(), oldest_is_loaded);
        }
    });
}

#[test]
fn of_a_body_of_unknown_length() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        rig.put("/a", "text").await;
        rig.get("p", "/a").await;
        let slot = rig.server("p").slot("/a").unwrap();
        let record = slot.copies()[0].record.clone();
        for (quota, limit) in [(4 << 20, 2 << 20), (3 << 19, 1 << 20)] {
            let volume = Arc::clone(&rig.server("s").pool.volume);
            let pool = Pool::new(rig.path(&quota.to_string()), quota, volume, Clock::system());
            pool.open().unwrap();
            let kept = [limit, limit + 1].map(|length| {
                let (draft, body) = (pool.draft(None).unwrap(), vec![vec![0; length].into()]);
                draft
                    .commit(body, record.clone(), &slot, slot.era())
                    .is_ok()
            });
            assert_eq!(kept, [true, false], "{quota}");
        }
    });
}

#[test]
fn of_the_pool_of_a_primary() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let server = rig.server("p");
        assert!(server.pool.has_room(10 << 30) && !server.pool.has_room((10 << 30) + 1));
        rig.get("p", "/oldest").await;
        for (numbers, oldest_is_loaded) in [(1..10_000, true), (10_000..10_001, false)] {
            let ask = |number| {
                let request = Request::new(Method::GET, format!("/{number}"), Fields::default());
                server.serve(request, Body::EMPTY)
            };
            stream::iter(numbers)
                .map(ask)
                .buffer_unordered(100)
                .count()
                .await;
            assert_eq!(server.stats().loaded, 10_000);
            assert_eq!(server.slot("/oldest").is_some(), oldest_is_loaded);
        }
    });
}

#[test]
fn of_pushed_documents_that_wait() {
    on_virtual_clock(async {
        let mut rig = Rig::start(BOTH).await;
        // The test plays the primary, which so can push them all at once.
        rig.crash("p");
        pass(1.0).await;
        let mesh = rig.network.start(&"p".into(), topology(BOTH)).unwrap();
        let ((follow, mut follows), (fetch, mut fetches)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let _bindings = [
            mesh.serve::<Follow>(ActorKey::HOST, move |asked| {
                if asked.mail.from.site == SITE {
                    drop(follow.send(asked.reply));
                }
            }),
            mesh.serve::<Fetch>(ActorKey::HOST, move |asked| drop(fetch.send(asked))),
        ];
        // All but the last two are too large for the pool, so they are dropped when their turn comes.
        let push = |number| {
            Notice::Push(
                format!("/{number}").into(),
                if number < 10_000 { 1 << 30 } else { 1 },
            )
        };
        follows.recv().await.unwrap().send(Ok(News {
            session: 1,
            purges: None,
            notices: (1..=10_001).map(push).collect(),
            through: 10_001,
            complete: true,
            distrusted: false,
        }));
        pass(1.0).await;
        assert_eq!(
            &*fetches.try_recv().unwrap().mail.request.document,
            "/10000"
        );
        assert!(fetches.is_empty());
    });
}

#[test]
fn of_the_wait_for_secondaries() {
    for (millis, is_confirmed) in [(2990, true), (4010, false)] {
        on_virtual_clock(async {
            let rig = Rig::start(BOTH).await;
            let until = Instant::now() + Duration::from_millis(millis);
            rig.at("s")
                .mesh()
                .tap(Arc::new(move |seen: Seen<'_>| match seen.kind {
                    "documents.follow" => Fate::Delay(until - Instant::now()),
                    _ => Fate::Deliver,
                }));
            let reached = rig.at("p").purge(SITE, Purge::Prefix("/".into())).await;
            let late = Vec::from_iter((!is_confirmed).then(|| DomainId::of_leaf("paris")));
            assert_eq!(reached.unwrap().unreachable, late);
        });
    }
}
