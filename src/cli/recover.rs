//! `worldtree recover`: says what may be lost, asks, and has leaves go on with the copies that are left.

use std::time::Duration;

use reqwest::Method;

use super::{ClientOptions, Failure, Outcome, output, words};
use crate::api::recovery::{Loss, Recovery, RecoveryRequest};

/// The server answers when the leaves serve again, or gives up after ten minutes.
const TIMEOUT: Duration = Duration::from_secs(11 * 60);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The leaves to recover [default: all that need it]
    #[arg(value_name = "LEAF")]
    leaves: Vec<String>,
    /// Do not ask before giving anything up
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn run(args: Args) -> Outcome {
    let client = args.client.connect_waiting(TIMEOUT)?;
    let look = async || {
        let selection = (!args.leaves.is_empty()).then(|| ("leaves", args.leaves.join(",")));
        let request = client.request(Method::GET, &["recovery"]);
        client
            .fetch::<Recovery>(request.query(selection.as_slice()))
            .await
    };
    let plan = look().await?;
    if plan.losses.is_empty() {
        return match client.json {
            true => output::print_json(&plan),
            false => output::print("nothing to recover: no leaf waits for lost copies"),
        };
    }
    let warning = describe(&plan);
    match client.json {
        true => output::note(&warning),
        false => output::print(&warning)?,
    }
    if !args.yes {
        if !is_confirmed() {
            if client.json {
                output::print_json(&plan)?;
            }
            return Err(Failure::failed(
                "nothing was changed; answer yes, or pass --yes",
            ));
        }
        // The question may have stood for hours, and the answer covers only what was shown.
        if describe(&look().await?) != warning {
            return Err(Failure::failed(
                "hosts have come or gone meanwhile, so nothing was changed; run it again",
            ));
        }
    }
    let request = RecoveryRequest {
        leaves: leaves_of(&plan),
    };
    let done: Recovery = client
        .fetch(client.request(Method::POST, &["recovery"]).json(&request))
        .await?;
    if client.json {
        return output::print_json(&done);
    }
    let count = leaves_of(&done).len() as u64;
    output::print(format_args!(
        "recovered {}",
        words::count(count, "leaf", "leaves")
    ))
}

fn leaves_of(recovery: &Recovery) -> Vec<String> {
    let mut leaves: Vec<_> = recovery
        .losses
        .iter()
        .map(|loss| loss.domain.clone())
        .collect();
    leaves.dedup();
    leaves
}

fn is_confirmed() -> bool {
    output::note("Go on? Type yes:");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && ["yes", "y"].contains(&&*answer.trim().to_lowercase())
}

fn describe(plan: &Recovery) -> String {
    let mut lines: Vec<_> = plan.losses.iter().map(sentence).collect();
    // Addresses and tuples usually share their hosts.
    lines.dedup();
    if plan.losses.iter().any(|loss| !loss.absent.is_empty()) {
        lines.push("Make sure that the hosts which are down have stopped, and are not just cut off. If they can be started, do that instead.".into());
    }
    let lines: Vec<_> = lines.iter().map(|line| output::text(line)).collect();
    lines.join("\n")
}

fn sentence(loss: &Loss) -> String {
    let part = match (loss.partition, loss.partitions) {
        (Some(index), Some(count @ 2..)) => format!(", partition {} of {count},", index + 1),
        _ => String::new(),
    };
    let states = [(&loss.emptied, "data lost"), (&loss.absent, "down")];
    let states = states.into_iter().filter(|(hosts, _)| !hosts.is_empty());
    let gone =
        Vec::from_iter(states.map(|(hosts, state)| format!("{state}: {}", hosts.join(", "))));
    let fate = match (loss.partition, &loss.survivors[..]) {
        (None, _) if !loss.absent.is_empty() => "starts empty. If a host that is down holds it and comes back, that data replaces all that is written from now on".to_owned(),
        (_, []) => "starts empty, and all that it held is lost".to_owned(),
        (_, hosts) => format!(
            "goes on with the copy on {}. Writes that only the others had are lost",
            hosts.join(" or ")
        ),
    };
    format!("{}{part} ({}) {fate}.", loss.domain, gone.join("; "))
}
