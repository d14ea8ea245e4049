//! Opens one connection to a peer: resolves its name, connects, and says hello.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, select_ok};
use tarpc::client::{self, RpcError};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::protocol::{self, Answer, Call, Hello};
use super::tls::Security;
use crate::backoff::Backoff;
use crate::mail::{Outcome, Undelivered};

/// For resolving, connecting, TLS and the hello: five round trips to the far side of the earth, and a lost packet.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// The pauses after failed connects. They are short, because mail waits them out.
pub(super) const RECONNECT: Backoff =
    Backoff::new(Duration::from_millis(50), Duration::from_millis(500));

/// The head start of each of a name's addresses over the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    pub client: Client,
    /// Does the connection's I/O, and ends with it.
    pub dispatch: BoxFuture<'static, ()>,
}

#[derive(Clone)]
pub(super) struct Client(client::Channel<Call, Answer>);

impl Client {
    /// tarpc's own deadline does not fire while the peer takes no bytes, so there is a timer around it.
    pub async fn call(&self, call: Call, deadline: Instant) -> Outcome<Answer> {
        let mut context = tarpc::context::current();
        context.deadline = deadline.into_std();
        // A call that tokio made yield before it is queued would be overtaken by the next.
        let call = tokio::task::unconstrained(self.0.call(context, call));
        match tokio::time::timeout_at(deadline, call).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(RpcError::DeadlineExceeded)) | Err(_) => Err(Undelivered::Timeout),
            Ok(Err(_)) => Err(Undelivered::Lost),
        }
    }
}

pub(super) async fn dial(
    address: &str,
    security: &Security,
    hello: Hello,
) -> io::Result<Connection> {
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    let secured = async {
        security
            .connect(connect(address, security).await?, &hello.to)
            .await
    };
    let (stream, _) = tokio::time::timeout_at(deadline, secured).await??;
    let mut config = client::Config::default();
    // The lane's own bound comes first.
    (config.max_in_flight_requests, config.pending_request_buffer) = (usize::MAX, 1024);
    let client::NewClient { client, dispatch } = client::new(config, protocol::transport(stream));
    let (client, mut dispatch) = (Client(client), dispatch.map(drop).boxed());
    let answer = tokio::select! {
        biased;
        answer = client.call(Call { hello: Some(hello), ..Call::empty() }, deadline) => answer,
        () = &mut dispatch => Err(Undelivered::Lost),
    };
    match answer {
        Ok(answer) => check_welcome(answer).map(|()| Connection { client, dispatch }),
        Err(Undelivered::Timeout) => Err(io::ErrorKind::TimedOut.into()),
        Err(_) => Err(io::Error::other(
            "it hung up; it may not trust our certificate, or differ in `security.mesh`",
        )),
    }
}

/// Reads the answer to a hello.
pub(super) fn check_welcome(answer: Answer) -> io::Result<()> {
    answer.failure.map_or(Ok(()), |why| {
        let why: String = why.chars().filter(|c| !c.is_control()).take(200).collect();
        Err(io::Error::other(format!("it refuses us: {why}")))
    })
}

pub(super) async fn connect(address: &str, security: &Security) -> io::Result<TcpStream> {
    let off_loopback = security.credentials()?.is_some()
        || matches!(security, Security::Plain { off_loopback: true });
    let resolved = allowed(tokio::net::lookup_host(address).await?, off_loopback)?;
    let attempts = resolved.into_iter().zip(0..).map(|(address, turn)| {
        Box::pin(async move {
            if turn > 0 {
                tokio::time::sleep(HEAD_START * turn).await;
            }
            TcpStream::connect(address).await
        })
    });
    let (stream, _) = select_ok(attempts).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// The addresses that may be dialled; never none.
fn allowed(
    resolved: impl Iterator<Item = SocketAddr>,
    off_loopback: bool,
) -> io::Result<Vec<SocketAddr>> {
    let allowed: Vec<_> = resolved
        .filter(|address| off_loopback || address.ip().to_canonical().is_loopback())
        .collect();
    match (allowed.is_empty(), off_loopback) {
        (false, _) => Ok(allowed),
        (true, true) => Err(io::Error::other("the name has no address")),
        (true, false) => Err(io::Error::other(
            "it is off loopback, which needs `security.mesh`",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_links_stay_on_loopback_unless_that_is_waived() {
        let [near, far]: [SocketAddr; 2] =
            ["[::1]:1", "192.0.2.1:1"].map(|text| text.parse().unwrap());
        assert_eq!(allowed([far, near].into_iter(), false).unwrap(), [near]);
        assert_eq!(allowed([far].into_iter(), true).unwrap(), [far]);
        assert!(
            allowed([far].into_iter(), false)
                .unwrap_err()
                .to_string()
                .contains("security.mesh")
        );
    }
}
