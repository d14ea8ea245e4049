//! Unmodified outside clients and origins, through a secondary. `.ci/run` installs them.

mod differential;

use std::path::Path;
use std::process::Command;

use reqwest::Method;
use tempfile::TempDir;

use super::wire::in_front_of;
use super::{Got, PARIS, Site, topology};
use crate::process::{Finished, Process, eventually, free_address, tools};

fn scripts() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"))
}

fn python(script: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(tools().join("python/bin/python"));
    command
        .arg("-B")
        .arg(scripts().join(script))
        .args(arguments);
    command.env("no_proxy", "*");
    command
}

async fn start_server(command: &mut Command, address: &str) -> Process {
    let mut server = Process::spawn(command);
    eventually("the server listens", async || {
        assert!(server.is_running());
        tokio::net::TcpStream::connect(address).await.ok()
    })
    .await;
    server
}

struct Nginx {
    _process: Process,
    address: String,
    folder: TempDir,
}

impl Nginx {
    /// `server` is the inside of its one `server` block.
    async fn start(server: &str) -> Self {
        let (address, folder) = (free_address(), TempDir::new().unwrap());
        let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let spools = spools
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
            http {{ access_log off; {spools} server {{ listen {address}; {server} }} }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("/usr/sbin/nginx");
        command
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path());
        Self {
            _process: start_server(&mut command, &address).await,
            address,
            folder,
        }
    }
}

/// Runs a script's `serve ADDRESS` as the origin, and its `call ADDRESS` against the secondary.
async fn between_its_own_ends(script: &str) {
    let address = free_address();
    let _origin = start_server(&mut python(script, &["serve", &address]), &address).await;
    let site = Site::start(&in_front_of(&address)).await;
    let mut client = Process::spawn(&mut python(
        script,
        &["call", site.cluster.address("b.web")],
    ));
    assert_eq!(client.finished().await.success(), "ok\n");
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn grpcio_makes_every_kind_of_call() {
    between_its_own_ends("grpc_echo.py").await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn websockets_talks_pings_and_closes() {
    between_its_own_ends("websocket_echo.py").await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn djangos_admin_logs_in_under_gunicorn_on_an_alias_and_on_any_port() {
    let (address, folder) = (free_address(), TempDir::new().unwrap());
    let mut gunicorn = python("django_admin.py", &["serve", &address]);
    let mut origin = start_server(gunicorn.current_dir(&folder), &address).await;
    let site = Site::start(&in_front_of(&address)).await;
    for host in ["www.test", "alias.test", "www.test:7480"] {
        let mut browser = python(
            "django_admin.py",
            &["call", site.cluster.address("b.web"), host],
        );
        assert_eq!(Finished::of(&mut browser).success(), "ok\n", "{host}");
    }
    origin.signal("INT");
    origin.finished().await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_as_the_origin_redirects_to_a_folder_without_its_own_port() {
    let nginx = Nginx::start("root .;").await;
    std::fs::create_dir(nginx.folder.path().join("docs")).unwrap();
    let site = Site::start(&in_front_of(&nginx.address)).await;
    let got = Got::of(site.request(Method::GET, "paris", "/docs?a=1")).await;
    assert_eq!((got.status, got.field("location")), (301, "/docs/?a=1"));
}

#[tokio::test]
#[ignore = "needs java and nginx"]
async fn javas_http_client_loses_no_put_on_web_or_on_api() {
    let nginx = Nginx::start("return 200;").await;
    let site = Site::new(&topology(&format!(
        "origin: 'http://{}', {PARIS}",
        nginx.address
    )));
    let site = site.run().await;
    let [web, api] = ["b.web", "b.api"].map(|name| site.cluster.address(name));
    let mut java = Command::new("java");
    java.arg(scripts().join("Puts.java"))
        .arg(format!("http://{web}/"))
        .arg(format!("http://{api}/api/v1/objects/a/addresses"));
    assert_eq!(Finished::of(&mut java).success(), "ok\n");
}
