//! `worldtree demo`: the built-in world with generated objects, as one process or as three.

mod grid;
mod guide;
mod hosts;
mod shop;
mod site;
mod traffic;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use worldtree_topology::{Listener, Topology};

use crate::cli::{Client, ClientOptions, Failure, Outcome, output};
use crate::host::folder_of;
use crate::host::{Process, Settings, stop_signal};
use crate::ports::Ports;
use hosts::Member;
use site::Site;
use traffic::Traffic;

const WORLD: &str = include_str!("../../../topology.yaml");
/// The address that `WORLD` gives its host.
const API: &str = "127.0.0.1:7400";
const WEB: &str = "127.0.0.1:7480";
const DNS: &str = "127.0.0.1:7453";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Serve the HTTP API on this loopback address; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = API)]
    api: Listener,
    /// Serve the web site on this loopback address [default: 127.0.0.1:7480, or a free port with --api]
    #[arg(long, value_name = "ADDRESS")]
    web: Option<Listener>,
    /// Serve DNS on this loopback address [default: 127.0.0.1:7453, or a free port with --api]
    #[arg(long, value_name = "ADDRESS")]
    dns: Option<Listener>,
    /// Run this many processes, each with a copy of every leaf
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = PossibleValuesParser::new(["1", "3"]).try_map(|count| count.parse::<u8>()))]
    hosts: u8,
}

pub(crate) async fn run(args: Args) -> Outcome {
    let stop = stop_signal();
    if let Some((name, file)) = hosts::own_part() {
        return run_member(&name, file, stop).await;
    }
    let mut ports = Ports::default();
    let api = usable(&args.api, "--api", &mut ports)?;
    // Whoever moved the API may be running a second demo, which must not take the first one's other ports.
    let mut choose = |given: Option<Listener>, usual: &str, flag| {
        let usual = if api.to_string() == API {
            usual
        } else {
            "127.0.0.1:0"
        };
        usable(
            &given
                .map_or_else(|| usual.parse(), Ok)
                .map_err(Failure::failed)?,
            flag,
            &mut ports,
        )
    };
    let (web, dns) = (
        choose(args.web, WEB, "--web")?,
        choose(args.dns, DNS, "--dns")?,
    );
    let folder = tempfile::Builder::new().prefix("worldtree-demo-").tempdir();
    let folder =
        folder.context("cannot make a temporary folder; set TMPDIR to one that you can write")?;
    let mut site = Site::create(folder.path(), web)?;
    let world = WORLD.replace(API, &format!("'{api}'\n    web: '{web}'\n    dns: '{dns}'"));
    let topology = Topology::parse(&site.added_to(&world)).map_err(Failure::failed)?;
    if args.hosts == 1 {
        run_alone(&topology, folder.path(), api, &site, stop).await
    } else {
        run_three(&topology, folder.path(), api, &mut site, stop).await
    }
}

/// Tries the address before anything starts, so that the error can name the flag.
fn usable(listener: &Listener, flag: &str, ports: &mut Ports) -> Outcome<SocketAddr> {
    let Some(&address) = listener.listen.first().filter(|_| listener.is_loopback()) else {
        return Err(Failure::bad_input(format!(
            "the demo has no tokens, so {flag} must be on loopback, such as 127.0.0.1:7400; \
             to serve other machines, start with `worldtree init`"
        )));
    };
    ports
        .settle(address)
        .and_then(|address| TcpListener::bind(address)?.local_addr())
        .map_err(|error| {
            Failure::failed(format!(
                "cannot listen on {address}: {error}\n\
             Choose another address with {flag}; `{flag} 127.0.0.1:0` picks a free port."
            ))
        })
}

async fn run_alone(
    topology: &Topology,
    folder: &Path,
    api: SocketAddr,
    site: &Site,
    stop: impl Future,
) -> Outcome {
    let process = Process::start(settings(topology.clone(), folder)).await?;
    let show = async {
        let url = format!("http://{api}");
        let (clients, mut traffic) = (
            [ClientOptions::for_server(&url)?.connect()?],
            Traffic::new(topology),
        );
        process.host.ready().await;
        traffic.populate(&clients[0]).await?;
        site.shop.register(&clients[0]).await?;
        output::print(guide::text(topology, &url, site, &[]))?;
        tokio::join!(traffic.run(&clients), site.run());
        Ok(())
    };
    let outcome = until(stop, show).await;
    process.stop().await;
    outcome
}

async fn run_three(
    topology: &Topology,
    folder: &Path,
    api: SocketAddr,
    site: &mut Site,
    stop: impl Future,
) -> Outcome {
    output::note("Starting three hosts, which elect a leader for each city.");
    // Held to the end, so that a host which was killed finds its ports free again.
    let mut ports = Ports::default();
    let mut members = hosts::start(topology.source(), folder, api, &mut site.webs, &mut ports)?;
    let show = async {
        let connect = |member: &Member| ClientOptions::for_server(&member.url())?.connect();
        let clients: Vec<Client> = members.iter().map(connect).collect::<Outcome<_>>()?;
        futures::future::try_join_all(
            members
                .iter_mut()
                .zip(&clients)
                .map(|(member, client)| member.ready(client)),
        )
        .await?;
        let mut traffic = Traffic::new(topology);
        traffic.populate(&clients[0]).await?;
        site.shop.register(&clients[0]).await?;
        output::print(guide::text(topology, &members[0].url(), site, &members))?;
        let running = futures::future::try_join_all(members.iter_mut().map(Member::keep_running));
        until(
            futures::future::join(traffic.run(&clients), site.run()),
            async { Ok(running.await.map(drop)?) },
        )
        .await
    };
    let outcome = until(stop, show).await;
    futures::future::join_all(members.iter_mut().map(Member::stop)).await;
    outcome
}

async fn run_member(name: &str, file: PathBuf, stop: impl Future) -> Outcome {
    let topology = Topology::load(&file).map_err(Failure::bad_input)?;
    let settings = settings(topology, folder_of(&file).join(name));
    let process = Process::start(Settings {
        file: Some(file),
        host: Some(name.into()),
        ..settings
    })
    .await?;
    tokio::select! {
        _ = stop => {}
        () = hosts::orphaned() => {}
    }
    process.stop().await;
    Ok(())
}

fn settings(topology: Topology, data: impl Into<PathBuf>) -> Settings {
    Settings {
        demo: true,
        ..Settings::new(topology, data)
    }
}

/// Works until `stop`, which is a good end.
async fn until(stop: impl Future, work: impl Future<Output = Outcome>) -> Outcome {
    tokio::select! {
        biased;
        _ = stop => Ok(()),
        outcome = work => outcome,
    }
}
