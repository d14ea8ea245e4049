//! `worldtree token`: makes and revokes API tokens in a host's tokens file, and lists the cluster's.

use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use worldtree_mesh::WallTime;
use worldtree_topology::{Topology, parse_duration};

use super::init::DEFAULT_FILE;
use super::table::Table;
use super::{Failure, Outcome, check, output};
use crate::host::default_data;
use crate::host::folder_of;
use crate::security::Right;
use crate::security::tokens::file::{self, TokensFile};
use crate::security::tokens::{
    self, MAX_SCOPES, Token, TokenSet, TokenState, parse_identity, parse_name,
};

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
    /// The host's data directory, which has the tokens of other hosts [default: .worldtree/NAME beside the topology]
    #[arg(long, global = true, value_name = "DIR")]
    data: Option<PathBuf>,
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
    /// End tokens for good, on every host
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
    let hosts = topology.iter().flat_map(Topology::hosts);
    let data = match args.data {
        Some(data) if !data.is_dir() => {
            return Err(Failure::bad_input(format!(
                "--data: there is no directory {}",
                data.display()
            )));
        }
        Some(data) => vec![data],
        None => (hosts.filter(|host| !host.partner))
            .map(|host| default_data(named, &host.name))
            .collect(),
    };
    let visible = VisibleTokens {
        file,
        cluster: cluster_tokens(&data),
        has_other_hosts: topology
            .as_ref()
            .is_some_and(|topology| topology.hosts().len() > 1),
    };
    match args.action {
        Action::Create(grant) => {
            create(&visible, grant, topology.as_ref(), args.json)?;
            if unused {
                output::note(
                    "Hosts ask for tokens once the topology has `security: {tokens: ./tokens.yaml}`.",
                );
            }
            Ok(())
        }
        Action::List => {
            let own = match visible.cluster {
                Some(_) => visible.load()?,
                None => file::load(&visible.file).map_err(Failure::bad_input)?,
            };
            list(visible.known(&own).tokens(), args.json)?;
            visible.blind_spot().inspect(|hint| output::note(hint));
            Ok(())
        }
        Action::Revoke { which } => revoke(&visible, &which, args.json),
    }
}

/// The tokens that a command can see.
struct VisibleTokens {
    file: PathBuf,
    /// As the hosts on this machine last stored them.
    cluster: Option<TokenSet>,
    has_other_hosts: bool,
}

/// State that cannot be read must not stand in the way of revoking a token.
fn cluster_tokens(data: &[PathBuf]) -> Option<TokenSet> {
    let load = |data: &PathBuf| {
        let path = TokenState::path(data);
        TokenState::load(data)
            .inspect_err(|error| output::note(format!("warning: {}: {error}", path.display())))
            .ok()?
    };
    let sets = data.iter().filter_map(load).map(|state| state.cluster);
    sets.reduce(|mut all, more| {
        all.merge(&more);
        all
    })
}

impl VisibleTokens {
    fn load(&self) -> Outcome<TokensFile> {
        if !self.file.exists() {
            return Ok(TokensFile::default());
        }
        file::load(&self.file).map_err(Failure::bad_input)
    }

    fn known(&self, own: &TokensFile) -> TokenSet {
        let mut known = self.cluster.clone().unwrap_or_default();
        known.merge(&own.set);
        known
    }

    fn blind_spot(&self) -> Option<&'static str> {
        (self.cluster.is_none() && self.has_other_hosts).then_some(
            "Only this file was read. To see the tokens that were made on other hosts, \
             run this on a host, with --data and its data directory.",
        )
    }

    /// Changes the file, given all that is known.
    fn update<T>(&self, change: impl FnOnce(&mut TokenSet, &TokenSet) -> Outcome<T>) -> Outcome<T> {
        let path = &self.file;
        let cannot_write =
            |error| Failure::failed(format!("cannot write {}: {error}", path.display()));
        let _lock = file::lock(path).map_err(cannot_write)?;
        let mut own = self.load()?;
        let known = self.known(&own);
        let result = change(&mut own.set, &known)?;
        own.written = Some(now_but_after(own.written));
        file::save(path, &own).map_err(cannot_write)?;
        Ok(result)
    }
}

/// The order of two acts must not depend on the clocks of the machines.
fn now_but_after(earlier: Option<WallTime>) -> WallTime {
    let next = earlier.map(|time| time + Duration::from_millis(1));
    tokens::now().max(next.unwrap_or_default())
}

fn create(
    visible: &VisibleTokens,
    grant: Grant,
    topology: Option<&Topology>,
    as_json: bool,
) -> Outcome {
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
            .map(tokens::wall_time)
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
    visible.update(|own, known| {
        own.add(Token {
            created: now_but_after(known.revoked_until(&token.identity)),
            ..token.clone()
        });
        Ok(())
    })?;
    let summary = format!(
        "Added token {} to {}: {} has the right `{}` for {}.",
        token.id(),
        visible.file.display(),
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

fn revoke(visible: &VisibleTokens, which: &str, as_json: bool) -> Outcome {
    let revoked = visible.update(|own, known| {
        let is_named = |token: &&Token| token.id() == which || *token.identity == *which;
        let revoked: Vec<_> = known.tokens().filter(is_named).cloned().collect();
        if revoked.is_empty() {
            let hint = visible.blind_spot().unwrap_or_default();
            return Err(Failure::failed(format!(
                "there is no token with the id or identity `{which}`\n{hint}"
            )));
        }
        for token in &revoked {
            own.revoke(token.hash);
            if *token.identity == *which {
                own.revoke_identity(token.identity.clone(), tokens::now());
            }
        }
        Ok(revoked)
    })?;
    output::note(format!(
        "Revoked on every host, within seconds of one reading {}:",
        visible.file.display()
    ));
    list(revoked.iter(), as_json)
}

fn list<'a>(tokens: impl Iterator<Item = &'a Token>, as_json: bool) -> Outcome {
    let mut tokens: Vec<_> = tokens.cloned().collect();
    tokens.sort_by_key(|token| token.created);
    if as_json {
        return output::print_json(&tokens.iter().map(describe).collect::<Vec<_>>());
    }
    if tokens.is_empty() {
        output::note("There are no tokens.");
        return Ok(());
    }
    let mut table = Table::new(["ID", "IDENTITY", "RIGHT", "FOR", "EXPIRES"]);
    for token in &tokens {
        let expires = token
            .expires
            .map(|time| tokens::timestamp(time).to_string())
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
        "expires": token.expires.map(|time| tokens::timestamp(time).to_string()),
    })
}
