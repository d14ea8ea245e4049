//! `worldtree agent`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use reqwest::Url;

use super::client::{authorization, http_client, parse_server};
use super::{Failure, Outcome};
use crate::agent::{self, AgentError, Servers, Settings};
use crate::catalog::machine_name;
use crate::host::{hangups, stop_signal};

/// A host that takes longer is passed over.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  worldtree agent --server alpha:7400 beta:7400 --in paris --config-dir /etc/consul.d"
)]
pub(super) struct Args {
    /// The APIs of some hosts; it uses the first that serves
    #[arg(long = "server", value_name = "URL", required = true, num_args = 1.., value_delimiter = ',', value_parser = parse_server)]
    servers: Vec<Url>,
    /// The machine's leaf [default: the leaf of its network address]
    #[arg(long = "in", value_name = "LEAF")]
    leaf: Option<String>,
    /// The machine's name [default: its host name]
    #[arg(long)]
    name: Option<String>,
    /// Where others reach its services [default: the address from which it reaches the first server]
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Serve the HTTP API here, on loopback
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8500", value_parser = parse_loopback)]
    api: SocketAddr,
    /// Serve DNS here, on loopback
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8600", value_parser = parse_loopback)]
    dns: SocketAddr,
    /// Register the services in this folder's .json and .hcl files. It is read again at SIGHUP
    #[arg(long, value_name = "DIR")]
    config_dir: Option<PathBuf>,
    /// Where it keeps what programs have registered
    #[arg(long, value_name = "DIR", default_value = ".worldtree-agent")]
    data: PathBuf,
    /// The token for this machine's registrations; it needs `write` in the leaf
    #[arg(long, env = "WORLDTREE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Trust only the certificates in this PEM file for an https server
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

fn parse_loopback(text: &str) -> Result<SocketAddr, String> {
    let address = text
        .trim()
        .replace("localhost", "127.0.0.1")
        .parse::<SocketAddr>()
        .map_err(|error| error.to_string())?;
    let refusal = "an agent takes registrations without a token, and so listens only on loopback; other machines can ask a host";
    address
        .ip()
        .is_loopback()
        .then_some(address)
        .ok_or_else(|| refusal.to_owned())
}

/// It sends nothing: connecting a UDP socket only picks its route.
fn address_towards(server: &Url) -> Option<IpAddr> {
    let server = *server.socket_addrs(|| None).ok()?.iter().min()?;
    let any: IpAddr = if server.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    Some(
        socket
            .connect(server)
            .and_then(|()| socket.local_addr())
            .ok()?
            .ip(),
    )
}

pub(super) async fn run(args: Args) -> Outcome {
    let (stop, reloads) = (stop_signal(), hangups(true));
    let name = (args.name).unwrap_or_else(|| {
        rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned()
    });
    machine_name(&name).map_err(Failure::bad_input)?;
    let address = args
        .address
        .or_else(|| args.servers.iter().find_map(address_towards));
    let address = address.ok_or_else(|| {
        Failure::failed("there is no route to any server, so name this machine's --address")
    })?;
    let builder = reqwest::Client::builder()
        .connect_timeout(CONNECT_TIMEOUT)
        .no_proxy();
    let http = http_client(builder, &args.servers, args.ca.as_deref())?;
    let settings = Settings {
        servers: Servers::new(http, args.servers, authorization(args.token.as_deref())?),
        leaf: args.leaf,
        name,
        address: address.to_string(),
        api: args.api,
        dns: args.dns,
        config: args.config_dir,
        data: args.data,
    };
    agent::run(settings, stop, reloads)
        .await
        .map_err(|error| match error {
            AgentError::Refused(problem) => problem.into(),
            other => Failure::failed(other),
        })
}
