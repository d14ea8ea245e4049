//! Every version opens what earlier ones stored: the archives in `tests/formats`.
//!
//! An archive holds the data directories of three hosts, a snapshot of them, their topology, and a
//! tokens file with its secrets. No item in it ends with the passing of time.

mod read;
mod upgrade;
mod write;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use reqwest::Method;
use serde_json::Value;

use crate::process::{Api, Cluster, Finished, eventually};

const HOSTS: [&str; 3] = ["alpha", "beta", "gamma"];
const SITE: &str = "www.test";
const FOLDER_SITE: &str = "files.test";
const CA: &str = "https://127.0.0.1:1/";

/// The origin's address is part of what a primary stores, so it stays as it was when written.
fn topology(origin: &str) -> String {
    format!(
        "version: 1
hosts:
  alpha: {{api: $alpha.api, mesh: $alpha.mesh, web: $alpha.web}}
  beta: {{api: $beta.api, mesh: $beta.mesh, web: $beta.web}}
  gamma: {{api: $gamma.api, mesh: $gamma.mesh}}
tree:
  world:
    hosts: [beta, gamma]
    children:
      london: {{hosts: [alpha, beta, gamma], copies: 3}}
      paris: {{hosts: [beta], partitions: 2}}
sites:
  {SITE}:
    primary: london
    origin: http://{origin}
    policy: invalidate
    max_stale: 36500d
    secondaries: {{paris: {{disk: 1MB}}}}
security: {{tokens: ./tokens.yaml}}
"
    )
}

/// What the archives from 3 on have besides: a folder site with a standby and a certificate.
/// Its CA is never contacted, since the file with the roots is missing.
fn with_folder_site(topology: &str) -> String {
    let site = format!(
        "  {FOLDER_SITE}: {{primary: london, root: site, tls: auto, secondaries: {{paris: {{standby: true}}}}}}\n"
    );
    let text = topology.replace(
        "security:",
        &format!("{site}acme: {{agree: true, directory: '{CA}', ca: missing.pem}}\nsecurity:"),
    );
    ["alpha", "beta"].iter().fold(text, |text, host| {
        text.replace(
            &format!("web: ${host}.web"),
            &format!("web: {{listen: ${host}.web, https: ${host}.https}}"),
        )
    })
}

fn archives() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats")
}

fn tar(cluster: &Cluster, action: &str, archive: &Path, members: &[&str]) {
    let mut tar = Command::new("tar");
    tar.arg(action).arg(archive).args(members);
    Finished::of(tar.current_dir(cluster.folder())).success();
}

/// The API as one identity sees it.
struct Caller {
    api: Api,
    secret: String,
}

impl Caller {
    fn new(cluster: &Cluster, identity: &str) -> Self {
        let secret = fs::read_to_string(cluster.folder().join("secrets").join(identity)).unwrap();
        Self {
            api: cluster.api("beta"),
            secret: secret.trim().to_owned(),
        }
    }

    /// Sends `METHOD PATH` until the outcome is known, and demands this status.
    async fn expect(&self, status: u16, line: &str, body: impl ToString) -> String {
        let (method, path) = line.split_once(' ').unwrap();
        let method: Method = method.parse().unwrap();
        let response = eventually(line, async || {
            let request = self.api.request(method.clone(), path);
            let sent = request.bearer_auth(&self.secret).body(body.to_string());
            sent.send().await.ok().filter(|got| got.status() != 503)
        })
        .await;
        let (got, text) = (response.status(), response.text().await.unwrap());
        assert_eq!(got, status, "{line}: {text}");
        text
    }

    async fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.expect(200, &format!("GET {path}"), "").await).unwrap()
    }

    /// Runs a command until it works.
    async fn run(&self, args: &[&str]) {
        eventually(&format!("{args:?} works"), async || {
            let mut command = self.api.command(args);
            let finished = Finished::of(command.env("WORLDTREE_TOKEN", &self.secret));
            assert_ne!(finished.status, Some(2), "{finished:?}");
            (finished.status == Some(0)).then_some(())
        })
        .await;
    }

    async fn snapshot(&self, verb: &str, cluster: &Cluster) {
        let file = cluster.folder().join("snapshot").display().to_string();
        self.run(&["snapshot", verb, &file]).await;
    }
}

/// The status and body of a document, at london's primary or at paris's secondary.
async fn document(cluster: &Cluster, leaf: &str, path: &str, control: &str) -> (u16, String) {
    let host = if leaf == "london" { "alpha" } else { "beta" };
    let request = Api::at(cluster.address(&format!("{host}.web")))
        .request(Method::GET, path)
        .header("host", format!("{leaf}.{SITE}"))
        .header("accept-language", "fr")
        .header("cache-control", control);
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn every_kept_archive_is_read() {
    let kept: Vec<_> = fs::read_dir(archives()).unwrap().collect();
    assert!(!kept.is_empty());
    for archive in kept {
        read::everything(&archive.unwrap().path()).await;
    }
}

/// With `WORLDTREE_KEEP_FORMAT=NAME`, the archive joins the kept ones.
#[tokio::test]
async fn what_this_version_writes_is_read() {
    let archive = tempfile::NamedTempFile::new().unwrap();
    write::everything(archive.path()).await;
    read::everything(archive.path()).await;
    if let Ok(name) = std::env::var("WORLDTREE_KEEP_FORMAT") {
        let kept = fs::File::create_new(archives().join(format!("{name}.tar.gz")));
        let mut kept = kept.expect("a kept archive is never replaced");
        std::io::copy(&mut fs::File::open(archive.path()).unwrap(), &mut kept).unwrap();
    }
}
