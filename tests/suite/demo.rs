//! `worldtree demo`, as one process and as three.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::process::{Api, Finished, Process, command, eventually, free_address, signal};
use crate::server::{Watch, addresses};

/// Unoptimised, three hosts need some 20 s of CPU time to start. Two such demos at once can starve each other's elections.
static THREE_HOSTS: Mutex<()> = Mutex::const_new(());

struct Demo {
    process: Process,
    api: Api,
    /// Stands in for the system's temporary folder.
    temporary: TempDir,
}

impl Demo {
    async fn start(flags: &[&str]) -> Self {
        let mut demo = Self::spawn(flags);
        demo.process.prints("Ctrl-C stops the demo").await;
        demo
    }

    fn spawn(flags: &[&str]) -> Self {
        let (address, temporary) = (free_address(), TempDir::new().unwrap());
        let mut demo = command(&["demo", "--api", &address]);
        let process = Process::spawn(demo.args(flags).env("TMPDIR", temporary.path()));
        Self {
            process,
            api: Api::at(&address),
            temporary,
        }
    }

    fn folders(&self) -> usize {
        self.temporary.path().read_dir().unwrap().count()
    }

    /// The suggested commands: the lines that follow a comment.
    fn suggestions(&self) -> Vec<String> {
        let guide = self.process.stdout();
        let blocks = guide.split("\n\n").filter(|block| block.starts_with("  #"));
        blocks
            .flat_map(|block| block.lines().skip(1))
            .map(|line| line.trim().to_owned())
            .collect()
    }

    /// The API address of each host, once all three listen.
    async fn members(&self) -> Vec<String> {
        eventually("three hosts listen", async || {
            let (_, status) = self.api.get("/api/v1/status").await;
            let hosts = status["hosts"].as_array()?.iter();
            let apis = hosts
                .filter_map(|host| host["api"].as_str())
                .filter(|api| TcpStream::connect(api).is_ok());
            Some(apis.map(str::to_owned).collect::<Vec<_>>()).filter(|apis| apis.len() == 3)
        })
        .await
    }

    async fn plane_moves(&self) {
        let mut watch = Watch::open(&self.api, "plane", "").await;
        let mut places = std::collections::BTreeSet::new();
        while places.len() < 2 {
            let event = watch.next().await.unwrap();
            places.extend(event["addresses"][0]["domain"].as_str().map(str::to_owned));
        }
    }
}

/// An election may make it wait, but the printer must never be called absent.
async fn finds_the_printer(api: &Api) {
    eventually("the printer is found", async || {
        let (status, answer) = api.lookup("printer", "tokyo").await;
        assert!(status == 200 || status == 503, "{answer}");
        (status == 200).then_some(())
    })
    .await;
}

fn shell(line: &str) -> Command {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &format!("exec {line}")])
        .env("no_proxy", "*")
        .env_remove("WORLDTREE_TOKEN");
    shell
}

#[tokio::test]
async fn what_the_demo_suggests_works_when_pasted() {
    let mut demo = Demo::start(&[]).await;
    assert!(demo.process.stdout().contains("generated"));
    assert_eq!(demo.suggestions().len(), 13);
    for line in demo.suggestions() {
        if line.contains("--watch") {
            let sign = if line.contains(" query ") {
                "cpu="
            } else {
                ".example:443"
            };
            Process::spawn(&mut shell(&line)).prints(sign).await;
        } else {
            assert!(
                !Finished::of(&mut shell(&line)).success().is_empty(),
                "{line}"
            );
        }
    }
    assert_eq!(
        addresses(&demo.api.get("/api/v1/objects/mirror?limit=3").await.1).len(),
        3
    );
    demo.plane_moves().await;

    assert_eq!(demo.folders(), 1);
    demo.process.signal("INT");
    demo.process.finished().await.success();
    assert_eq!(demo.folders(), 0);
}

#[tokio::test]
async fn the_sites_documents_settle_on_different_policies() {
    let demo = Demo::start(&[]).await;
    eventually("three documents have three policies", async || {
        let mut policies = std::collections::BTreeSet::new();
        for path in ["/", "/scores.json", "/camera.bin"] {
            let route = format!("/api/v1/sites/demo.localhost/documents?path={path}");
            policies.insert(demo.api.get(&route).await.1["policy"].as_str()?.to_owned());
        }
        (policies.len() == 3).then_some(())
    })
    .await;
}

#[test]
fn a_taken_port_names_the_flag() {
    let (address, temporary) = (free_address(), TempDir::new().unwrap());
    let _taken = TcpListener::bind(&address).unwrap();
    for hosts in ["1", "3"] {
        let mut demo = command(&["demo", "--api", &address, "--hosts", hosts]);
        let error = Finished::of(demo.env("TMPDIR", temporary.path())).failure(1);
        assert!(
            error.contains(&address) && error.contains("--api"),
            "{error}"
        );
    }
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn three_hosts_carry_on_when_one_is_killed_as_suggested() {
    let _alone = THREE_HOSTS.lock().await;
    let mut demo = Demo::start(&["--hosts", "3"]).await;
    let members = demo.members().await;
    for member in &members {
        finds_the_printer(&Api::at(member)).await;
    }
    let suggestions = demo.suggestions();
    let victim = suggestions
        .iter()
        .find_map(|line| line.strip_prefix("kill -9 "))
        .unwrap();
    assert!(signal(victim.parse().unwrap(), "KILL"));
    eventually("gamma is seen to be down", async || {
        (demo.api.get("/api/v1/status").await.1["hosts"][2]["up"] == false).then_some(())
    })
    .await;
    demo.plane_moves().await;
    finds_the_printer(&demo.api).await;

    demo.process.signal("TERM");
    demo.process.finished().await.success();
    assert!(
        members
            .iter()
            .all(|member| TcpStream::connect(member).is_err())
    );
    assert_eq!(demo.folders(), 0);
}

#[tokio::test]
async fn both_sites_stay_up_whichever_host_is_killed() {
    let _alone = THREE_HOSTS.lock().await;
    let demo = Demo::start(&["--hosts", "3"]).await;
    let (members, printed) = (demo.members().await, demo.process.stdout());
    let pids = printed
        .lines()
        .filter_map(|line| line.split_once("  process ")?.1.parse().ok());
    let (_, text) =
        crate::limits::send(&demo.api, ("GET /api/v1/topology".into(), String::new())).await;
    let topology: serde_json::Value = serde_json::from_str(&text).unwrap();
    let webs = ["alpha", "beta", "gamma"]
        .map(|host| Api::at(topology["hosts"][host]["web"].as_str().unwrap()));
    assert_eq!((members.len(), pids.clone().count()), (3, 3));
    // The demo would take half a minute to start a killed host again, and to the others a frozen one is as dead.
    for (victim, pid) in pids.enumerate() {
        assert!(signal(pid, if victim == 2 { "KILL" } else { "STOP" }));
        for web in (0..3)
            .filter(|host| *host != victim)
            .map(|host| &webs[host])
        {
            for (site, path) in [("demo.localhost", "/scores.json"), ("shop.localhost", "/")] {
                eventually(
                    &format!("{site} is fresh without host {victim}"),
                    async || {
                        let request = web.request(reqwest::Method::GET, path).header("host", site);
                        let request = request.header("cache-control", "no-cache");
                        let response = request
                            .timeout(std::time::Duration::from_secs(5))
                            .send()
                            .await
                            .ok()?;
                        let is_stale = response
                            .headers()
                            .get("cache-status")?
                            .to_str()
                            .ok()?
                            .contains("ttl=-");
                        (response.status() == 200 && !is_stale).then_some(())
                    },
                )
                .await;
            }
        }
        signal(pid, "CONT");
    }
}

#[tokio::test]
async fn the_hosts_end_with_a_demo_that_is_killed() {
    let demo = Demo::spawn(&["--hosts", "3"]);
    let members = demo.members().await;
    demo.process.signal("KILL");
    let all_gone = || {
        members
            .iter()
            .all(|member| TcpStream::connect(member).is_err())
    };
    eventually("the hosts have ended", async || all_gone().then_some(())).await;
}
