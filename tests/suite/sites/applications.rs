//! A site whose application has an instance in two of three leaves, while instances and hosts come and go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::join_all;
use reqwest::Method;

use super::origin::{Exchange, Origin};
use super::{Got, SITE, Site};
use crate::process::{eventually, free_address};

const HOSTS: [&str; 3] = ["a", "b", "c"];

struct Application {
    site: Site,
    addresses: [String; 2],
}

async fn instance(address: &str, name: &'static str) -> Origin {
    let answer = async move |exchange: Exchange| exchange.answer("200 OK", name).await;
    Origin::at(address.to_owned(), answer).await
}

impl Application {
    async fn start() -> (Self, [Origin; 2]) {
        let addresses = [free_address(), free_address()];
        let mut site = Site::new(&format!(
            "version: 1
hosts:
  a: {{api: $a.api, mesh: $a.mesh, web: $a.web}}
  b: {{api: $b.api, mesh: $b.mesh, web: $b.web}}
  c: {{api: $c.api, mesh: $c.mesh, web: $c.web}}
tree:
  world:
    hosts: [a, b, c]
    children: {{london: {{hosts: a, at: [51, 0]}}, paris: {{hosts: b, at: [49, 2]}}, rome: {{hosts: c, at: [42, 12]}}}}
outbound: {{allow: {addresses:?}}}
sites:
  {SITE}:
    primary: london
    root: site
    secondaries: {{paris: {{standby: true}}, rome: {{}}}}
    rules: [{{path: '/api/*', origin: {{service: api}}}}]"
        ));
        HOSTS.iter().for_each(|host| site.cluster.spawn(host, &[]));
        for host in HOSTS {
            site.cluster.ready(host).await;
        }
        let instances = [
            instance(&addresses[0], "london").await,
            instance(&addresses[1], "paris").await,
        ];
        let application = Self { site, addresses };
        application.register(0).await;
        application.register(1).await;
        for (host, nearest) in [("a", "london"), ("b", "paris"), ("c", "paris")] {
            application
                .until(host, Method::POST, "/api/order", nearest)
                .await;
        }
        (application, instances)
    }

    async fn register(&self, number: usize) {
        let (api, leaf) = (self.site.cluster.api("c"), super::LEAVES[number]);
        let insert = async || {
            (api.insert("api", leaf, &self.addresses[number]).await.0 == 200).then_some(())
        };
        eventually("the instance is registered", insert).await;
    }

    async fn send(&self, host: &str, method: Method, path: &str) -> Got {
        let web = self.site.cluster.address(&format!("{host}.web"));
        let request = self
            .site
            .http
            .request(method, format!("http://{web}{path}"));
        Got::of(request.header("host", SITE)).await
    }

    async fn until(&self, host: &str, method: Method, path: &str, body: &str) {
        eventually(&format!("{host} gives {body:?} for {path}"), async || {
            let got = self.send(host, method.clone(), path).await;
            (got.status == 200 && got.body == body).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn no_request_fails_while_two_instances_are_restarted_in_turn() {
    let (application, instances) = Application::start().await;
    let (application, is_over) = (&application, &Arc::new(AtomicBool::new(false)));
    let load = async |(host, method): (&str, Method)| {
        while !is_over.load(Ordering::SeqCst) {
            let got = application.send(host, method.clone(), "/api/order").await;
            assert_eq!(got.status, 200, "{method} at {host}: {:?}", got.body);
        }
    };
    let clients = HOSTS
        .into_iter()
        .flat_map(|host| [(host, Method::GET), (host, Method::POST)]);
    let restarts = async {
        let mut restarted = Vec::new();
        for (number, old) in instances.into_iter().enumerate() {
            let (address, leaf) = (&application.addresses[number], super::LEAVES[number]);
            // It stays registered, and is passed over because it refuses.
            old.stop().await;
            for host in HOSTS {
                application
                    .until(host, Method::POST, "/api/order", super::LEAVES[1 - number])
                    .await;
            }
            restarted.push(instance(address, leaf).await);
            application
                .until(HOSTS[number], Method::POST, "/api/order", leaf)
                .await;
        }
        is_over.store(true, Ordering::SeqCst);
        restarted
    };
    tokio::join!(join_all(clients.map(load)), restarts);
}

#[tokio::test]
async fn the_other_hosts_serve_all_whichever_host_is_killed() {
    let (mut application, _instances) = Application::start().await;
    for dead in HOSTS {
        let (api, file) = (
            application.site.cluster.api("a"),
            format!("/unasked-{dead}"),
        );
        let put = || api.request(Method::PUT, &format!("/api/v1/sites/{SITE}/files{file}"));
        let is_put = async || (Got::of(put().body(dead)).await.status == 204).then_some(());
        eventually("a standby has the file", is_put).await;
        application.site.cluster.kill(dead);
        let killed = std::time::Instant::now();
        for host in HOSTS.into_iter().filter(|host| *host != dead) {
            application.until(host, Method::GET, &file, dead).await;
            let nearest = if host == "a" { "london" } else { "paris" };
            application
                .until(host, Method::POST, "/api/order", nearest)
                .await;
        }
        println!(
            "without {dead}, all was served after {:?}",
            killed.elapsed()
        );
        application.site.cluster.restart(dead).await;
    }
}
