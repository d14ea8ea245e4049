//! `worldtree token`: makes, lists and revokes API tokens in the tokens file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use worldtree_topology::{Topology, parse_duration};

use super::init::DEFAULT_FILE;
use super::table::Table;
use super::{Failure, Outcome, check, output};
use crate::host::folder_of;
use crate::security::Right;
use crate::security::tokens::{self, MAX_SCOPES, Token, parse_identity, parse_name};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    /// The topology, whose `security.tokens` names the tokens file [default: topology.yaml, if there]
    #[arg(long, global = true, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// The tokens file [default: as the topology says, else tokens.yaml beside it]
    #[arg(long, global = true, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a token and print it. It cannot be shown again
    Create(Grant),
    /// Show the tokens, without their secrets
    List,
    /// Take tokens out of the file
    Revoke {
        /// A token's id, or an identity for all of its tokens
        #[arg(value_name = "ID|IDENTITY")]
        which: String,
    },
}

#[derive(clap::Args)]
struct Grant {
    /// Who holds it. Addresses belong to an identity, so a new token for it can change them
    #[arg(value_parser = parse_identity)]
    identity: String,
    /// What it may do
    #[arg(long, value_enum, ignore_case = true, default_value_t = Right::Read)]
    right: Right,
    /// Only in this domain; can be repeated
    #[arg(long = "domain", value_name = "DOMAIN", value_parser = parse_name)]
    domains: Vec<String>,
    /// Only for handles that start so; can be repeated
    #[arg(long = "handle-prefix", value_name = "PREFIX", value_parser = parse_name)]
    handles: Vec<String>,
    /// Only for this site; can be repeated
    #[arg(long = "site", value_name = "SITE", value_parser = parse_name)]
    sites: Vec<String>,
    /// Stop working after this long, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    expires: Option<Duration>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let named = args.topology.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
    // A broken topology must not stand in the way of revoking a token.
    let needed = args.file.is_none() || matches!(args.action, Action::Create(_));
    let topology = (needed && (args.topology.is_some() || named.exists()))
        .then(|| check::load(named))
        .transpose()?;
    let configured = topology
        .as_ref()
        .and_then(|topology| topology.security().tokens.path());
    let unused = args.file.is_none() && configured.is_none();
    let file = args
        .file
        .unwrap_or_else(|| folder_of(named).join(configured.unwrap_or(Path::new("tokens.yaml"))));
    match args.action {
        Action::Create(grant) => {
            create(&file, grant, topology.as_ref(), args.json)?;
            if unused {
                output::note(
                    "Hosts ask for tokens once the topology has `security: {tokens: ./tokens.yaml}`.",
                );
            }
            Ok(())
        }
        Action::List => list(&tokens::load(&file).map_err(Failure::bad_input)?, args.json),
        Action::Revoke { which } => revoke(&file, &which, args.json),
    }
}

fn create(file: &Path, grant: Grant, topology: Option<&Topology>, as_json: bool) -> Outcome {
    if [&grant.domains, &grant.handles, &grant.sites]
        .iter()
        .any(|names| names.len() > MAX_SCOPES)
    {
        return Err(Failure::bad_input(format!(
            "a token takes at most {MAX_SCOPES} domains, prefixes and sites each"
        )));
    }
    let (secret, unlimited) = Token::issue(&grant.identity, grant.right);
    let expires = |after: Duration| {
        Timestamp::from_second(Timestamp::now().as_second() + after.as_secs().cast_signed())
    };
    let token = Token {
        domains: grant
            .domains
            .iter()
            .map(|name| lasting_name(name, topology))
            .collect::<Outcome<_>>()?,
        sites: grant
            .sites
            .iter()
            .map(|name| site_name(name, topology))
            .collect(),
        handles: grant.handles,
        expires: grant
            .expires
            .map(expires)
            .transpose()
            .map_err(Failure::bad_input)?,
        ..unlimited
    };
    update(file, |tokens| {
        tokens.push(token.clone());
        Ok(())
    })?;
    let summary = format!(
        "Added token {} to {}: {} has the right `{}` for {}.",
        token.id(),
        file.display(),
        token.identity,
        token.right,
        token.scope()
    );
    output::note(output::text(&summary));
    if as_json {
        let mut shown = describe(&token);
        shown["token"] = secret.into();
        return output::print_json(&shown);
    }
    output::print(secret)
}

/// A name that means this domain alone after any edit: a leaf's own name, else the full one.
fn lasting_name(name: &str, topology: Option<&Topology>) -> Outcome<String> {
    let Some(topology) = topology else {
        return Ok(name.to_ascii_lowercase());
    };
    let domain = topology.resolve(name).map_err(Failure::bad_input)?;
    Ok(if domain.is_leaf() {
        domain.name.clone()
    } else {
        format!("/{}", domain.path)
    })
}

/// An alias stands for its site. A site that is not there yet is taken as named.
fn site_name(name: &str, topology: Option<&Topology>) -> String {
    let site = topology.and_then(|topology| topology.site(name));
    site.map_or_else(
        || name.trim_end_matches('.').to_ascii_lowercase(),
        |site| site.name.clone(),
    )
}

fn revoke(file: &Path, which: &str, as_json: bool) -> Outcome {
    let revoked = update(file, |tokens| {
        let revoked: Vec<_> = tokens
            .extract_if(.., |token| token.id() == which || *token.identity == *which)
            .collect();
        if revoked.is_empty() {
            return Err(Failure::failed(format!(
                "{} has no token with the id or identity `{which}`",
                file.display()
            )));
        }
        Ok(revoked)
    })?;
    output::note("Revoked, on each host that reads this file:");
    list(&revoked, as_json)
}

fn update<T>(file: &Path, change: impl FnOnce(&mut Vec<Token>) -> Outcome<T>) -> Outcome<T> {
    let cannot_write = |error| Failure::failed(format!("cannot write {}: {error}", file.display()));
    let _lock = tokens::lock(file).map_err(cannot_write)?;
    let mut all = if file.exists() {
        tokens::load(file).map_err(Failure::bad_input)?
    } else {
        Vec::new()
    };
    let result = change(&mut all)?;
    tokens::save(file, &all).map_err(cannot_write)?;
    Ok(result)
}

fn list(tokens: &[Token], as_json: bool) -> Outcome {
    if as_json {
        return output::print_json(&tokens.iter().map(describe).collect::<Vec<_>>());
    }
    if tokens.is_empty() {
        output::note("There are no tokens.");
        return Ok(());
    }
    let mut table = Table::new(["ID", "IDENTITY", "RIGHT", "FOR", "EXPIRES"]);
    for token in tokens {
        let expires = token
            .expires
            .map(|time| time.to_string())
            .unwrap_or_default();
        table.row([
            &token.id(),
            &token.identity,
            &token.right.to_string(),
            &token.scope(),
            &expires,
        ]);
    }
    output::print(table)
}

fn describe(token: &Token) -> Value {
    json!({
        "id": token.id(),
        "identity": token.identity,
        "right": token.right,
        "domains": token.domains,
        "handles": token.handles,
        "sites": token.sites,
        "expires": token.expires.map(|time| time.to_string()),
    })
}
