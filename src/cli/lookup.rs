//! `worldtree lookup`.

use std::time::Duration;

use anstyle::Style;
use reqwest::Method;
use worldtree_location::Handle;

use super::client::RequestError;
use super::output::{self, BOLD, DIM, text};
use super::table::Table;
use super::{Client, ClientOptions, Outcome, watch, words};
use crate::api::location::wire::{Answer, Lookup, Prefer};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  worldtree lookup printer --from amsterdam --trace")]
pub(super) struct Args {
    /// The object's name
    #[arg(value_parser = Handle::parse)]
    handle: Handle,
    /// Search outwards from this domain [default: the leaf of your network address]
    #[arg(long, value_name = "DOMAIN")]
    from: Option<String>,
    /// Find up to this many addresses, nearest first [default: 1]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// The properties that matter, as 0 and 1 [default: the 1s of --want]
    #[arg(long, value_name = "BITS")]
    mask: Option<String>,
    /// The values that those properties must have [default: all 0]
    #[arg(long, value_name = "BITS")]
    want: Option<String>,
    /// Find only addresses with this tag
    #[arg(long, conflicts_with = "watch")]
    tag: Option<String>,
    /// How to choose among subdomains [default: nearest]
    #[arg(long, ignore_case = true)]
    prefer: Option<Prefer>,
    /// Show the directory nodes that the lookup visited
    #[arg(long)]
    trace: bool,
    /// Keep running, and print the answer again whenever it changes
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn run(args: Args) -> Outcome {
    let client = args.client.connect()?;
    let parameters = Lookup {
        from: args.from,
        mask: args.mask,
        want: args.want,
        tag: args.tag,
        prefer: args.prefer,
        limit: args.limit,
        trace: args.trace.then_some(true),
    };
    let handle = args.handle.as_str();
    if args.watch {
        let request = || {
            client
                .request(Method::GET, &["objects", handle, "watch"])
                .query(&parameters)
        };
        return watch::follow(&client, request, |answer| show_change(&client, &answer)).await;
    }
    let request = client
        .request(Method::GET, &["objects", handle])
        .query(&parameters);
    match client.try_fetch(request).await {
        Ok(answer) => show(&client, &answer),
        Err(error) => {
            if let (RequestError::Refused(problem), false) = (&error, client.json)
                && let Some(visited) = &problem.visited
            {
                output::print(path(visited))?;
            }
            Err(client.give_up(error))
        }
    }
}

fn show(client: &Client, answer: &Answer) -> Outcome {
    warn_if_partial(answer);
    if client.json {
        return output::print_json(answer);
    }
    let mut table = Table::new(["ADDRESS", "DOMAIN", "STORED AT", "PROPERTIES", "AGE"]);
    for found in &answer.addresses {
        let above = if found.stored_at == found.domain {
            ""
        } else {
            &found.stored_at
        };
        let properties = if found.properties.contains('1') {
            &found.properties
        } else {
            ""
        };
        let age = words::duration(Duration::try_from_secs_f64(found.age).unwrap_or_default());
        let plain = Style::new();
        table.styled_row([
            (BOLD, &found.address),
            (plain, &found.domain),
            (plain, above),
            (plain, properties),
            (plain, &age),
        ]);
    }
    output::print(table)?;
    match &answer.visited {
        Some(visited) => output::print(format_args!("\n{}", path(visited))),
        None => Ok(()),
    }
}

/// One line for each address, under the time of the change.
fn show_change(client: &Client, answer: &Answer) -> Outcome {
    warn_if_partial(answer);
    if client.json {
        return output::print_json(answer);
    }
    let mut lines: Vec<_> = (answer.addresses.iter())
        .map(|found| {
            format!(
                "{BOLD}{}{BOLD:#}  {}",
                text(&found.address),
                text(&found.domain)
            )
        })
        .collect();
    if lines.is_empty() {
        lines.push("no address".to_owned());
    }
    lines.extend(
        answer
            .visited
            .iter()
            .map(|visited| path(visited).replace('\n', "\n          ")),
    );
    let now = jiff::Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::system());
    output::print(format_args!(
        "{DIM}{}{DIM:#}  {}",
        now.strftime("%H:%M:%S"),
        lines.join("\n          ")
    ))
}

fn warn_if_partial(answer: &Answer) {
    if !answer.unreachable.is_empty() {
        let domains = answer.unreachable.join(", ");
        output::note(format_args!(
            "There may be nearer addresses: {} did not answer.",
            text(&domains)
        ));
    }
}

/// The nodes visited, with the kind of step that led to each.
fn path(visited: &[String]) -> String {
    let mut lines = format!(
        "Visited {}:",
        words::count(visited.len() as u64, "node", "nodes")
    );
    let is_parent = |parent: &str, child: &str| {
        child
            .rsplit_once('/')
            .is_some_and(|(above, _)| above == parent)
    };
    for (index, node) in visited.iter().enumerate() {
        let earlier = &visited[..index];
        let step = match earlier.last() {
            None => "start",
            Some(last) if is_parent(last, node) => "down",
            _ if earlier.iter().any(|before| is_parent(node, before))
                && visited[0].starts_with(&format!("{node}/")) =>
            {
                "up"
            }
            _ if earlier.iter().any(|before| is_parent(before, node)) => "down",
            _ => "jump",
        };
        lines.push_str(&format!("\n  {DIM}{step:<5}{DIM:#}  {}", text(node)));
    }
    lines
}
