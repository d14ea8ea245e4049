//! Tries an address's health check once, within `outbound.allow`.

use worldtree_outbound::Dialer;
use worldtree_outbound::header::HeaderMap;
use worldtree_topology::Outbound;

use crate::instance::{Health, Probe, Target};

/// A body this short is read, so that the server does not log a broken connection.
const MAX_DRAINED_BYTES: usize = 16 << 10;

/// The verdict, and a line for people. The line holds nothing of the answer's body, which the
/// owner of the check may have no right to read.
pub(crate) async fn run(dialer: &Dialer, outbound: &Outbound, probe: &Probe) -> (Health, String) {
    let attempt = async {
        match &probe.target {
            Target::Http(url) => {
                let answer = dialer.get(outbound, url, &HeaderMap::new()).await?;
                let status = answer.status();
                let _ = answer.body(MAX_DRAINED_BYTES).await;
                let health = match status {
                    200..=299 => Health::Passing,
                    429 => Health::Warning,
                    _ => Health::Critical,
                };
                Ok((health, format!("status {status}")))
            }
            Target::Tcp { host, port } => dialer
                .connect(outbound, host, *port)
                .await
                .map(|_| (Health::Passing, "connected".to_owned())),
        }
    };
    match tokio::time::timeout(probe.timeout, attempt).await {
        Ok(verdict) => verdict.unwrap_or_else(|error| (Health::Critical, error.to_string())),
        Err(_) => (
            Health::Critical,
            format!("no answer within {:?}", probe.timeout),
        ),
    }
}
