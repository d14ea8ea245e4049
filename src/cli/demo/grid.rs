//! Makes up a small computing grid for the registry, and keeps its load changing.

use std::time::Duration;

use reqwest::Method;

use super::traffic::insist;
use crate::cli::{Client, RequestError};

/// One execution service reports in each tick.
const TICK: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);

/// A city, the owner of its services, the processors of its executor and its terabytes of storage.
const SITES: [(&str, &str, u32, u32); 6] = [
    ("paris", "physics", 64, 400),
    ("london", "biology", 32, 0),
    ("chicago", "physics", 256, 900),
    ("sao-paulo", "climate", 16, 50),
    ("tokyo", "climate", 128, 0),
    ("sydney", "biology", 48, 120),
];

fn service(city: &str, owner: &str, kind: &str, size: &str, operation: &str) -> String {
    let link = format!("http://{kind}.{city}.example/service");
    format!(
        r#"<tuple link="{link}" type="service" TS3="infinity"><content><service kind="{kind}" {size}><operation name="{operation}" url="{link}/{operation}"/></service></content><metadata><owner name="{owner}"/></metadata></tuple>"#
    )
}

/// A slow wave with a ripple, out of step with the other sites'.
fn load(site: usize, tick: u32) -> String {
    let (city, phase) = (SITES[site].0, f64::from(tick) / 9.0 + 1.7 * site as f64);
    let cpu = 0.5 + 0.35 * phase.sin() + 0.1 * (3.1 * phase).cos();
    format!(
        r#"<tuple link="http://executor.{city}.example/load" type="load" TS2="+15s" TS3="+1m"><content><load site="{city}" cpu="{cpu:.2}"/></content></tuple>"#
    )
}

async fn publish(client: &Client, city: &str, tuples: &str) -> Result<(), RequestError> {
    let request = client
        .request(Method::POST, &["registry", "publish"])
        .query(&[("domain", city)]);
    client
        .try_send(
            request
                .timeout(PATIENCE)
                .body(format!("<tupleset>{tuples}</tupleset>")),
        )
        .await
        .map(drop)
}

pub(super) async fn populate(client: &Client) -> Result<(), RequestError> {
    for (site, (city, owner, cpus, terabytes)) in SITES.into_iter().enumerate() {
        let mut tuples = service(
            city,
            owner,
            "executor",
            &format!(r#"cpus="{cpus}""#),
            "submitJob",
        ) + &load(site, 0);
        if terabytes > 0 {
            tuples += &service(
                city,
                owner,
                "storage",
                &format!(r#"terabytes="{terabytes}""#),
                "getFile",
            );
        }
        insist(|| publish(client, city, &tuples)).await?;
    }
    Ok(())
}

/// Reports loads for ever, through whichever host answers.
pub(super) async fn run(clients: &[Client]) {
    let mut host = 0;
    for (tick, site) in (0..u32::MAX).zip((0..SITES.len()).cycle()) {
        tokio::time::sleep(TICK).await;
        if let Err(error) = publish(&clients[host], SITES[site].0, &load(site, tick)).await {
            tracing::debug!(%error, "a generated load was not published");
            host = (host + 1) % clients.len();
        }
    }
}
