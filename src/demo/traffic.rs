//! Makes up the demo's objects, and keeps some of them moving, through the public API.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use worldtree_topology::Topology;

use super::grid;
use crate::cli::{Client, Failure, Outcome, RequestError};

/// One traveller moves in each tick.
const TICK: Duration = Duration::from_millis(250);
/// A move that takes longer is tried again in the traveller's next turn, through another host.
const PATIENCE: Duration = Duration::from_secs(2);
const PARCELS: usize = 10;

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

    /// Publishes the grid, and inserts every object in one batch.
    pub(super) async fn populate(&self, client: &Client) -> Outcome {
        grid::populate(client).await?;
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
        let response = client
            .send(client.request(Method::POST, &["batch"]).body(lines))
            .await?;
        let results = response.text().await.map_err(Failure::failed)?;
        let stored = |line: &str| {
            serde_json::from_str::<Value>(line).is_ok_and(|result| result["status"] == 200)
        };
        match results.lines().find(|line| !stored(line)) {
            Some(refusal) => Err(Failure::failed(format!(
                "cannot insert the demo's objects: {refusal}"
            ))),
            None => Ok(()),
        }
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
