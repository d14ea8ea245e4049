//! `worldtree query` against a server: runs or watches a query over the registry.

use std::time::Duration;

use reqwest::header::ACCEPT;
use reqwest::{Method, RequestBuilder};
use serde_json::value::RawValue;
use worldtree_registry::DEFAULT_TIMEOUT;
use worldtree_topology::parse_duration;
use worldtree_xquery::Error;

use super::client::RequestError;
use super::output::{self, DIM};
use super::{Client, Failure, Outcome, query, query_file, watch};
use crate::api::registry::UNREACHABLE;

#[derive(clap::Args)]
#[group(id = "registry", multiple = true, conflicts_with = "input")]
pub(super) struct Args {
    /// Read the leaves under this domain [default: the whole tree]
    #[arg(long, value_name = "DOMAIN")]
    scope: Option<String>,
    /// Put the leaves nearest to this domain first [default: where this machine is]
    #[arg(long, value_name = "DOMAIN")]
    from: Option<String>,
    /// Leave out the leaves that do not answer, and name them
    #[arg(long)]
    partial: bool,
    /// Pull content again that was cached longer ago, and fail if that is not possible
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    fresh: Option<Duration>,
    /// Keep running, and print the result whenever it changes
    #[arg(long)]
    watch: bool,
}

fn request(client: &Client, route: &str, text: &str, args: &query::Args) -> RequestBuilder {
    let in_millis = |time: Duration| format!("{}ms", time.as_millis());
    let settings = [
        ("scope", args.registry.scope.clone()),
        ("from", args.registry.from.clone()),
        ("partial", args.registry.partial.then(|| "true".to_owned())),
        ("fresh", args.registry.fresh.map(in_millis)),
        ("timeout", args.timeout.map(in_millis)),
    ];
    let variables: Vec<_> = args
        .variables
        .iter()
        .map(|(name, value)| (format!("var.{name}"), value))
        .collect();
    // With the mark, the server does not decode the text again by an encoding that it declares.
    client
        .request(Method::POST, &["registry", route])
        .query(&settings)
        .query(&variables)
        .body(format!("\u{FEFF}{text}"))
}

pub(super) async fn run(text: &str, args: &query::Args) -> Outcome {
    let client = args.client.connect_waiting(
        args.timeout
            .unwrap_or(DEFAULT_TIMEOUT)
            .saturating_add(DEFAULT_TIMEOUT),
    )?;
    if args.registry.watch {
        let mut results = 0;
        return watch::follow(
            &client,
            || request(&client, "watch", text, args),
            |items: Vec<Box<RawValue>>| {
                results += 1;
                show_result(&client, results, &items)
            },
        )
        .await;
    }
    let request = request(&client, "query", text, args).header(
        ACCEPT,
        if client.json {
            "application/json"
        } else {
            "text/plain"
        },
    );
    let response = client
        .try_send(request)
        .await
        .map_err(|error| explain(&client, error, text))?;
    if let Some(leaves) = response
        .headers()
        .get(UNREACHABLE)
        .and_then(|value| value.to_str().ok())
    {
        output::note(format_args!(
            "Left out, since they did not answer: {}",
            output::text(leaves)
        ));
    }
    match response
        .text()
        .await
        .map_err(|error| client.give_up(client.no_answer(&error)))?
        .as_str()
    {
        "" => Ok(()),
        result => print(result.strip_suffix('\n').unwrap_or(result)),
    }
}

/// Tuples are other people's text, so a terminal gets no control character but layout.
fn print(result: &str) -> Outcome {
    let is_odd = |c: char| c.is_control() && !matches!(c, '\n' | '\t');
    if !result.contains(is_odd) {
        return output::print(result);
    }
    let shown = |c: char| {
        if is_odd(c) {
            format!("\\u{:04x}", u32::from(c))
        } else {
            c.into()
        }
    };
    output::print(result.chars().map(shown).collect::<String>())
}

fn show_result(client: &Client, number: usize, items: &[Box<RawValue>]) -> Outcome {
    if client.json {
        return output::print_json(&items);
    }
    if number > 1 || items.is_empty() {
        output::note(format_args!(
            "{DIM}{}{DIM:#}",
            if items.is_empty() {
                "(empty)"
            } else {
                "(changed)"
            }
        ));
    }
    items.iter().try_for_each(|item| {
        print(&serde_json::from_str(item.get()).unwrap_or_else(|_| item.get().to_owned()))
    })
}

/// Shows a query's own error as `--input` does.
fn explain(client: &Client, error: RequestError, text: &str) -> Failure {
    match &error {
        RequestError::Refused(problem)
            if !client.json
                && let Some((line, column)) = problem.line.zip(problem.column) =>
        {
            query_file::explain(
                &Error::new(&problem.code, problem.detail.clone()).at(line.get(), column.get()),
                text,
            )
        }
        _ => client.give_up(error),
    }
}
