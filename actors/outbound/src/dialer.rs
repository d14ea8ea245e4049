//! Fetches URLs, within what the guard allows.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Client, Response, redirect};
use tokio::net::lookup_host;
use url::Url;
use worldtree_topology::Outbound;

use crate::guard::{Refusal, judge_resolved, judge_url};

/// Real chains have two or three steps; a longer one is a loop.
pub(crate) const MAX_REDIRECTS: usize = 5;
/// There is a pool of connections for each scheme and port; the least used one makes room.
const MAX_POOLS: usize = 64;
const MAX_IDLE_PER_ORIGIN: usize = 16;
const IDLE_FOR: Duration = Duration::from_secs(60);

/// Why a destination gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DialError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("it redirects more than {MAX_REDIRECTS} times")]
    Redirects,
    #[error("its answer is larger than {0} bytes")]
    TooLarge(usize),
    #[error("{0}")]
    Failed(String),
}

impl DialError {
    /// The innermost cause says most, and the resolver's refusal is found there too.
    pub(crate) fn caused_by(error: &(dyn Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |&error| error.source())
            .last()
            .unwrap_or(error);
        match (
            cause.downcast_ref::<Refusal>(),
            cause.downcast_ref::<Self>(),
        ) {
            (Some(refusal), _) => refusal.clone().into(),
            (_, Some(own)) => own.clone(),
            _ => Self::Failed(cause.to_string()),
        }
    }
}

/// The head of an answer that is not a redirect.
#[derive(Debug)]
pub struct Fetched(Response);

impl Fetched {
    pub fn status(&self) -> u16 {
        self.0.status().as_u16()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.0.headers()
    }

    /// Reads the body, and gives up as soon as it is known to exceed `limit`.
    pub async fn body(mut self, limit: usize) -> Result<Vec<u8>, DialError> {
        if self
            .0
            .content_length()
            .is_some_and(|length| length > limit as u64)
        {
            return Err(DialError::TooLarge(limit));
        }
        let mut body = Vec::new();
        while let Some(chunk) = self
            .0
            .chunk()
            .await
            .map_err(|error| DialError::caused_by(&error))?
        {
            if body.len() + chunk.len() > limit {
                return Err(DialError::TooLarge(limit));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }
}

/// It keeps connections alive between fetches. Callers set their own timeouts.
pub struct Dialer {
    pools: Mutex<Pools>,
}

struct Pools {
    /// What the open connections were judged by.
    outbound: Arc<Outbound>,
    /// By whether they use TLS, and by port, which reqwest does not tell a resolver.
    clients: LruCache<(bool, u16), Client>,
}

impl Default for Dialer {
    fn default() -> Self {
        let pools = Mutex::new(Pools {
            outbound: Arc::default(),
            clients: LruCache::new(MAX_POOLS),
        });
        Self { pools }
    }
}

impl Dialer {
    /// Sends a GET and follows redirects. `headers` go to every step, so they must hold no secret.
    pub async fn get(
        &self,
        outbound: &Outbound,
        url: &str,
        headers: &HeaderMap,
    ) -> Result<Fetched, DialError> {
        let mut url = judge_url(outbound, url)?;
        for _ in 0..=MAX_REDIRECTS {
            let request = self
                .client(outbound, &url)?
                .get(url.clone())
                .headers(headers.clone());
            let response = request
                .send()
                .await
                .map_err(|error| DialError::caused_by(&error))?;
            let redirects = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = response.headers().get(LOCATION).filter(|_| redirects) else {
                return Ok(Fetched(response));
            };
            let next = url
                .join(&String::from_utf8_lossy(location.as_bytes()))
                .map_err(|_| Refusal::NotHttp)?;
            url = judge_url(outbound, next.as_str())?;
        }
        Err(DialError::Redirects)
    }

    fn client(&self, outbound: &Outbound, url: &Url) -> Result<Client, DialError> {
        let (tls, port) = (
            url.scheme() == "https",
            url.port_or_known_default().ok_or(Refusal::NotHttp)?,
        );
        let mut pools = self.pools.lock();
        if *pools.outbound != *outbound {
            pools.outbound = Arc::new(outbound.clone());
            pools.clients.clear();
        }
        if let Some(client) = pools.clients.get(&(tls, port)) {
            return Ok(client.clone());
        }
        // An error only says that the program has chosen a provider already.
        #[allow(deprecated, reason = "the other provider needs cmake to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // A proxy would resolve names itself, out of the guard's sight.
        let builder = Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .dns_resolver(Guarded {
                outbound: pools.outbound.clone(),
                port,
            })
            .pool_max_idle_per_host(MAX_IDLE_PER_ORIGIN)
            .pool_idle_timeout(IDLE_FOR)
            .user_agent(concat!("worldtree/", env!("CARGO_PKG_VERSION")));
        // Plain HTTP must work on a machine that has no root certificates.
        let builder = if tls {
            builder
        } else {
            builder.tls_certs_only([])
        };
        let client = builder
            .build()
            .map_err(|error| DialError::caused_by(&error))?;
        pools.clients.insert((tls, port), client.clone());
        Ok(client)
    }
}

/// Hands the client only allowed addresses, so a name cannot change between check and use.
struct Guarded {
    outbound: Arc<Outbound>,
    port: u16,
}

impl Resolve for Guarded {
    fn resolve(&self, name: Name) -> Resolving {
        let (outbound, port) = (self.outbound.clone(), self.port);
        Box::pin(async move {
            Ok(Box::new(resolve(&outbound, name.as_str(), port).await?.into_iter()) as Addrs)
        })
    }
}

/// The addresses of a name that may be contacted. It is an error if there is none.
pub async fn resolve(
    outbound: &Outbound,
    name: &str,
    port: u16,
) -> Result<Vec<SocketAddr>, DialError> {
    let found = match lookup_host((name, port)).await {
        Err(error) if outbound.allows_name(name, port) => return Err(DialError::caused_by(&error)),
        // Whether an unlisted name exists is nobody's business.
        found => found.into_iter().flatten(),
    };
    let allowed: Vec<_> = found
        .filter(|&address| judge_resolved(outbound, name, address))
        .collect();
    if allowed.is_empty() {
        return Err(Refusal::NotListed(format!("the address of {name}:{port}")).into());
    }
    Ok(allowed)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::guard::tests::allowing;
    use crate::probes::{HttpRequest, Prober};

    /// Gives every request the same answer. Returns its port and a count of its connections.
    async fn mock(answer: String) -> (u16, Arc<AtomicUsize>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, count) = (
            listener.local_addr().unwrap().port(),
            Arc::new(AtomicUsize::new(0)),
        );
        let counted = count.clone();
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                counted.fetch_add(1, SeqCst);
                let answer = answer.clone();
                tokio::spawn(async move {
                    while socket.read(&mut [0; 4096]).await.is_ok_and(|read| read > 0) {
                        socket.write_all(answer.as_bytes()).await.unwrap();
                    }
                });
            }
        });
        (port, count)
    }

    fn redirect(to: &str) -> String {
        format!("HTTP/1.1 302 Found\r\nlocation: {to}\r\ncontent-length: 0\r\n\r\n")
    }

    const HELLO: &str = "HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nhello";

    async fn get(
        dialer: &Dialer,
        allow: &[&str],
        url: &str,
        limit: usize,
    ) -> Result<Vec<u8>, DialError> {
        dialer
            .get(&allowing(allow), url, &HeaderMap::new())
            .await?
            .body(limit)
            .await
    }

    #[tokio::test]
    async fn each_redirect_is_judged() {
        let (target, contacts) = mock(HELLO.into()).await;
        let (first, _) = mock(redirect(&format!("http://127.0.0.1:{target}/"))).await;
        let (dialer, first, target) = (
            Dialer::default(),
            format!("127.0.0.1:{first}"),
            format!("127.0.0.1:{target}"),
        );
        let url = format!("http://{first}/");
        assert_eq!(
            get(&dialer, &[&first], &url, 9).await,
            Err(Refusal::NotListed(target.clone()).into())
        );
        assert_eq!(contacts.load(SeqCst), 0);
        assert_eq!(
            get(&dialer, &[&first, &target], &url, 9).await.unwrap(),
            b"hello"
        );
        assert_eq!(
            get(&dialer, &[&first, &target], &url, 4).await,
            Err(DialError::TooLarge(4))
        );
    }

    fn prober(guard: &Outbound) -> Prober<'_> {
        Prober {
            guard: Some(guard),
            skips_verification: false,
            server_name: None,
        }
    }

    #[tokio::test]
    async fn a_probe_has_a_connection_of_its_own_and_each_of_its_redirects_is_judged() {
        let (port, connections) = mock(HELLO.into()).await;
        let own = format!("127.0.0.1:{port}");
        let first = format!(
            "127.0.0.1:{}",
            mock(redirect(&format!("http://{own}/"))).await.0
        );
        let probe = async |allow: &[&str], follows_redirects| {
            let request = HttpRequest {
                follows_redirects,
                ..HttpRequest::default()
            };
            prober(&allowing(allow))
                .http(&format!("http://{first}/"), request)
                .await
        };
        assert_eq!(probe(&[&first], false).await, Ok(302));
        assert_eq!(
            probe(&[&first], true).await,
            Err(Refusal::NotListed(own.clone()).into())
        );
        for count in 1..=3 {
            assert_eq!(
                (probe(&[&first, &own], true).await, connections.load(SeqCst)),
                (Ok(200), count)
            );
        }
    }

    #[tokio::test]
    async fn a_loop_of_redirects_ends() {
        let (port, _) = mock(redirect("/again")).await;
        let own = format!("127.0.0.1:{port}");
        assert_eq!(
            get(&Dialer::default(), &[&own], &format!("http://{own}/"), 9).await,
            Err(DialError::Redirects)
        );
    }

    #[tokio::test]
    async fn a_name_is_judged_by_its_address_even_with_a_connection_open() {
        let (port, contacts) = mock(HELLO.into()).await;
        let (dialer, url, own) = (
            Dialer::default(),
            format!("http://localhost:{port}/"),
            format!("127.0.0.1:{port}"),
        );
        assert_eq!(get(&dialer, &[&own], &url, 9).await.unwrap(), b"hello");
        let elsewhere = ["192.0.2.0/24"];
        assert!(matches!(
            get(&dialer, &elsewhere, &url, 9).await,
            Err(DialError::Refused(_))
        ));
        assert!(matches!(
            prober(&allowing(&elsewhere))
                .connect("localhost", port)
                .await,
            Err(DialError::Refused(_))
        ));
        assert_eq!(contacts.load(SeqCst), 1);
        assert!(
            prober(&allowing(&[&own]))
                .connect("localhost", port)
                .await
                .is_ok()
        );
    }
}
