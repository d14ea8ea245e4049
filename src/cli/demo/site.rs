//! Makes up the demo's web sites, and readers and writers whose habits lead its documents to different policies.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};

use super::hosts::host_of;
use super::shop::{self, Shop};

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
    /// The `web` address of each host.
    pub webs: Vec<SocketAddr>,
    pub shop: Shop,
    client: reqwest::Client,
}

impl Site {
    /// Writes the site's files into `folder`.
    pub(super) fn create(folder: &Path, web: SocketAddr) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let site = Self {
            client: client.redirect(reqwest::redirect::Policy::none()).build()?,
            root: folder.join("site"),
            webs: vec![web],
            shop: Shop::start()?,
        };
        let write = || {
            std::fs::create_dir(&site.root)?;
            std::fs::write(site.root.join("index.html"), INDEX)?;
            site.update(0)
        };
        write().context("cannot write the demo's site")?;
        Ok(site)
    }

    /// The topology `world`, with the sites in it. Paris stands in for London.
    pub(super) fn added_to(&self, world: &str) -> String {
        let secondaries: Value = SECONDARIES
            .into_iter()
            .map(|leaf| (leaf, json!({"disk": "50MB", "standby": leaf == "paris"})))
            .collect();
        let site = json!({"primary": PRIMARY, "root": self.root, "cost": {"staleness": 0.2}, "secondaries": secondaries});
        let shop = json!({"primary": PRIMARY, "origin": Shop::origin(), "cache": "off", "secondaries": secondaries});
        let (sites, outbound) = (json!({NAME: site, shop::NAME: shop}), self.shop.outbound());
        format!("{world}\nsites: {sites}\noutbound: {outbound}\n")
    }

    fn web_of(&self, leaf: &str) -> SocketAddr {
        self.webs[host_of(leaf) % self.webs.len()]
    }

    /// The URL of a site's front page at one server.
    pub(super) fn url(&self, site: &str, leaf: &str) -> String {
        format!("http://{leaf}.{site}:{}/", self.web_of(leaf).port())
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

    async fn read(&self, site: &str, leaf: &str, path: &str) -> anyhow::Result<()> {
        let request = self
            .client
            .get(format!("http://{}{path}", self.web_of(leaf)));
        request
            .header("host", format!("{leaf}.{site}"))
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
                2 => self.read(NAME, "sydney", "/camera.bin").await,
                6 => {
                    let leaf = SECONDARIES[tick as usize / 8 % SECONDARIES.len()];
                    let both =
                        tokio::join!(self.read(NAME, leaf, "/"), self.read(shop::NAME, leaf, "/"));
                    both.0.and(both.1)
                }
                _ => self.read(NAME, "tokyo", "/scores.json").await,
            };
            if let Err(error) = step {
                tracing::debug!(%error, "a generated request to the site failed");
            }
        }
    }
}
