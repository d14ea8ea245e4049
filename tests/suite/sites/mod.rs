//! Sites, through real processes: `a` has the primary in london, and `b` a secondary in paris.

mod applications;
mod clients;
mod commands;
#[cfg(target_os = "linux")]
mod disks;
mod edits;
mod folder;
mod freshness;
mod garbled;
mod hard_cases;
mod large;
mod limits;
mod logs;
mod operating;
pub mod origin;
mod peers;
mod personal;
mod protocols;
mod proxying;
mod snapshots;
mod wire;

use std::path::PathBuf;

use bytes::Bytes;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};

use crate::process::{Cluster, eventually};

const SITE: &str = "www.test";

fn topology(site: &str) -> String {
    format!(
        "version: 1
hosts:
  a: {{api: $a.api, mesh: $a.mesh, web: $a.web}}
  b: {{api: $b.api, mesh: $b.mesh, web: $b.web}}
tree:
  world:
    children:
      london: {{hosts: [a]}}
      paris: {{hosts: [b]}}
      rome: {{hosts: [b]}}
sites:
  {SITE}: {{primary: london, {site}}}
"
    )
}

const PARIS: &str = "secondaries: {paris: {disk: 100MB}}";
const LEAVES: [&str; 2] = ["london", "paris"];

struct Site {
    cluster: Cluster,
    http: reqwest::Client,
}

struct Got {
    status: u16,
    fields: HeaderMap,
    body: Bytes,
}

impl Got {
    async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        Self {
            status: response.status().as_u16(),
            fields: response.headers().clone(),
            body: response.bytes().await.unwrap(),
        }
    }

    fn field(&self, name: &str) -> &str {
        self.fields
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// Why it was not stored, by `Cache-Status`.
    fn detail(&self) -> &str {
        let status = self.field("cache-status").split_once("detail=");
        status.map_or("", |(_, detail)| detail)
    }

    fn is_hit(&self) -> bool {
        self.field("cache-status") == "worldtree; hit"
    }
}

pub fn client() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
}

impl Site {
    fn new(topology: &str) -> Self {
        let site = Self {
            cluster: Cluster::new(topology),
            http: client().build().unwrap(),
        };
        std::fs::create_dir(site.path("")).unwrap();
        site
    }

    /// The secondary's host also speaks TLS, at `b.tls`, once [`Self::certify`] has made a certificate.
    fn with_tls(site: &str) -> Self {
        let text = topology(&format!("tls: {{cert: site.crt, key: site.key}}, {site}"));
        Self::new(&text.replace("web: $b.web", "web: {listen: [$b.web], https: [$b.tls]}"))
    }

    /// Gives the site a new certificate.
    fn certify(&self) -> rustls::pki_types::CertificateDer<'static> {
        let pair = rcgen::generate_simple_self_signed([SITE.to_owned()]).unwrap();
        let write = |name, text| std::fs::write(self.cluster.folder().join(name), text).unwrap();
        write("site.crt", pair.cert.pem());
        write("site.key", pair.signing_key.serialize_pem());
        pair.cert.der().clone()
    }

    async fn start(site: &str) -> Self {
        Self::new(&topology(site)).run().await
    }

    async fn run(mut self) -> Self {
        for host in ["a", "b"] {
            self.cluster.spawn(host, &[]);
        }
        for host in ["a", "b"] {
            self.cluster.ready(host).await;
        }
        self.until_in_touch().await;
        self
    }

    async fn until_in_touch(&self) {
        eventually("the secondaries are in touch", async || {
            let (_, status) = self.cluster.api("b").get("/api/v1/status").await;
            status["sites"]
                .as_array()?
                .iter()
                .all(|server| server["in_touch"] == true)
                .then_some(())
        })
        .await;
    }

    /// Saves another entry for the site, and waits until both hosts run it.
    async fn edit(&mut self, site: &str) {
        let revision = async |cluster: &Cluster, host| {
            cluster.api(host).get("/api/v1/status").await.1["revision"].clone()
        };
        let before = revision(&self.cluster, "a").await;
        self.cluster.edit(&topology(site));
        for host in ["a", "b"] {
            eventually("the edit is in force", async || {
                (revision(&self.cluster, host).await != before).then_some(())
            })
            .await;
            self.cluster.ready(host).await;
        }
        self.until_in_touch().await;
    }

    /// The problems that a host lists, as one text.
    async fn problems(&self, host: &str) -> String {
        self.cluster.api(host).get("/api/v1/status").await.1["problems"].to_string()
    }

    async fn until_problem(&self, host: &str, text: &str, is_listed: bool) {
        eventually(&format!("{host} lists {text:?}: {is_listed}"), async || {
            (self.problems(host).await.contains(text) == is_listed).then_some(())
        })
        .await;
    }

    async fn put(&self, path: &str, body: impl Into<reqwest::Body>) {
        let route = format!("/api/v1/sites/{SITE}/files{path}");
        let request = self.cluster.api("a").request(Method::PUT, &route);
        assert_eq!(Got::of(request.body(body)).await.status, 204);
    }

    /// A file of the folder `site`.
    fn path(&self, name: &str) -> PathBuf {
        self.cluster.folder().join("site").join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    fn request(&self, method: Method, leaf: &str, path: &str) -> RequestBuilder {
        let web = self
            .cluster
            .address(if leaf == "london" { "a.web" } else { "b.web" });
        self.http
            .request(method, format!("http://{web}{path}"))
            .header("host", format!("{leaf}.{SITE}"))
    }

    async fn get(&self, leaf: &str, path: &str) -> Got {
        self.get_with(leaf, path, &[]).await
    }

    async fn get_with(&self, leaf: &str, path: &str, fields: &[(&str, &str)]) -> Got {
        Got::of(fields.iter().fold(
            self.request(Method::GET, leaf, path),
            |request, (name, value)| request.header(*name, *value),
        ))
        .await
    }

    /// Asks until the answer is a hit with this body.
    async fn until_hit(&self, leaf: &str, path: &str, body: &str) {
        eventually(&format!("{leaf} has {body:?} for {path}"), async || {
            let got = self.get(leaf, path).await;
            (got.is_hit() && got.body == body).then_some(())
        })
        .await;
    }
}
