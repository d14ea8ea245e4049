//! The mesh's limits on mail and files, each at its value and one past it.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures::FutureExt;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{Envelope, Mail, Undelivered, certs};

use crate::fixtures::*;
use crate::links::{Blob, blob};
use crate::processes::*;

#[derive(Debug, Serialize, Deserialize)]
struct Nest(Vec<Nest>);

impl Mail for Nest {
    const KIND: &'static str = "test.nest";
    type Reply = ();
}

#[test]
fn of_one_mail() {
    on_virtual_clock(async {
        let (_network, [a, b]) = cluster(["a", "b"]);
        let _nests = b.serve(KEY, |envelope: Envelope<Nest>| envelope.reply.send(()));
        for (depth, expected) in [(127, Ok(())), (128, Err(Undelivered::Refused))] {
            let nest = (1..depth).fold(Nest(Vec::new()), |inner, _| Nest(vec![inner]));
            assert_eq!(a.address(b.host(), KEY).ask(nest, SECOND).await, expected);
        }
        let _blobs = b.serve(KEY, |envelope: Envelope<Blob>| {
            envelope.reply.send(Bytes::new())
        });
        for (size, expected) in [
            (64 << 20, None),
            ((64 << 20) + 1, Some(Undelivered::TooLarge)),
        ] {
            // MessagePack puts five bytes before it.
            let asked = a.address(b.host(), KEY).ask(blob(size - 5), SECOND * 60);
            assert_eq!(asked.await.err(), expected);
        }
    });
}

#[test]
fn of_one_reply() {
    on_virtual_clock(async {
        let (_network, [a, b]) = cluster(["a", "b"]);
        for (size, expected) in [(64 << 20, None), ((64 << 20) + 1, Some(Undelivered::Lost))] {
            let _blobs = b.serve(KEY, move |envelope: Envelope<Blob>| {
                envelope.reply.send(vec![0; size - 5].into())
            });
            let asked = a.address(b.host(), KEY).ask(blob(0), SECOND * 60);
            assert_eq!(asked.await.err(), expected);
        }
    });
}

#[test]
fn of_unanswered_small_mail() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, b) = (site.start("a"), site.start("b"));
        let _echoer = Echoer::on(&b);
        reaches(&a, "b").await;
        let held = parking_lot::Mutex::new(Vec::new());
        let _blobs = b.serve(KEY, move |envelope: Envelope<Blob>| {
            held.lock().push(envelope.reply)
        });
        // Each counts 1 KiB more than its size, and so nearly 64 KiB.
        let ask = |_| {
            a.address(b.host(), KEY)
                .ask(blob((63 << 10) - 100), PATIENCE)
        };
        let mut asks = Vec::from_iter((0..1030).map(ask));
        let last = asks.pop().unwrap().now_or_never();
        assert_eq!(last, Some(Err(Undelivered::Busy)));
        assert_eq!(asks.swap_remove(1023).now_or_never(), None);
    });
}

#[test]
fn of_what_a_host_announces() {
    on_virtual_clock(async {
        let (_network, [a]) = cluster(["a"]);
        let announce = |size: usize| a.announce("k", &"x".repeat(size - 1)).is_ok();
        assert_eq!(
            [announce(32 << 10), announce((32 << 10) + 1)],
            [true, false]
        );
    });
}

#[test]
fn of_a_certificate_file() {
    let folder = tempfile::tempdir().unwrap();
    certs::issue(folder.path(), &[name("a")]).unwrap();
    let check = |size| {
        let file = folder.path().join("ca.crt");
        let mut bytes = fs::read(&file).unwrap();
        bytes.resize(size, b'\n');
        fs::write(file, bytes).unwrap();
        certs::check(folder.path(), &name("a")).map_err(|error| error.to_string())
    };
    assert_eq!(check(1 << 20), Ok(()));
    assert!(check((1 << 20) + 1).unwrap_err().contains("it is over"));
}

#[test]
fn of_the_validity_of_certificates() {
    let folder = tempfile::tempdir().unwrap();
    certs::issue(folder.path(), &[name("a")]).unwrap();
    let read = |file| CertificateDer::from_pem_file(folder.path().join(file)).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(read("ca.crt")).unwrap();
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
    let verifier = verifier.build().unwrap();
    // No peer reads the dates of a CA that it trusts, so here the CA poses as a host.
    for (file, days) in [("a.crt", 3650), ("ca.crt", 7300)] {
        let expired = [days * 24 - 1, days * 24 + 1].map(|hours| {
            let then = UNIX_EPOCH.elapsed().unwrap() + Duration::from_hours(hours);
            let then = UnixTime::since_unix_epoch(then);
            let refusal = verifier.verify_client_cert(&read(file), &[], then).err();
            refusal.is_some_and(|refusal| refusal.to_string().contains("expired"))
        });
        assert_eq!(expired, [false, true], "{file}");
    }
}
