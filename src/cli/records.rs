//! `worldtree records`.

use std::time::Duration;

use anstyle::Style;
use reqwest::Method;
use worldtree_location::Handle;

use super::output::{self, BOLD, DIM};
use super::table::Table;
use super::{ClientOptions, Outcome, words};
use crate::api::location::wire::{Record, Records};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The object's name
    #[arg(value_parser = Handle::parse)]
    handle: Handle,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn run(args: Args) -> Outcome {
    let client = args.client.connect()?;
    let request = client.request(Method::GET, &["objects", args.handle.as_str(), "records"]);
    let records: Records = client.fetch(request).await?;
    if client.json {
        return output::print_json(&records);
    }
    let mut table = Table::new(["NODE", "HOLDS", "PROPERTIES", "AGE", "HISTORY"]);
    let mut ancestors: Vec<&str> = Vec::new();
    for record in &records.records {
        ancestors.retain(|above| below(above, &record.domain).is_some());
        let name = ancestors
            .last()
            .and_then(|above| below(above, &record.domain));
        let indent = "  ".repeat(ancestors.len());
        add_record(
            &mut table,
            format!("{indent}{}", name.unwrap_or(&record.domain)),
            record,
        );
        ancestors.push(&record.domain);
    }
    output::print(table)
}

/// The part of `path` that lies below `above`.
fn below<'a>(above: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(above)?.strip_prefix('/')
}

/// A row for each pointer and address. The first also carries what concerns the whole record.
fn add_record(table: &mut Table<5>, mut node: String, record: &Record) {
    let time = |seconds| words::duration(Duration::try_from_secs_f64(seconds).unwrap_or_default());
    let mut history = record.history.map(time).unwrap_or_default();
    let mut row = |style, holds: &str, properties: &str, age: Option<f64>| {
        let (plain, age) = (Style::new(), age.map(time).unwrap_or_default());
        let properties = if properties.contains('1') {
            properties
        } else {
            ""
        };
        table.styled_row([
            (plain, &node),
            (style, holds),
            (plain, properties),
            (plain, &age),
            (plain, &history),
        ]);
        node.clear();
        history.clear();
    };
    if record.fields.is_empty() {
        row(DIM, "only its history", "", None);
    }
    for field in &record.fields {
        if field.pointer {
            let child = below(&record.domain, &field.subdomain).unwrap_or(&field.subdomain);
            let maps = field.properties.as_deref().unwrap_or_default().join(" ");
            row(
                Style::new(),
                &format!("pointer to {child}"),
                maps.trim(),
                Some(field.age),
            );
        }
        for stored in &field.addresses {
            let place = below(&record.domain, &stored.domain).map(|leaf| format!(" in {leaf}"));
            let state = if stored.disabled { " (disabled)" } else { "" };
            let holds = format!("{}{}{state}", stored.address, place.unwrap_or_default());
            row(
                if stored.disabled { DIM } else { BOLD },
                &holds,
                &stored.properties,
                Some(stored.age),
            );
        }
    }
}
