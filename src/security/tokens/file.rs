//! The tokens file: `worldtree token` writes it, and the host beside it tells the cluster.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write as _};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;
use std::sync::Arc;

use worldtree_mesh::WallTime;
use worldtree_topology::TopologyError;
use worldtree_topology::yaml::{self, Node};

use super::{
    MAX_SCOPES, SecretHash, Token, TokenSet, parse_identity, parse_name, timestamp, wall_time,
};
use crate::security::Right;

/// Version 1 had only `tokens`, and those without `created`.
const VERSION: u32 = 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct TokensFile {
    /// When a command last wrote it. This tells an older copy from an edit by hand.
    pub written: Option<WallTime>,
    pub set: TokenSet,
}

pub(crate) fn load(path: &Path) -> Result<TokensFile, TopologyError> {
    let parsed =
        yaml::read_text(path).and_then(|text| parse(&text).map_err(|error| error.quoting(&text)));
    parsed.map_err(|error| error.in_file(path))
}

pub(crate) fn parse(text: &str) -> yaml::Result<TokensFile> {
    let root = yaml::parse(text)?;
    if root.is_null() {
        return Ok(TokensFile::default());
    }
    if let Some((_, version)) = root
        .entries()?
        .iter()
        .find(|(key, _)| key.text() == Ok("version"))
    {
        version.parse_if(
            &format!("a version that this worldtree reads, 1 to {VERSION}"),
            |found: &u32| (1..=VERSION).contains(found),
        )?;
    }
    let fields = root.fields(&[
        "version",
        "written",
        "revoked",
        "revoked_identities",
        "tokens",
    ])?;
    fields.require("version")?;
    let mut set = TokenSet::default();
    for hash in fields.list("revoked", hash)? {
        set.revoke(hash);
    }
    for (identity, until) in fields.list("revoked_identities", revoked_identity)? {
        set.revoke_identity(identity, until);
    }
    for token in fields.list("tokens", token)? {
        set.add(token);
    }
    let written = fields.read("written", time)?;
    Ok(TokensFile { written, set })
}

fn hash(node: &Node) -> yaml::Result<SecretHash> {
    node.parse("a hash written by `worldtree token`")
}

fn identity(node: &Node) -> yaml::Result<Arc<str>> {
    let identity = parse_identity(node.text()?);
    identity.map(Arc::from).map_err(|error| node.error(error))
}

fn time(node: &Node) -> yaml::Result<WallTime> {
    node.parse("a time such as 2030-01-31T12:00:00Z")
        .map(wall_time)
}

fn revoked_identity(node: &Node) -> yaml::Result<(Arc<str>, WallTime)> {
    let fields = node.fields(&["identity", "until"])?;
    Ok((
        identity(fields.require("identity")?)?,
        time(fields.require("until")?)?,
    ))
}

fn token(node: &Node) -> yaml::Result<Token> {
    let fields = node.fields(&[
        "identity", "right", "domains", "handles", "sites", "created", "expires", "hash",
    ])?;
    let rights = [
        ("read", Right::Read),
        ("write", Right::Write),
        ("admin", Right::Admin),
    ];
    Ok(Token {
        hash: hash(fields.require("hash")?)?,
        edited: Default::default(),
        identity: identity(fields.require("identity")?)?,
        created: fields.read("created", time)?.unwrap_or_default(),
        right: fields.require("right")?.choice(&rights)?,
        domains: fields.read("domains", scopes)?.unwrap_or_default(),
        handles: fields.read("handles", scopes)?.unwrap_or_default(),
        sites: fields.read("sites", scopes)?.unwrap_or_default(),
        expires: fields.read("expires", time)?,
    })
}

/// An empty list is refused: taking out a token's last limit must not quietly make it unlimited.
fn scopes(node: &Node) -> yaml::Result<Vec<String>> {
    if !(1..=MAX_SCOPES).contains(&node.items().len()) {
        return Err(node.error(format!(
            "list 1 to {MAX_SCOPES} names, or leave the key out for no limit"
        )));
    }
    node.list(|item| parse_name(item.text()?).map_err(|error| item.error(error)))
}

/// Revocations come first, and a token's hash last. So a file that is cut short never holds a
/// token without its limits.
pub(crate) fn render(TokensFile { written, set }: &TokensFile) -> String {
    let mut text = format!(
        "# Written by `worldtree token`, which keeps no other comments.\nversion: {VERSION}\n"
    );
    if let Some(written) = *written {
        let _ = writeln!(text, "written: \"{}\"", timestamp(written));
    }
    text.push_str("revoked:\n");
    for hash in &set.revoked {
        let _ = writeln!(text, "  - \"{hash}\"");
    }
    text.push_str("revoked_identities:\n");
    for (identity, &until) in &set.revoked_identities {
        let (identity, until) = (serde_json::json!(identity), timestamp(until));
        let _ = writeln!(text, "  - {{identity: {identity}, until: \"{until}\"}}");
    }
    text.push_str("tokens:\n");
    let mut tokens: Vec<_> = set.tokens().collect();
    tokens.sort_by_key(|token| token.created);
    for token in tokens {
        // JSON strings and lists are YAML too.
        let _ = writeln!(
            text,
            "  - identity: {}\n    right: {}",
            serde_json::json!(token.identity),
            token.right
        );
        for (key, names) in [
            ("domains", &token.domains),
            ("handles", &token.handles),
            ("sites", &token.sites),
        ] {
            if !names.is_empty() {
                let _ = writeln!(text, "    {key}: {}", serde_json::json!(names));
            }
        }
        let _ = writeln!(text, "    created: \"{}\"", timestamp(token.created));
        if let Some(expires) = token.expires {
            let _ = writeln!(text, "    expires: \"{}\"", timestamp(expires));
        }
        let _ = writeln!(text, "    hash: \"{}\"", token.hash);
    }
    text
}

/// Keeps other commands from changing a tokens file until it is dropped.
pub(crate) fn lock(path: &Path) -> io::Result<File> {
    let mut name = path.as_os_str().to_owned();
    name.push(".lock");
    // Reading is enough to lock it, so one that root has left is in nobody's way.
    let create = |_| File::options().create(true).append(true).open(&name);
    let file = File::open(&name).or_else(create)?;
    file.lock()?;
    Ok(file)
}

pub(crate) fn save(path: &Path, file: &TokensFile) -> io::Result<()> {
    let text = render(file);
    // Whatever a host could not read back, such as too large a file, would lock everyone out.
    parse(&text).map_err(io::Error::other)?;
    let is_new = !path.exists();
    worldtree_mesh::replace_file(path, |file| {
        if is_new {
            give_to_folders_owner(file, path);
        }
        file.write_all(text.as_bytes())
    })
}

/// Only root may, and root must: a host that runs as the folder's owner could not read a file of root's.
fn give_to_folders_owner(file: &File, path: &Path) {
    let path = std::path::absolute(path).ok();
    if let Some(folder) = path.and_then(|path| path.parent()?.metadata().ok()) {
        let _ = fchown(file, Some(folder.uid()), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::tokens::Keyring;

    fn file_of(tokens: &[Token]) -> TokensFile {
        let mut file = TokensFile::default();
        tokens.iter().for_each(|token| file.set.add(token.clone()));
        file
    }

    fn limited() -> (String, Token) {
        let (secret, token) = Token::issue("no: \"#\\ é", Right::Write);
        let expires = Some(WallTime(2_000_000_000_000));
        (
            secret,
            Token {
                handles: vec!["*x".into(), "~".into()],
                domains: vec!["010".into()],
                expires,
                ..token
            },
        )
    }

    #[test]
    fn a_file_reads_back_and_holds_no_secret() {
        let (secret, token) = limited();
        let mut file = file_of(&[token.clone(), Token::issue("root", Right::Admin).1]);
        file.written = Some(WallTime(1_999));
        file.set.revoke(SecretHash::of(b"gone"));
        file.set
            .revoke_identity(token.identity.clone(), WallTime(5));
        let text = render(&file);
        assert_eq!(parse(&text), Ok(file.clone()));
        assert!(!text.contains(&secret[3..]));
        let keyring = Keyring::new(file.set.tokens());
        assert_eq!(**keyring.find(secret.as_bytes()).unwrap(), token);
        assert!(keyring.find(token.hash.to_string().as_bytes()).is_none());
    }

    #[test]
    fn a_damaged_file_never_widens_a_token() {
        let token = limited().1;
        let text = render(&file_of(std::slice::from_ref(&token)));
        for (end, _) in text.char_indices() {
            assert!(
                parse(&text[..end])
                    .unwrap_or_default()
                    .set
                    .tokens()
                    .all(|read| *read == token)
            );
        }
        let refusal = |from, to| {
            parse(&text.replace(from, to))
                .unwrap_err()
                .message()
                .to_owned()
        };
        assert!(refusal("domains", "domain").contains("did you mean `domains`?"));
        assert!(refusal("[\"010\"]", "[]").contains("leave the key out"));
        assert!(refusal("version: 2", "version: 3").contains("1 to 2"));
    }

    #[test]
    fn an_identity_and_each_list_have_a_limit() {
        let reads = |[identity, domains, handles, sites]: [usize; 4]| {
            let mut token = Token::issue(&"x".repeat(identity), Right::Read).1;
            [token.domains, token.handles, token.sites] =
                [domains, handles, sites].map(|count| vec!["a".into(); count]);
            parse(&render(&file_of(&[token]))).is_ok()
        };
        let limits = [128, 256, 256, 256];
        assert!(reads(limits));
        for index in 0..limits.len() {
            let mut sizes = limits;
            sizes[index] += 1;
            assert!(!reads(sizes), "{sizes:?}");
        }
    }
}
