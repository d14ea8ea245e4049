//! `worldtree services`: the objects that there are, or the addresses of one.

use std::time::Duration;

use anstyle::Style;
use reqwest::Method;
use worldtree_location::Handle;

use super::output::{self, BAD, BOLD, GOOD, text};
use super::table::Table;
use super::{Client, ClientOptions, Outcome, words};
use crate::api::location::objects::{Addresses, HealthFilter, ListParameters, Objects, Scope};
use crate::catalog::Verdict;

/// A row names this many leaves.
const MAX_NAMED: usize = 5;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  worldtree services --failing\n  worldtree services web")]
pub(super) struct Args {
    /// Show this object's addresses, and why each is unhealthy
    #[arg(value_parser = Handle::parse)]
    handle: Option<Handle>,
    /// Only what is under this domain
    #[arg(long, value_name = "DOMAIN")]
    scope: Option<String>,
    /// Only objects with this in their handle
    #[arg(long, value_name = "TEXT", conflicts_with = "handle")]
    search: Option<String>,
    /// Only objects with an address that is not handed out
    #[arg(long, conflicts_with = "handle")]
    failing: bool,
    /// Begin after this handle
    #[arg(long, value_name = "HANDLE", conflicts_with = "handle")]
    after: Option<String>,
    /// Show this many, up to 1000 [default: 100]
    #[arg(long, value_name = "N", conflicts_with = "handle")]
    limit: Option<usize>,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) fn warn_of(unreachable: &[String]) {
    if !unreachable.is_empty() {
        output::note(format_args!(
            "There may be more: {} did not answer.",
            text(&unreachable.join(", "))
        ));
    }
}

pub(super) fn styled(health: Verdict) -> (Style, &'static str) {
    (
        if health == Verdict::Passing {
            GOOD
        } else {
            BAD
        },
        health.name(),
    )
}

pub(super) fn first_of<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    let more = names
        .len()
        .checked_sub(MAX_NAMED + 1)
        .map(|more| format!(" and {} more", more + 1));
    Vec::from_iter(names.take(MAX_NAMED)).join(", ") + &more.unwrap_or_default()
}

pub(super) async fn run(args: Args) -> Outcome {
    let client = args.client.connect()?;
    if let Some(handle) = &args.handle {
        return addresses(&client, handle, args.scope).await;
    }
    let parameters = ListParameters {
        scope: args.scope,
        search: args.search,
        health: args.failing.then_some(HealthFilter::Failing),
        after: args.after,
        limit: args.limit,
    };
    let page: Objects = client
        .fetch(client.request(Method::GET, &["objects"]).query(&parameters))
        .await?;
    warn_of(&page.unreachable);
    if client.json {
        return output::print_json(&page);
    }
    if page.objects.is_empty() {
        output::note(if args.failing {
            "Nothing is failing."
        } else {
            "There is no such object."
        });
        return Ok(());
    }
    let (mut table, plain) = (
        Table::new(["HANDLE", "PASSING", "FAILING", "LEAVES"]),
        Style::new(),
    );
    for object in &page.objects {
        let leaves = first_of(
            object
                .leaves
                .iter()
                .map(|path| path.rsplit('/').next().unwrap_or(path)),
        );
        table.styled_row([
            (BOLD, &object.handle),
            (plain, &object.passing.to_string()),
            (
                if object.failing > 0 { BAD } else { plain },
                &object.failing.to_string(),
            ),
            (plain, &leaves),
        ]);
    }
    output::print(table)?;
    if let Some(next) = &page.next {
        output::note(format_args!(
            "There are more; go on with --after {}",
            text(next)
        ));
    }
    Ok(())
}

async fn addresses(client: &Client, handle: &Handle, scope: Option<String>) -> Outcome {
    let request = client.request(Method::GET, &["objects", handle.as_str(), "addresses"]);
    let all: Addresses = client.fetch(request.query(&Scope { scope })).await?;
    warn_of(&all.unreachable);
    if client.json {
        return output::print_json(&all);
    }
    let mut table = Table::new([
        "ADDRESS", "DOMAIN", "MACHINE", "TAGS", "WEIGHT", "LEFT", "HEALTH", "REASON",
    ]);
    let (has_weights, plain) = (
        all.addresses.iter().any(|one| one.weight != 1),
        Style::new(),
    );
    for one in &all.addresses {
        let weight = has_weights.then(|| one.weight.to_string());
        let left = one
            .expires_in
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        table.styled_row([
            (BOLD, &one.address),
            (plain, &one.domain),
            (plain, one.machine.as_deref().unwrap_or_default()),
            (plain, &one.tags.join(",")),
            (plain, &weight.unwrap_or_default()),
            (plain, &left.map(words::duration).unwrap_or_default()),
            styled(one.health),
            (plain, one.reason.as_deref().unwrap_or_default()),
        ]);
    }
    output::print(table)
}
