//! Makes up a service with a failing instance, and a site whose origin is that service.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use actix_web::{App, HttpResponse, HttpServer, web};
use anyhow::Context;
use reqwest::Method;
use serde_json::{Value, json};

use super::traffic::insist;
use crate::cli::{Client, Failure, Outcome};

pub(super) const NAME: &str = "shop.localhost";
const SERVICE: &str = "shop";
/// Each instance's leaf, and whether it works.
const INSTANCES: [(&str, bool); 3] = [("london", true), ("tokyo", true), ("paris", false)];

/// The addresses of [`INSTANCES`].
pub(super) struct Shop(Vec<SocketAddr>);

impl Shop {
    /// The instances are small web servers in this process.
    pub(super) fn start() -> anyhow::Result<Self> {
        let start = |(leaf, works): (&'static str, bool)| {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let address = listener.local_addr()?;
            let answer = move || async move {
                match works {
                    true => HttpResponse::Ok().body(format!("The generated shop in {leaf}\n")),
                    false => HttpResponse::InternalServerError().body("The database is gone\n"),
                }
            };
            let server = HttpServer::new(move || App::new().default_service(web::to(answer)));
            actix::spawn(server.workers(1).disable_signals().listen(listener)?.run());
            Ok(address)
        };
        let addresses: std::io::Result<_> = INSTANCES.into_iter().map(start).collect();
        Ok(Self(addresses.context("cannot start the demo's shop")?))
    }

    /// The topology's `outbound`.
    pub(super) fn outbound(&self) -> Value {
        json!({"allow": self.0})
    }

    /// The site's `origin`.
    pub(super) fn origin() -> Value {
        json!({"service": SERVICE})
    }

    pub(super) async fn register(&self, client: &Client) -> Outcome {
        for ((leaf, works), address) in INSTANCES.into_iter().zip(&self.0) {
            let check = json!({"http": format!("http://{address}/health")});
            let tags = [if works { "stable" } else { "canary" }];
            let instance =
                json!({"domain": leaf, "address": address, "check": check, "tags": tags});
            let insert = async || {
                let request = client.request(Method::PUT, &["objects", SERVICE, "addresses"]);
                client.try_send(request.json(&instance)).await.map(drop)
            };
            let failed =
                |error| Failure::failed(format!("cannot register the demo's shop: {error}"));
            insist(insert).await.map_err(failed)?;
        }
        Ok(())
    }
}
