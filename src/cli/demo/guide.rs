//! Tells the user what the demo holds and what to try, in commands that work when pasted.

use std::fmt::Write;
use std::path::Path;

use worldtree_topology::Topology;

use super::hosts::{Member, RESTART_AFTER};
use super::site::{self, Site};
use crate::cli::DEFAULT_SERVER;
use crate::cli::output::{BOLD, DIM, GOOD};

const THINGS_TO_TRY: [(&str, &str); 9] = [
    (
        "Find the printer in London. Ask twice: the second path is shorter.",
        "lookup printer --from amsterdam --trace",
    ),
    (
        "Find the three nearest of an object's replicas.",
        "lookup mirror --from tokyo --limit 3",
    ),
    (
        "Follow an object that moves every few seconds. Ctrl-C ends it.",
        "lookup plane --watch",
    ),
    (
        "See where the tree keeps a commuter's address.",
        "records laptop",
    ),
    (
        "Add an object of your own.",
        "insert kettle 192.0.2.9:80 --in paris",
    ),
    (
        "List the storage services of every city, nearest to Tokyo first.",
        r#"query '/tupleset/tuple[content/service/@kind = "storage"]/string(@link)' --from tokyo"#,
    ),
    (
        "Follow the least loaded execution service in the world. Ctrl-C ends it.",
        "query '(for $l in //load[@cpu] order by number($l/@cpu) return $l)[1]' --watch",
    ),
    (
        "See why one of the shop's instances is failing.",
        "services shop",
    ),
    ("See the hosts and what they hold.", "status"),
];

/// `members` is empty when the demo is one process.
pub(super) fn text(topology: &Topology, server: &str, site: &Site, members: &[Member]) -> String {
    let program = program();
    let command = |arguments: &str, server: &str| {
        if server == DEFAULT_SERVER && std::env::var_os("WORLDTREE_SERVER").is_none() {
            format!("{program} {arguments}")
        } else {
            format!("{program} {arguments} --server {}", shell_word(server))
        }
    };
    let mut text = format!(
        "{GOOD}The demo is ready{GOOD:#} at {BOLD}{server}{BOLD:#}, with {} cities. Open that address for the dashboard.\n\
         Its objects, its services, its sites and their traffic are generated, and nothing is kept when it ends.\n",
        topology.leaves().count()
    );
    if let Some(dns) = topology
        .first_host()
        .dns
        .as_ref()
        .and_then(|dns| dns.listen.first())
    {
        let zone = &topology.dns().zone;
        let _ = writeln!(
            text,
            "It answers DNS too: dig @{} -p {} printer.service.{zone} SRV",
            dns.ip(),
            dns.port()
        );
    }
    for member in members {
        let _ = write!(
            text,
            "\n  {:<6} {}  process {}",
            member.name,
            member.url(),
            member.pid()
        );
    }
    text.push_str(if members.is_empty() { "\n" } else { "\n\n" });
    text.push_str("Try these in another terminal:\n");
    let mut suggest = |why: &str, commands: &[String]| {
        let _ = write!(
            text,
            "\n  {DIM}# {why}{DIM:#}\n  {}\n",
            commands.join("\n  ")
        );
    };
    for (why, arguments) in THINGS_TO_TRY {
        suggest(why, &[command(arguments, server)]);
    }
    let url = shell_word(&format!("{server}/api/v1/objects/printer?from=paris"));
    suggest(
        "Ask over HTTP. /api/v1/openapi.json describes every route.",
        &[format!("curl {url}")],
    );
    let policy = format!(
        "{server}/api/v1/sites/{}/documents?path=/scores.json",
        site::NAME
    );
    suggest(
        "Read the site from its server in Tokyo, in a browser too. Then see which policy a document chose, and why.",
        &[
            format!("curl -i {}", site.url(site::NAME, "tokyo")),
            format!("curl {}", shell_word(&policy)),
        ],
    );
    suggest(
        "Visit the shop in Paris. The instance there is failing, so London's answers.",
        &[format!("curl {}", site.url(super::shop::NAME, "paris"))],
    );
    if let Some(victim) = members.last() {
        let why = format!(
            "Kill {}, and watch the others carry on. The demo starts it again after {} s.",
            victim.name,
            RESTART_AFTER.as_secs()
        );
        let kill = format!("kill -9 {}", victim.pid());
        suggest(
            &why,
            &[
                kill,
                command("lookup plane --watch", server),
                command("status", server),
            ],
        );
    }
    text + "\nCtrl-C stops the demo."
}

/// How to call this program from any folder: by name if the search path leads to it.
fn program() -> String {
    let Ok(this) = std::env::current_exe().and_then(|path| path.canonicalize()) else {
        return "worldtree".to_owned();
    };
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&search_path)
        .find_map(|folder| folder.join("worldtree").canonicalize().ok());
    let path = if found.as_ref() == Some(&this) {
        Path::new("worldtree")
    } else {
        &this
    };
    shell_word(&path.to_string_lossy())
}

fn shell_word(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c))
    {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
