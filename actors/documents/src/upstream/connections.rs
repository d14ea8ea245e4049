//! Connections to origins: one pool for everybody, and a connection of its own for a client that signs one in.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use reqwest::{Client, ClientBuilder, StatusCode};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

use crate::http::signs_connection_in;
use crate::message::Request;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Shorter than the time for which servers keep an idle connection, so that none is reused just as it closes.
const IDLE_CONNECTION: Duration = Duration::from_secs(4);
/// Sign-ins at one origin that wait for their client's next step. With more, the oldest has to start again.
const MAX_HANDSHAKES: usize = 256;

/// Made on first use, because reading the system's certificates is slow.
static TLS: LazyLock<Result<ClientConfig, rustls::Error>> = LazyLock::new(|| {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let start =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    // A system without certificates can still reach plain `http` servers.
    let trusting = (start.clone().with_platform_verifier())
        .unwrap_or_else(|_| start.with_root_certificates(RootCertStore::empty()));
    let mut config = trusting.with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config)
});

fn build(start: ClientBuilder) -> io::Result<Client> {
    start
        .tls_backend_preconfigured(TLS.clone().map_err(io::Error::other)?)
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .referer(false)
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_CONNECTION)
        .build()
        .map_err(io::Error::other)
}

/// An HTTP client fit for a proxy: it follows no redirect, decodes nothing and ignores `HTTP_PROXY`.
///
/// Names are resolved at each connect.
pub fn http_client() -> io::Result<&'static Client> {
    static CLIENT: OnceLock<Result<Client, String>> = OnceLock::new();
    CLIENT
        .get_or_init(|| build(Client::builder()).map_err(|error| error.to_string()))
        .as_ref()
        .map_err(|error| io::Error::other(error.clone()))
}

/// The connections on which a sign-in is half done, by the client's own connection.
///
/// NTLM takes two requests on one connection: the first gets a 401 with a challenge, and the second answers it.
/// After that the origin takes every request on the connection for this user's. So it is closed then, and the user
/// signs in anew for each request. Keeping it for the same client would not do, since a proxy in front of this
/// server sends many users' requests over one connection.
#[derive(Default)]
pub(super) struct Handshakes(Mutex<LinkedHashMap<SocketAddr, Client>>);

impl Handshakes {
    /// Sends `outgoing`, which was made from `request`, on a connection that is right for its credentials.
    pub async fn send(
        &self,
        request: &Request,
        outgoing: reqwest::RequestBuilder,
    ) -> io::Result<reqwest::Response> {
        let failed = |error: reqwest::Error| io::Error::other(error.without_url());
        if !signs_connection_in(&request.fields) {
            return outgoing.send().await.map_err(failed);
        }
        let asker = request.client.zip(request.port).map(SocketAddr::from);
        let begun = asker.and_then(|asker| self.0.lock().remove(&asker));
        // Each `Client` has a pool of its own, which ends with it.
        let own = begun.map_or_else(|| build(Client::builder()), Ok)?;
        let response = own
            .execute(outgoing.build().map_err(failed)?)
            .await
            .map_err(failed)?;
        if let Some(asker) = asker.filter(|_| response.status() == StatusCode::UNAUTHORIZED) {
            let mut waiting = self.0.lock();
            waiting.insert(asker, own);
            if waiting.len() > MAX_HANDSHAKES {
                waiting.pop_front();
            }
        }
        Ok(response)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{SocketAddr, TcpListener};
    use std::sync::{Arc, Mutex};

    use reqwest::dns::{Addrs, Name, Resolve, Resolving};

    /// Gives every name the address that it was last set to.
    #[derive(Default)]
    struct Zone(Mutex<Option<SocketAddr>>);

    impl Resolve for Zone {
        fn resolve(&self, _: Name) -> Resolving {
            let found = self
                .0
                .lock()
                .unwrap()
                .map(|address| Box::new([address].into_iter()) as Addrs);
            Box::pin(std::future::ready(
                found.ok_or_else(|| "no such name".into()),
            ))
        }
    }

    /// An origin that answers once with `status`, and then goes away.
    fn short_lived_origin(status: u16) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
            write!(
                stream,
                "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
            )
            .unwrap();
        });
        address
    }

    #[tokio::test]
    async fn an_origin_is_found_once_its_name_resolves_and_again_when_it_moves() {
        let zone = Arc::<Zone>::default();
        let client = super::build(reqwest::Client::builder().dns_resolver(zone.clone())).unwrap();
        let fetch = async || client.get("http://origin.test/").send().await;
        assert!(fetch().await.is_err());
        for status in [200, 203] {
            *zone.0.lock().unwrap() = Some(short_lived_origin(status));
            assert_eq!(fetch().await.unwrap().status(), status);
        }
    }
}
