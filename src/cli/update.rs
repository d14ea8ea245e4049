//! `worldtree insert`, `delete`, `will-move` and `move`.

use std::num::NonZeroU16;
use std::time::Duration;

use reqwest::{Method, RequestBuilder};
use worldtree_location::{Handle, PropertyMap};

use super::client::RequestError;
use super::output::{self, BOLD, text};
use super::{Client, ClientOptions, Failure, Outcome, words};
use crate::api::location::check::Check;
use crate::api::location::wire::{Move, Place, Registered, Registration};
use crate::api::seconds::Seconds;

/// The wait before a failed renewal is tried again.
const RETRY: Duration = Duration::from_secs(1);
const WILL_LEAVE: &str = "is about to leave";

/// Names one address of one object.
#[derive(clap::Args)]
struct Target {
    /// The object's name
    #[arg(value_parser = Handle::parse)]
    handle: Handle,
    /// Where it can be reached, such as 192.0.2.7:631
    address: String,
    /// The leaf domain of the address
    #[arg(long = "in", value_name = "DOMAIN")]
    domain: String,
}

impl Target {
    fn place(&self) -> Place {
        Place {
            domain: self.domain.clone(),
            address: self.address.clone(),
        }
    }

    fn request(&self, client: &Client, method: Method, route: &str) -> RequestBuilder {
        client.request(method, &["objects", self.handle.as_str(), route])
    }
}

/// What is said about a new address.
#[derive(clap::Args)]
struct Terms {
    /// Up to 64 of 0 and 1, for lookups to filter on
    #[arg(long, value_name = "BITS")]
    properties: Option<PropertyMap>,
    /// Drop the address unless it is renewed within this time, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = worldtree_topology::parse_duration)]
    ttl: Option<Duration>,
    /// Hand the address out only while a GET of this URL succeeds
    #[arg(long, value_name = "URL", group = "check")]
    check_http: Option<String>,
    /// Hand the address out only while this takes a connection
    #[arg(long, value_name = "HOST:PORT", group = "check")]
    check_tcp: Option<String>,
    /// The pause between two checks [default: 10s]
    #[arg(long, value_name = "DURATION", requires = "check", value_parser = worldtree_topology::parse_duration)]
    check_interval: Option<Duration>,
    /// A tag for lookups and DNS names to choose by; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Its share among the addresses of its leaf, up to 65535 [default: 1]
    #[arg(long, value_name = "N")]
    weight: Option<NonZeroU16>,
    /// A fact about it, for people and Prometheus; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_pair)]
    meta: Vec<(String, String)>,
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl Terms {
    fn for_place(&self, place: Place) -> Registration {
        Registration {
            domain: place.domain,
            address: place.address,
            properties: self.properties.map(|properties| properties.to_string()),
            ttl: self.ttl.map(Seconds),
            tags: self.tags.clone(),
            weight: self.weight,
            meta: self.meta.iter().cloned().collect(),
            check: (self.check_http.is_some() || self.check_tcp.is_some()).then(|| Check {
                http: self.check_http.clone(),
                tcp: self.check_tcp.clone(),
                interval: self.check_interval.map(Seconds),
                timeout: None,
            }),
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  worldtree insert printer ipp://192.0.2.7:631 --in london")]
pub(super) struct InsertArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    terms: Terms,
    /// Keep running, and renew the address until stopped
    #[arg(long, requires = "ttl")]
    keep_alive: bool,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn insert(args: InsertArgs) -> Outcome {
    let client = args.client.connect()?;
    let body = args.terms.for_place(args.target.place());
    let request = || {
        args.target
            .request(&client, Method::PUT, "addresses")
            .json(&body)
    };
    let Some(ttl) = args.terms.ttl.filter(|_| args.keep_alive) else {
        return report(&client, &client.fetch(request()).await?, "is at");
    };
    let stop = crate::host::stop_signal();
    report(&client, &client.fetch(request()).await?, "is at")?;
    output::note(format_args!(
        "Renewing it every {} until stopped.",
        words::duration(ttl / 3)
    ));
    tokio::select! {
        failure = renew(&client, ttl, request) => Err(failure),
        () = stop => {
            output::note(format_args!("Stopped. The address goes within {}.", words::duration(ttl)));
            Ok(())
        }
    }
}

/// Renews three times a lease, and outlasts a server's absence. Ends only when refused.
async fn renew(client: &Client, ttl: Duration, request: impl Fn() -> RequestBuilder) -> Failure {
    let mut failing = false;
    loop {
        tokio::time::sleep(if failing { RETRY.min(ttl / 3) } else { ttl / 3 }).await;
        let result = client.try_send(request()).await;
        match &result {
            Ok(_) if failing => output::note("Renewed again."),
            Err(error) if !failing && error.may_pass() => output::retrying(error),
            _ => {}
        }
        failing = result.is_err();
        if let Some(error) = result.err().filter(|error| !RequestError::may_pass(error)) {
            return client.give_up(error);
        }
    }
}

#[derive(clap::Args)]
pub(super) struct TargetArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn delete(TargetArgs { target, client }: TargetArgs) -> Outcome {
    let client = client.connect()?;
    client
        .send(
            target
                .request(&client, Method::DELETE, "addresses")
                .query(&target.place()),
        )
        .await?;
    let deleted = Registered::bare(target.handle.as_str(), target.place());
    report(&client, &deleted, "is no longer at")
}

pub(super) async fn will_move(TargetArgs { target, client }: TargetArgs) -> Outcome {
    let client = client.connect()?;
    let request = target
        .request(&client, Method::POST, "will-move")
        .json(&target.place());
    report(&client, &client.fetch(request).await?, WILL_LEAVE)
}

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("destination").args(["to", "new_address"]).multiple(true).required(true),
    override_usage = "worldtree move [OPTIONS] <HANDLE> <ADDRESS> [NEW_ADDRESS] --in <DOMAIN> [--to <DOMAIN>]",
    after_help = "Example:\n  worldtree move laptop 192.0.2.7:22 198.51.100.4:22 --in london --to paris"
)]
pub(super) struct MoveArgs {
    #[command(flatten)]
    target: Target,
    /// The address after the move [default: the same]
    new_address: Option<String>,
    /// The leaf domain after the move [default: the same]
    #[arg(long, value_name = "DOMAIN")]
    to: Option<String>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn complete_move(args: MoveArgs) -> Outcome {
    let client = args.client.connect()?;
    let old = args.target.place();
    let new = args.terms.for_place(Place {
        domain: args.to.unwrap_or_else(|| old.domain.clone()),
        address: args.new_address.unwrap_or_else(|| old.address.clone()),
    });
    let request = args.target.request(&client, Method::POST, "move-completed");
    report(
        &client,
        &client.fetch(request.json(&Move { old, new })).await?,
        "has moved to",
    )
}

fn report(client: &Client, done: &Registered, verb: &str) -> Outcome {
    if done.disabled && verb != WILL_LEAVE {
        output::note(
            "Lookups do not return it yet: it has not passed its check, or waits for `worldtree move`.",
        );
    }
    if client.json {
        return output::print_json(done);
    }
    if let Some(warning) = &done.warning {
        output::note(text(warning));
    }
    let lease = done
        .ttl
        .map(|ttl| format!(" for {}", words::duration(ttl.0)));
    output::print(format_args!(
        "{BOLD}{}{BOLD:#} {verb} {} in {}{}",
        text(&done.handle),
        text(&done.address),
        text(&done.domain),
        lease.unwrap_or_default()
    ))
}
