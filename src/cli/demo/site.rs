//! Makes up the demo's web site, and readers and writers whose habits lead its documents to different policies.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};

pub(super) const NAME: &str = "demo.localhost";
const PRIMARY: &str = "london";
const SECONDARIES: [&str; 3] = ["paris", "tokyo", "sydney"];
const TICK: Duration = Duration::from_millis(250);

const INDEX: &str = r#"<!doctype html>
<meta charset="utf-8">
<title>worldtree demo</title>
<h1>A generated site</h1>
<p>Put paris, tokyo, sydney or london before the host name to pick a server.
<ul>
  <li>This page never changes, so every server may keep it for good.
  <li><a href="/scores.json">scores.json</a> is small, changes often and is read in Tokyo all the time, so it is sent ahead.
  <li><a href="/camera.bin">camera.bin</a> is large and changes more often than it is read, so a copy is used for a while.
</ul>
"#;

pub(super) struct Site {
    root: PathBuf,
    pub web: SocketAddr,
    client: reqwest::Client,
}

impl Site {
    /// Writes the site's files into `folder`.
    pub(super) fn create(folder: &Path, web: SocketAddr) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let site = Self {
            client: client.redirect(reqwest::redirect::Policy::none()).build()?,
            root: folder.join("site"),
            web,
        };
        let write = || {
            std::fs::create_dir(&site.root)?;
            std::fs::write(site.root.join("index.html"), INDEX)?;
            site.update(0)
        };
        write().context("cannot write the demo's site")?;
        Ok(site)
    }

    /// The topology `world`, with the site in it.
    pub(super) fn added_to(&self, world: &str) -> String {
        let secondaries: Value = SECONDARIES
            .into_iter()
            .map(|leaf| (leaf, json!({"disk": "50MB"})))
            .collect();
        let site = json!({"primary": PRIMARY, "root": self.root, "cost": {"staleness": 0.2}, "secondaries": secondaries});
        format!("{world}\nsites: {}\n", json!({NAME: site}))
    }

    /// The URL of a document at one server.
    pub(super) fn url(&self, leaf: &str, path: &str) -> String {
        format!("http://{leaf}.{NAME}:{}{path}", self.web.port())
    }

    fn update(&self, round: u64) -> std::io::Result<()> {
        let scores = format!(
            "{}\n",
            json!({"home": round / 3, "away": round / 5, "round": round})
        );
        for (name, content) in [
            ("scores.json", scores.into_bytes()),
            ("camera.bin", vec![round as u8; 500_000]),
        ] {
            // Not `replace_file`, which waits for the disk: the actors share this thread.
            let draft = self.root.join(".draft");
            std::fs::write(&draft, content)?;
            std::fs::rename(draft, self.root.join(name))?;
        }
        Ok(())
    }

    async fn read(&self, leaf: &str, path: &str) -> anyhow::Result<()> {
        let request = self.client.get(format!("http://{}{path}", self.web));
        request
            .header("host", format!("{leaf}.{NAME}"))
            .timeout(8 * TICK)
            .send()
            .await?
            .bytes()
            .await?;
        Ok(())
    }

    /// Reads and changes the documents for ever.
    pub(super) async fn run(&self) {
        for tick in 1.. {
            tokio::time::sleep(TICK).await;
            let step = match tick % 8 {
                0 | 4 => self.update(tick / 4).map_err(Into::into),
                2 => self.read("sydney", "/camera.bin").await,
                6 => {
                    self.read(SECONDARIES[tick as usize / 8 % SECONDARIES.len()], "/")
                        .await
                }
                _ => self.read("tokyo", "/scores.json").await,
            };
            if let Err(error) = step {
                tracing::debug!(%error, "a generated request to the site failed");
            }
        }
    }
}
