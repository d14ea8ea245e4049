//! The limits of a site's servers, each at its value and one past it.

use std::io;

use futures::{FutureExt, StreamExt, stream};
use worldtree_mesh::{Clock, Mesh};

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass, topology};
use crate::http::{Fields, Method};
use crate::log::Reports;
use crate::wire::{Read, Transfers};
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
