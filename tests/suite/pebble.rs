//! Pebble, the test CA of Let's Encrypt, on loopback. It comes from Debian's package `pebble`.

use std::fs;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::process::{Api, Process, eventually, free_address};
use crate::sites::client;

/// Where the CA looks names up.
pub enum Resolver<'a> {
    /// The DNS server at this address.
    At(&'a str),
    /// One of its own, in which just these names exist, at 127.0.0.1.
    Knowing(&'a [&'a str]),
}

/// Put [`Pebble::topology_line`] into the topology, and then start it with the hosts' addresses.
pub struct Pebble {
    /// The CA is the last.
    processes: Vec<Process>,
    address: String,
    management: String,
    /// That of its own listeners.
    certificate: reqwest::Certificate,
    folder: TempDir,
    /// How many seconds the certificates last that it issues.
    pub lifetime: u64,
}

impl Pebble {
    pub fn stopped() -> Self {
        let folder = TempDir::new().unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let write = |name, text| fs::write(folder.path().join(name), text).unwrap();
        write("ca.crt", made.cert.pem());
        write("ca.key", made.signing_key.serialize_pem());
        Self {
            processes: Vec::new(),
            address: free_address(),
            management: free_address(),
            certificate: reqwest::Certificate::from_der(made.cert.der()).unwrap(),
            folder,
            lifetime: 90 * 86_400,
        }
    }

    /// The `acme` key, with a final line feed.
    pub fn topology_line(&self) -> String {
        let directory = format!("https://{}/dir", self.address);
        let ca = self.folder.path().join("ca.crt");
        let acme =
            json!({"agree": true, "contact": "ops@example.org", "directory": directory, "ca": ca});
        format!("acme: {acme}\n")
    }

    /// It sends HTTP challenges to the port of `http`. Returns the root of what it will issue, as PEM.
    pub async fn start(&mut self, http: &str, resolver: Resolver<'_>) -> String {
        let dns = match resolver {
            Resolver::At(address) => address.to_owned(),
            Resolver::Knowing(names) => self.start_resolver(names).await,
        };
        let port = |address: &str| address.rsplit(':').next().unwrap().parse::<u16>().unwrap();
        let config = json!({"pebble": {
            "listenAddress": self.address,
            "managementListenAddress": self.management,
            "certificate": "ca.crt",
            "privateKey": "ca.key",
            "httpPort": port(http),
            "tlsPort": port(&free_address()),
            "certificateValidityPeriod": self.lifetime,
        }});
        fs::write(self.folder.path().join("config.json"), config.to_string()).unwrap();
        let mut pebble = Command::new("pebble");
        pebble.args(["-config", "config.json", "-dnsserver", &dns]);
        pebble.env("PEBBLE_VA_NOSLEEP", "1");
        (self.processes).push(Process::spawn(pebble.current_dir(&self.folder)));
        let client = client().tls_certs_only([self.certificate.clone()]);
        let (client, url) = (client.build().unwrap(), &self.management);
        eventually("Pebble shows its root", async || {
            let response = client.get(format!("https://{url}/roots/0")).send().await;
            response.ok()?.text().await.ok()
        })
        .await
    }

    async fn start_resolver(&mut self, names: &[&str]) -> String {
        let (dns, management) = (free_address(), free_address());
        let mut server = Command::new("pebble-challtestsrv");
        server.args(["-dns01", &dns, "-management", &management]);
        for unused in [
            "defaultIPv4",
            "defaultIPv6",
            "http01",
            "https01",
            "tlsalpn01",
        ] {
            server.arg(format!("-{unused}="));
        }
        self.processes.push(Process::spawn(&mut server));
        let api = Api::at(&management);
        for name in names {
            let record = json!({"host": name, "addresses": ["127.0.0.1"]});
            let add = || api.call(reqwest::Method::POST, "/add-a", Some(record.clone()));
            eventually("the name is added", async || {
                (add().await.0 == 200).then_some(())
            })
            .await;
        }
        dns
    }

    pub fn stop(&mut self) {
        self.processes.clear();
    }

    /// How often its log has this text.
    pub fn logged(&self, text: &str) -> usize {
        let log = self.processes.last().expect("it runs").stdout();
        log.matches(text).count()
    }
}
