//! A hand-made peer, to send what this version never would.

use std::sync::Arc;

use bytes::Bytes;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixtures::*;
use crate::processes::*;

#[derive(serde::Deserialize)]
struct Answer {
    failure: Option<String>,
    #[serde(rename = "body")]
    _body: Bytes,
}

/// The answer's failure, or "ok", or "closed".
async fn call(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    message: impl Serialize,
) -> String {
    let request = tarpc::ClientMessage::Request(tarpc::Request {
        context: tarpc::context::current(),
        id: 1,
        message,
    });
    let frame = rmp_serde::to_vec_named(&request).unwrap();
    let exchange = async {
        stream
            .write_all(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat())
            .await?;
        stream.flush().await?;
        let mut reply = vec![0; stream.read_u32().await? as usize];
        stream.read_exact(&mut reply).await.map(|_| reply)
    };
    let Ok(reply) = exchange.await else {
        return "closed".into();
    };
    let response: tarpc::Response<Answer> = rmp_serde::from_slice(&reply).unwrap();
    response.message.unwrap().failure.unwrap_or("ok".into())
}

fn hello(format: u32, from: &str) -> Value {
    json!({"format": format, "hello": {"from": from, "to": "a", "mood": "fine"}})
}

fn ask(format: u32, kind: &str) -> Value {
    let body = rmp_serde::to_vec_named(&Echo { number: 5 }).unwrap();
    json!({"format": format, "priority": [1, 2], "ask": {"kind": kind, "to": KEY, "body": body, "hops": 3}})
}

#[test]
fn a_newer_peer_is_understood_or_refused_and_breaks_nothing() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let echoer = Echoer::on(&site.start("a"));
        let connect = async || TcpStream::connect(site.addresses[0].1).await.unwrap();
        assert_eq!(
            call(&mut connect().await, hello(2, "b")).await,
            "it reads format 1, not 2"
        );
        assert_eq!(
            call(&mut connect().await, ask(1, "test.echo")).await,
            "the first call is no hello"
        );

        let peer = &mut connect().await;
        assert_eq!(call(peer, hello(1, "b")).await, "ok");
        assert_eq!(call(peer, ask(1, "test.unheard-of")).await, "no-actor");
        assert_eq!(call(peer, ask(1, "mesh.offer")).await, "refused");
        assert_eq!(call(peer, ask(2, "test.echo")).await, "refused");
        assert_eq!(
            call(peer, json!({"format": 1, "stream": {"id": 3}})).await,
            "ok"
        );
        assert_eq!(call(peer, ask(1, "test.echo")).await, "ok");
        assert_eq!(echoer.seen(), [5]);
    });
}

#[test]
fn bytes_that_are_no_call_close_only_their_own_connection() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let _echoer = Echoer::on(&site.start("a"));
        let deep = [
            &100_004u32.to_be_bytes()[..],
            b"\x81\xa1x",
            &[0x91; 100_001],
        ]
        .concat();
        for bytes in [
            &b"POST / HTTP/1.1\r\n\r\n"[..],
            b"\0\0\0\x02\xc1\xc1",
            &deep,
        ] {
            let mut stream = TcpStream::connect(site.addresses[0].1).await.unwrap();
            let _ = stream.write_all(bytes).await;
            assert!(matches!(stream.read(&mut [0; 1]).await, Ok(0) | Err(_)));
        }
        reaches(&site.start("b"), "a").await;
    });
}

#[test]
fn a_connection_is_only_the_host_that_its_certificate_names() {
    real(async {
        let mut site = Site::new(&["a", "b", "c"], TLS);
        site.start("a");
        let file = |name| site.certs("b").join(name);
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(file("ca.crt")).unwrap())
            .unwrap();
        #[allow(deprecated, reason = "the other provider needs cmake to build")]
        let anonymous = rustls::ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::ring::default_provider(),
        ))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
        let chain = vec![CertificateDer::from_pem_file(file("b.crt")).unwrap()];
        let as_b = anonymous
            .clone()
            .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(file("b.key")).unwrap())
            .unwrap();
        let cases = [
            (as_b.clone(), "b", "ok"),
            (as_b, "c", "not valid for `c`"),
            (anonymous.with_no_client_auth(), "b", "closed"),
        ];
        for (config, claim, expected) in cases {
            let stream = TcpStream::connect(site.addresses[0].1).await.unwrap();
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            let mut stream = connector
                .connect("a.mesh.worldtree.invalid".try_into().unwrap(), stream)
                .await
                .unwrap();
            let answer = call(&mut stream, hello(1, claim)).await;
            assert!(answer.contains(expected), "{answer}");
        }
    });
}
