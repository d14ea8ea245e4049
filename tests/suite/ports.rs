//! Port 0 gives a port that works, also where few are free.

use std::process::Command;

use tempfile::TempDir;

use crate::process::Process;

/// Leaves the system 64 ports to pick from, of which a third are taken for UDP and a third for TCP.
const CROWD: &str = r#"
import os, socket, subprocess, sys
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
with open("/proc/sys/net/ipv4/ip_local_port_range", "w") as ports:
    ports.write("40000 40063")
for first, kind in (40000, socket.SOCK_DGRAM), (40001, socket.SOCK_STREAM):
    for port in range(first, 40064, 3):
        taken = socket.socket(type=kind)
        taken.bind(("127.0.0.1", port))
        os.set_inheritable(taken.detach(), True)
os.execv(sys.argv[1], sys.argv[1:])
"#;

const TOPOLOGY: &str = "
version: 1
hosts: {a: {api: '127.0.0.1:0', dns: '127.0.0.1:0'}}
tree: {paris: {}}
";

/// A careless choice of port fails a third of the starts or more.
async fn starts_every_time(command: &str, sign: &str) {
    for _ in 0..10 {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("topology.yaml"), TOPOLOGY).unwrap();
        let mut process = Process::spawn(
            Command::new("unshare")
                .args(["-Urn", "python3", "-c", CROWD])
                .arg(env!("CARGO_BIN_EXE_worldtree"))
                .args(command.split(' '))
                .env("TMPDIR", folder.path())
                .current_dir(&folder),
        );
        process.prints(sign).await;
    }
}

#[tokio::test]
#[ignore = "needs user namespaces, to narrow the range of ports"]
async fn for_the_demo() {
    let command = "demo --api 127.0.0.1:0 --web 127.0.0.1:0 --dns 127.0.0.1:0";
    starts_every_time(command, "The demo is ready").await;
}

#[tokio::test]
#[ignore = "needs user namespaces, to narrow the range of ports"]
async fn for_the_dns_of_a_host() {
    starts_every_time("run topology.yaml", "DNS on").await;
}

#[tokio::test]
#[ignore = "needs user namespaces, to narrow the range of ports"]
async fn for_the_dns_of_an_agent() {
    let command = "agent --server 127.0.0.1:7400 --in paris --name m --dns 127.0.0.1:0";
    starts_every_time(command, "and DNS on").await;
}
