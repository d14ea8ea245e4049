//! `worldtree machines`, `drain` and `forget`.

use std::collections::BTreeSet;

use anstyle::Style;
use reqwest::Method;

use super::output::{self, BOLD, text};
use super::services::{first_of, styled, warn_of};
use super::table::Table;
use super::words::count;
use super::{Client, ClientOptions, Failure, Outcome};
use crate::api::location::objects::Scope;
use crate::api::machines::{DrainParameters, Machine, Machines};
use crate::catalog::{Verdict, machine_name};

#[derive(clap::Args)]
pub(super) struct ListArgs {
    /// Only those under this domain
    #[arg(long, value_name = "DOMAIN")]
    scope: Option<String>,
    #[command(flatten)]
    client: ClientOptions,
}

#[derive(clap::Args)]
pub(super) struct MachineArgs {
    /// Its name, as `worldtree machines` shows it
    machine: String,
    /// Its leaf, if several have such a machine
    #[arg(long = "in", value_name = "DOMAIN")]
    scope: Option<String>,
    #[command(flatten)]
    client: ClientOptions,
}

#[derive(clap::Args)]
pub(super) struct DrainArgs {
    /// Put its services back into use
    #[arg(long)]
    undo: bool,
    /// What others are told
    #[arg(long, value_name = "TEXT", conflicts_with = "undo")]
    reason: Option<String>,
    #[command(flatten)]
    target: MachineArgs,
}

pub(super) async fn list(ListArgs { scope, client }: ListArgs) -> Outcome {
    let client = client.connect()?;
    let all: Machines = client
        .fetch(
            client
                .request(Method::GET, &["machines"])
                .query(&Scope { scope }),
        )
        .await?;
    warn_of(&all.unreachable);
    if client.json {
        return output::print_json(&all);
    }
    if all.machines.is_empty() {
        output::note("There is no machine; `worldtree agent` registers one.");
        return Ok(());
    }
    let mut table = Table::new([
        "MACHINE", "DOMAIN", "ADDRESS", "AGENT", "PASSING", "FAILING", "SERVICES", "HEALTH",
        "REASON",
    ]);
    for machine in &all.machines {
        let (services, plain) = (
            BTreeSet::from_iter(machine.services.iter().map(String::as_str)),
            Style::new(),
        );
        table.styled_row([
            (BOLD, &machine.name),
            (plain, &machine.domain),
            (plain, &machine.address),
            (plain, machine.agent.as_deref().unwrap_or("none")),
            (plain, &machine.passing.to_string()),
            (plain, &machine.failing.to_string()),
            (plain, &first_of(services.into_iter())),
            styled(machine.health),
            (plain, machine.reason.as_deref().unwrap_or_default()),
        ]);
    }
    output::print(table)
}

fn report(client: &Client, machine: &Machine, what: String) -> Outcome {
    match client.json {
        true => output::print_json(machine),
        false => output::print(format_args!(
            "{BOLD}{}{BOLD:#} in {} {what}",
            text(&machine.name),
            text(&machine.domain)
        )),
    }
}

pub(super) async fn drain(
    DrainArgs {
        undo,
        reason,
        target,
    }: DrainArgs,
) -> Outcome {
    let (client, name) = (
        target.client.connect()?,
        machine_name(&target.machine).map_err(Failure::bad_input)?,
    );
    let request = client.request(
        if undo { Method::DELETE } else { Method::PUT },
        &["machines", name, "drain"],
    );
    let machine: Machine = client
        .fetch(request.query(&DrainParameters {
            scope: target.scope,
            reason,
        }))
        .await?;
    let services = count(machine.services.len() as u64, "service", "services");
    let what = match undo {
        true => format!(
            "is in use again, and {} of its {services} can be found",
            machine.passing
        ),
        false => format!("is drained, with its {services}"),
    };
    report(&client, &machine, what)
}

pub(super) async fn forget(
    MachineArgs {
        machine,
        scope,
        client,
    }: MachineArgs,
) -> Outcome {
    let (client, name) = (
        client.connect()?,
        machine_name(&machine).map_err(Failure::bad_input)?,
    );
    let machine: Machine = client
        .fetch(
            client
                .request(Method::DELETE, &["machines", name])
                .query(&Scope { scope }),
        )
        .await?;
    if machine.agent.is_some() && machine.health != Verdict::Failing {
        output::note("If its agent still runs, it registers everything again.");
    }
    let services = count(machine.services.len() as u64, "service", "services");
    report(
        &client,
        &machine,
        format!("is forgotten, with its {services}"),
    )
}
