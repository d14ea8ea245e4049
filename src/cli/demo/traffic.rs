//! Makes up the demo's objects, and keeps some of them moving, through the public API.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::Instant;
use worldtree_topology::Topology;

use super::grid;
use crate::cli::{Client, Failure, Outcome, RequestError};

/// One traveller moves in each tick.
const TICK: Duration = Duration::from_millis(250);
/// A move that takes longer is tried again in the traveller's next turn, through another host.
const PATIENCE: Duration = Duration::from_secs(2);
const PARCELS: usize = 10;
/// How long one of the first writes is repeated.
const INSIST_FOR: Duration = Duration::from_secs(120);

/// Repeats a write that may yet pass. On a busy machine, hosts that were ready can lose their leaders again.
pub(super) async fn insist<F: Future<Output = Result<(), RequestError>>>(
    write: impl Fn() -> F,
) -> Result<(), RequestError> {
    let deadline = Instant::now() + INSIST_FOR;
    loop {
        match write().await {
            Err(error) if error.may_pass() && Instant::now() < deadline => {
                tokio::time::sleep(TICK).await;
            }
            outcome => return outcome,
        }
    }
}

/// Sends a batch, and gives the problem of the first line that failed.
async fn insert_all(client: &Client, lines: &str) -> Result<(), RequestError> {
    let request = client.request(Method::POST, &["batch"]);
    let response = client.try_send(request.body(lines.to_owned())).await?;
    let results = response
        .text()
        .await
        .map_err(|error| client.no_answer(&error))?;
    let refusal = results
        .lines()
        .find_map(|line| serde_json::from_str(line).ok());
    refusal.map(RequestError::Refused).map_or(Ok(()), Err)
}

/// An object that goes round and round its route.
struct Traveller {
    handle: String,
    route: Vec<String>,
    stop: usize,
}

impl Traveller {
    fn place(&self, stop: usize) -> Value {
        let city = &self.route[stop % self.route.len()];
        json!({"domain": city, "address": format!("{}.{city}.example:443", self.handle)})
    }

    async fn advance(&mut self, client: &Client) -> Result<(), RequestError> {
        let (old, new) = (self.place(self.stop), self.place(self.stop + 1));
        let request = client.request(Method::POST, &["objects", &self.handle, "move-completed"]);
        client
            .try_send(
                request
                    .timeout(PATIENCE)
                    .json(&json!({"old": old, "new": new})),
            )
            .await?;
        self.stop += 1;
        Ok(())
    }
}

pub(super) struct Traffic {
    cities: Vec<String>,
    travellers: Vec<Traveller>,
}

impl Traffic {
    pub(super) fn new(topology: &Topology) -> Self {
        let cities: Vec<String> = topology.leaves().map(|leaf| leaf.name.clone()).collect();
        let traveller = |handle: &str, route| Traveller {
            handle: handle.to_owned(),
            route,
            stop: 0,
        };
        let every = |step, first| {
            cities
                .iter()
                .cycle()
                .skip(first)
                .step_by(step)
                .take(8)
                .cloned()
                .collect()
        };
        let mut travellers = vec![
            traveller("laptop", vec!["paris".to_owned(), "rennes".to_owned()]),
            traveller("plane", every(cities.len() / 8 + 1, 0)),
        ];
        travellers
            .extend((1..=PARCELS).map(|n| traveller(&format!("parcel-{n}"), every(1, 3 * n))));
        Self { cities, travellers }
    }

    /// Publishes the grid, and inserts every object.
    pub(super) async fn populate(&self, client: &Client) -> Outcome {
        let both = async {
            grid::populate(client).await?;
            self.insert_objects(client).await
        };
        both.await
            .map_err(|error| Failure::failed(format!("cannot fill the demo's world: {error}")))
    }

    async fn insert_objects(&self, client: &Client) -> Result<(), RequestError> {
        let mirror =
            |city| json!({"domain": city, "address": format!("https://{city}.mirror.example:443")});
        let printer =
            json!({"domain": "london", "address": "ipp://192.0.2.7:631", "properties": "0100"});
        let objects = [("printer", printer)]
            .into_iter()
            .chain(
                self.cities
                    .iter()
                    .skip(2)
                    .step_by(4)
                    .map(|city| ("mirror", mirror(city))),
            )
            .chain(
                self.travellers
                    .iter()
                    .map(|traveller| (&*traveller.handle, traveller.place(0))),
            );
        let mut lines = String::new();
        for (handle, mut line) in objects {
            (line["op"], line["handle"]) = ("insert".into(), handle.into());
            lines.push_str(&format!("{line}\n"));
        }
        insist(|| insert_all(client, &lines)).await
    }

    /// Moves the travellers and changes the grid's load for ever, through whichever host answers.
    pub(super) async fn run(&mut self, clients: &[Client]) {
        futures::join!(self.travel(clients), grid::run(clients));
    }

    async fn travel(&mut self, clients: &[Client]) {
        let mut host = 0;
        for turn in (0..self.travellers.len()).cycle() {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.travellers[turn].advance(&clients[host]).await {
                tracing::debug!(%error, "a generated move failed");
                host = (host + 1) % clients.len();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use actix_web::http::StatusCode;
    use actix_web::{App, HttpRequest, HttpResponse, HttpServer, ResponseError, web};

    use super::*;
    use crate::cli::ClientOptions;
    use crate::http::Problem;

    /// Fills a host that refuses the first three publications and the first batch, and counts the batches.
    async fn populate_against(status: StatusCode) -> (Outcome, usize) {
        let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
        let seen = Arc::clone(&counts);
        let answer = move |request: HttpRequest, _: web::Bytes| {
            let is_batch = request.path().ends_with("batch");
            let earlier = seen[usize::from(is_batch)].fetch_add(1, Ordering::Relaxed);
            let problem = Problem::new(status, "unreachable", "no leader");
            std::future::ready(match (is_batch, earlier) {
                (false, ..3) => problem.error_response(),
                (true, 0) => {
                    HttpResponse::Ok().body(format!("{{\"status\":200}}\n{}\n", json!(problem)))
                }
                _ => HttpResponse::Ok().body("{\"status\":200}\n"),
            })
        };
        let server = HttpServer::new(move || App::new().default_service(web::to(answer.clone())));
        let server = server.disable_signals().bind("127.0.0.1:0").unwrap();
        let options = ClientOptions::for_server(&format!("http://{}", server.addrs()[0]));
        tokio::spawn(server.run());
        #[allow(deprecated, reason = "the other provider needs cmake to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let traffic = Traffic::new(&Topology::parse(super::super::WORLD).unwrap());
        let outcome = traffic.populate(&options.unwrap().connect().unwrap()).await;
        (outcome, counts[1].load(Ordering::Relaxed))
    }

    #[tokio::test]
    async fn the_first_writes_outlast_elections_and_no_other_refusal() {
        let (outcome, batches) = populate_against(StatusCode::SERVICE_UNAVAILABLE).await;
        assert!(outcome.is_ok() && batches == 2);
        let (outcome, batches) = populate_against(StatusCode::BAD_REQUEST).await;
        assert!(outcome.is_err() && batches == 0);
    }
}
