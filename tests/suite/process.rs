//! Runs the real program: single commands, long-lived processes, and clusters on loopback.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tempfile::TempDir;

/// How long a test waits for what should happen at once. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(90);

const PROGRAM: &str = env!("CARGO_BIN_EXE_worldtree");

/// The program, deaf to the settings of whoever runs the tests.
pub fn command(args: &[&str]) -> Command {
    command_of(Path::new(PROGRAM), args)
}

fn command_of(program: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).stdin(Stdio::null()).env("NO_COLOR", "1");
    command
        .env_remove("WORLDTREE_SERVER")
        .env_remove("WORLDTREE_TOKEN");
    command
}

/// Runs the program to its end.
pub fn worldtree(args: &[&str]) -> Finished {
    Finished::of(&mut command(args))
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().expect("the program starts");
        Self {
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Demands exit status 0, and gives standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self.stdout
    }

    /// Demands this exit status, and gives standard error.
    #[track_caller]
    pub fn failure(self, status: i32) -> String {
        assert_eq!(self.status, Some(status), "{self:#?}");
        self.stderr
    }

    /// Demands exit status 0, and parses standard output.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.success()).expect("the output is JSON")
    }
}

/// A loopback address that no other test will take, in this process or another.
///
/// Ports lie below the range that the system gives to outgoing connections, so one stays free while
/// its host restarts. A listener on a twin port, open until the tests end, marks it as taken.
pub fn free_address() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    for _ in 0..10_000 {
        let offset = std::process::id().wrapping_mul(397) % 10_000;
        let port = 10_000 + ((offset + NEXT.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
        if let (Ok(twin), Ok(_)) = (bind(port + 10_000), bind(port)) {
            std::mem::forget(twin);
            return format!("127.0.0.1:{port}");
        }
    }
    panic!("no free port between 10000 and 20000");
}

/// Polls until `probe` gives a value.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Where `.ci/tools` has put the outside clients.
pub fn tools() -> PathBuf {
    std::env::var_os("WORLDTREE_TEST_TOOLS")
        .expect("WORLDTREE_TEST_TOOLS is set")
        .into()
}

/// A running program. Dropping it kills it.
pub struct Process {
    child: Child,
    output: TempDir,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        command.stdout(file("stdout")).stderr(file("stderr"));
        let child = command.spawn().expect("the program starts");
        Self { child, output }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }

    /// Waits until the program has printed `text`, on either stream.
    pub async fn prints(&mut self, text: &str) {
        eventually(&format!("the program prints {text:?}"), async || {
            let running = self.is_running();
            let printed = self.stdout().contains(text) || self.stderr().contains(text);
            assert!(printed || running, "the program ended without {text:?}");
            printed.then_some(())
        })
        .await;
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Sends a signal by name: `TERM`, `INT`, `HUP`, `STOP`, `CONT` or `KILL`.
    pub fn signal(&self, name: &str) {
        assert!(signal(self.pid(), name), "the process is gone");
    }

    /// Waits for the program to end.
    pub async fn finished(&mut self) -> Finished {
        let status = eventually("the program ends", async || self.child.try_wait().unwrap()).await;
        Finished {
            status: status.code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "--- process {}\n{}{}",
                self.pid(),
                self.stdout(),
                self.stderr()
            );
        }
    }
}

/// Signals a process that a test started, and says whether it was there.
pub fn signal(pid: u32, name: &str) -> bool {
    let mut kill = Command::new("sh");
    kill.args(["-c", r#"kill -s "$0" "$1""#, name, &pid.to_string()]);
    kill.stderr(Stdio::null()).status().unwrap().success()
}

/// The HTTP API of one process.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    http: reqwest::Client,
}

impl Api {
    pub fn at(address: &str) -> Self {
        #[allow(deprecated, reason = "the other provider needs cmake to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        Self {
            url: format!("http://{address}"),
            http: builder.read_timeout(PATIENCE).build().unwrap(),
        }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url))
    }

    /// The status and the JSON body (else null) of the answer. Status 0 means that none came.
    pub async fn call(&self, method: Method, path: &str, body: Option<Value>) -> (u16, Value) {
        let mut request = self.request(method, path);
        if let Some(body) = body {
            request = request.json(&body);
        }
        match request.send().await {
            Ok(response) => (
                response.status().as_u16(),
                response.json().await.unwrap_or_default(),
            ),
            Err(error) => (0, error.to_string().into()),
        }
    }

    pub async fn get(&self, path: &str) -> (u16, Value) {
        self.call(Method::GET, path, None).await
    }

    pub async fn metrics(&self) -> String {
        let response = self.request(Method::GET, "/metrics").send().await.unwrap();
        response.text().await.unwrap()
    }

    pub async fn insert(&self, handle: &str, domain: &str, address: &str) -> (u16, Value) {
        let body = serde_json::json!({"domain": domain, "address": address});
        let path = format!("/api/v1/objects/{handle}/addresses");
        self.call(Method::PUT, &path, Some(body)).await
    }

    pub async fn delete(&self, handle: &str, domain: &str, address: &str) -> (u16, Value) {
        let path = format!("/api/v1/objects/{handle}/addresses?domain={domain}&address={address}");
        self.call(Method::DELETE, &path, None).await
    }

    pub async fn lookup(&self, handle: &str, from: &str) -> (u16, Value) {
        self.get(&format!("/api/v1/objects/{handle}?from={from}"))
            .await
    }

    /// A client command aimed at this API.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = command(args);
        command.env("WORLDTREE_SERVER", &self.url);
        command
    }

    /// Runs a client command against this API.
    pub fn run(&self, args: &[&str]) -> Finished {
        Finished::of(&mut self.command(args))
    }
}

/// A topology file in a temporary folder, and the processes that run it.
///
/// In the topology's text, `$alpha.api` and `$alpha.mesh` stand for free addresses of the host
/// `alpha`; a name keeps its address across edits. All hosts share the one file.
pub struct Cluster {
    processes: BTreeMap<String, Process>,
    addresses: BTreeMap<String, String>,
    folder: TempDir,
}

impl Cluster {
    /// Writes the file, and starts nothing yet.
    pub fn new(topology: &str) -> Self {
        let mut cluster = Self {
            processes: BTreeMap::new(),
            addresses: BTreeMap::new(),
            folder: TempDir::new().unwrap(),
        };
        cluster.edit(topology);
        cluster
    }

    /// Writes the file, starts these hosts, and waits until all are ready.
    pub async fn start(topology: &str, hosts: &[&str]) -> Self {
        let mut cluster = Self::new(topology);
        for host in hosts {
            cluster.spawn(host, &[]);
        }
        for host in hosts {
            cluster.ready(host).await;
        }
        cluster
    }

    /// Saves the topology file anew.
    pub fn edit(&mut self, topology: &str) {
        let placeholder = regex::Regex::new(r"\$([a-z0-9]+\.[a-z]+)").unwrap();
        let text = placeholder.replace_all(topology, |found: &regex::Captures| {
            let address = self.addresses.entry(found[1].to_owned());
            address.or_insert_with(free_address).clone()
        });
        let draft = self.folder().join("draft");
        fs::write(&draft, text.as_bytes()).unwrap();
        fs::rename(draft, self.file()).unwrap();
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn file(&self) -> PathBuf {
        self.folder().join("topology.yaml")
    }

    /// What a placeholder such as `alpha.mesh` stands for.
    pub fn address(&self, name: &str) -> &str {
        &self.addresses[name]
    }

    pub fn api(&self, host: &str) -> Api {
        Api::at(self.address(&format!("{host}.api")))
    }

    /// Starts `worldtree run --host HOST` with more arguments, and does not wait.
    pub fn spawn(&mut self, host: &str, args: &[&str]) {
        self.spawn_program(Path::new(PROGRAM), host, args);
    }

    /// As [`Cluster::spawn`], with another build of worldtree.
    pub fn spawn_program(&mut self, program: &Path, host: &str, args: &[&str]) {
        let mut run = command_of(program, &["run", "topology.yaml", "--host", host]);
        let process = Process::spawn(run.args(args).current_dir(self.folder()));
        self.processes.insert(host.to_owned(), process);
    }

    pub async fn ready(&mut self, host: &str) {
        let api = self.api(host);
        eventually(&format!("{host} is ready"), async || {
            assert!(self.process(host).is_running(), "{host} has ended");
            (api.get("/readyz").await.0 == 200).then_some(())
        })
        .await;
    }

    /// Starts a host on the data it left, and waits until it is ready.
    pub async fn restart(&mut self, host: &str) {
        self.spawn(host, &[]);
        self.ready(host).await;
    }

    pub fn process(&mut self, host: &str) -> &mut Process {
        self.processes.get_mut(host).expect("the host was started")
    }

    /// `kill -9`; returns once the process is gone.
    pub fn kill(&mut self, host: &str) {
        self.processes.remove(host).expect("the host was started");
    }

    /// SIGTERM; returns once the process has ended.
    pub async fn stop(&mut self, host: &str) -> Finished {
        self.process(host).signal("TERM");
        self.process(host).finished().await
    }
}
