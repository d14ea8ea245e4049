//! The limits of a site's servers, each at its value and one past it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::Instant;
use worldtree_mesh::{ActorKey, Clock, Fate, Seen};
use worldtree_outbound::origins::{self, OriginError};
use worldtree_topology::DomainId;

use super::origin::Origin;
use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass, serve, topology};
use crate::disk::SystemDisk;
use crate::log::{Access, Reports, SiteLog, frames};
use crate::pool::Pool;
use crate::source::OriginClient;
use crate::wire::{Changed, Fetch, Follow, News, Notice, accept};
use crate::{AdminError, Body, Io, Purge};

#[test]
fn of_a_file_that_is_put_and_of_a_purge() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let put = |length| {
            let chunks = stream::iter([Err(io::ErrorKind::BrokenPipe.into())]).boxed();
            let length = Some(length);
            rig.at("p").put(SITE, "/a", Body::chunks(length, chunks))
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
            let body = rig.serve("s", path, &[]).await.into_body();
            assert_eq!(matches!(body, Body::Full(_)), resident);
        }
    });
}

#[test]
fn of_requests_that_wait() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let server = rig.server("s");
        let mut all = Vec::from_iter((0..=10_000).map(|_| serve(&server, "/a", &[]).boxed_local()));
        let answered = all
            .iter_mut()
            .map(|one| Some(one.now_or_never()?.status().as_u16()));
        assert_eq!(Vec::from_iter(answered)[9_999..], [None, Some(503)]);
    });
}

#[test]
fn of_a_log_that_waits() {
    let (reports, text) = (Reports::default(), [b'x'; 8192]);
    let access = Access {
        method: &text,
        target: &text,
        referer: &text,
        agent: &text,
        ..Access::default()
    };
    // Each takes 32 KiB, and four make a batch.
    (0..1024).for_each(|_| reports.push(&access));
    assert_eq!(reports.dropped(), 0);
    (0..4).for_each(|_| reports.push(&access));
    assert_eq!(reports.dropped(), 4);
}

#[test]
fn of_memory_in_a_storm_of_misses() {
    on_virtual_clock(async {
        let rig = Rig::start("policy: invalidate, secondaries: {paris: {disk: 1GB}}").await;
        let paths = Vec::from_iter((0..100).map(|number| format!("/{number}.bin")));
        for path in &paths {
            let file = std::fs::File::create(rig.path(&format!("site{path}")));
            file.unwrap().set_len(900_000).unwrap();
        }
        // Clients that read nothing yet.
        let stalled =
            futures::future::join_all(paths.iter().map(|path| rig.serve("s", path, &[]))).await;
        pass(0.5).await;
        let cache = Arc::clone(&rig.server("s").cache);
        let is_in_memory = |path: &&String| {
            let published = cache.published(path).unwrap();
            published.has_body_in_memory()
        };
        assert_eq!(
            paths.iter().filter(is_in_memory).count(),
            (16 << 20) / 900_000
        );
        let spilled = paths.iter().find(|path| !is_in_memory(path)).unwrap();
        assert_eq!(rig.get("s", spilled).await.seen().1, "hit");
        assert!(is_in_memory(&spilled));
        for response in stalled {
            assert!(response.into_body().collect(u64::MAX).await.unwrap() == vec![0; 900_000]);
        }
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
            server.cache.published(&path).unwrap().read().all[0].resident()
        };
        let overhead = load(0, 1).await - 1;
        for number in 1..64 {
            assert_eq!(load(number, (1 << 20) - overhead).await, 1 << 20);
        }
        // The first of these makes 64 MiB, and the second is empty.
        for (number, size, oldest_is_in_memory) in
            [(64, (1 << 20) - 2 * overhead - 1, true), (65, 0, false)]
        {
            load(number, size).await;
            pass(2.0).await;
            assert_eq!(server.stats().loaded as u64, number + 1);
            let oldest = server.cache.published("/00.bin").unwrap();
            assert_eq!(oldest.has_body_in_memory(), oldest_is_in_memory);
        }
        assert_eq!(rig.get("p", "/00.bin").await.seen(), ("\0", "hit"));
    });
}

#[test]
fn of_a_body_of_unknown_length() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        rig.put("/a", "text").await;
        rig.get("p", "/a").await;
        let published = rig.server("p").cache.published("/a").unwrap();
        let record = published.read().all[0].record.clone();
        for (quota, limit) in [(4 << 20, 2 << 20), (3 << 19, 1 << 20)] {
            let volume = Arc::clone(&rig.server("s").cache.pool.volume);
            let pool = Pool::new(
                rig.path(&quota.to_string()),
                quota,
                volume,
                Arc::new(SystemDisk),
                Clock::system(),
            );
            pool.open().unwrap();
            let kept = [limit, limit + 1].map(|length| {
                let (draft, body) = (pool.draft(None).unwrap(), vec![vec![0; length].into()]);
                draft
                    .commit(body, record.clone(), &published, published.era())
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
        assert!(
            server.cache.pool.has_room(10 << 30) && !server.cache.pool.has_room((10 << 30) + 1)
        );
        rig.get("p", "/oldest").await;
        for (numbers, oldest_is_loaded) in [(1..10_000, true), (10_000..10_001, false)] {
            let ask = async |number| serve(&server, &format!("/{number}"), &[]).await;
            stream::iter(numbers)
                .map(ask)
                .buffer_unordered(100)
                .count()
                .await;
            assert_eq!(server.stats().loaded, 10_000);
            assert_eq!(
                server.cache.published("/oldest").is_some(),
                oldest_is_loaded
            );
        }
    });
}

#[test]
fn of_the_time_that_a_replica_with_nothing_to_serve_stays() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        rig.put("/there", "text").await;
        for path in ["/there", "/missing"] {
            rig.get("s", path).await;
        }
        for (seconds, loaded) in [(59.0, 2), (62.0, 1)] {
            pass(seconds).await;
            assert_eq!(
                ["p", "s"].map(|host| rig.server(host).stats().loaded),
                [loaded; 2]
            );
        }
        rig.put("/missing", "new").await;
        pass(1.0).await;
        assert_eq!(rig.get("s", "/missing").await.seen().0, "new");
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
                if asked.mail.between.site == SITE {
                    drop(follow.send(asked.reply));
                }
            }),
            accept(&mesh, move |_, asked: Fetch, _| {
                drop(fetch.send(asked));
                std::future::pending()
            }),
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
            lacks: None,
            notices: (1..=10_001).map(push).collect(),
            through: 10_001,
            complete: true,
            distrusted: false,
        }));
        pass(1.0).await;
        assert_eq!(&*fetches.try_recv().unwrap().request.document, "/10000");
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
                    "documents.news" => Fate::Delay(until - Instant::now()),
                    _ => Fate::Deliver,
                }));
            let reached = rig.at("p").purge(SITE, Purge::Prefix("/".into())).await;
            let late = Vec::from_iter((!is_confirmed).then(|| DomainId::of_leaf("paris")));
            assert_eq!(reached.unwrap().unreachable, late);
        });
    }
}

/// Refuses every connection, and tells how many seconds each was given.
struct Refusing(std::sync::mpsc::Sender<u64>);

impl OriginClient for Refusing {
    fn send<'a>(
        &'a self,
        _: &'a origins::Origin,
        _: http::Request<Body>,
        options: origins::Options,
    ) -> BoxFuture<'a, Result<http::Response<Body>, OriginError>> {
        self.0.send(options.connect_timeout.as_secs()).unwrap();
        async { Err(OriginError::Connect("refused".into())) }.boxed()
    }
}

#[test]
fn of_the_origins_that_are_tried_and_the_time_to_connect_to_each() {
    for (count, expected) in [(8, [2, 2, 2, 2, 2, 2, 2, 10]), (9, [2; 8])] {
        on_virtual_clock(async {
            let (tell, tries) = std::sync::mpsc::channel();
            let io = Io {
                origins: Arc::new(Refusing(tell)),
                ..Io::system()
            };
            let urls = Vec::from_iter((1..=count).map(|port| format!("http://127.0.0.1:{port}")));
            let rig = Rig::with_io(&format!("origin: {urls:?}, {BOTH}"), io, None).await;
            assert_eq!(rig.get("p", "/").await.status, 502);
            assert_eq!(Vec::from_iter(tries.try_iter()), expected);
        });
    }
}

#[test]
fn of_a_body_that_is_kept_in_one_piece() {
    for (length, is_sliced) in [(16 << 20, false), ((16 << 20) + 1, true)] {
        on_virtual_clock(async {
            let rig = Rig::with_origin(BOTH, &Origin::new(length, "max-age=600")).await;
            assert_eq!(rig.get("p", "/a").await.body.len() as u64, length);
            let published = rig.server("p").cache.published("/a").unwrap();
            assert_eq!(published.read().all[0].record.sliced.is_some(), is_sliced);
        });
    }
}

#[test]
fn of_changed_documents_that_wait_to_be_told() {
    on_virtual_clock(async {
        let site = "primary: sydney, origin: {service: app}, secondaries: {paris: {disk: 1MB}}";
        let rig = Rig::own((site, 1), |_| async { None }).await;
        let (tell, told) = std::sync::mpsc::channel();
        rig.at("s").mesh().tap(Arc::new(move |seen: Seen<'_>| {
            if let Some(Changed(_, documents)) = seen.body.downcast_ref() {
                tell.send(documents.len()).unwrap();
            }
            Fate::Deliver
        }));
        let server = rig.server("s");
        (0..10_001).for_each(|number| server.cache.changed(format!("/{number}").into()));
        pass(5.0).await;
        assert_eq!(told.try_iter().sum::<usize>(), 10_000);
    });
}

#[test]
fn of_the_paths_that_a_purge_names_as_matched() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let (server, everything) = (rig.server("p"), Purge::Prefix("/".into()));
        (0..1001).for_each(|number| rig.write("p", &format!("site/{number}.bin"), "x"));
        for numbers in [0..1000, 1000..1001] {
            for number in numbers {
                assert_eq!(
                    serve(&server, &format!("/{number}.bin"), &[])
                        .await
                        .status(),
                    200
                );
            }
            let matched = rig.at("p").matches(server.site(), everything.clone()).await;
            assert_eq!(matched.len(), 1000);
        }
    });
}

#[tokio::test]
async fn of_what_a_follower_of_the_log_may_fall_behind() {
    for (count, oldest) in [(64, 0), (65, 1)] {
        let log = SiteLog::new(false);
        let follower = frames(log.follow());
        (0..count).for_each(|number| assert!(log.append(vec![number].into(), true)));
        drop(log);
        let read: Vec<u8> = follower.map(|batch| batch.unwrap()[0]).collect().await;
        assert_eq!(read, Vec::from_iter(oldest..count));
    }
}
