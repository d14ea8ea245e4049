//! API tokens and the file that lists them. Only their hashes are stored.

use std::collections::HashMap;
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write as _};
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use worldtree_topology::TopologyError;
use worldtree_topology::yaml::{self, Node};

use super::Right;

/// An identity is stored with each address that it owns.
const MAX_IDENTITY_BYTES: usize = 128;
/// Each request tries a token's domains, prefixes and sites in turn.
pub(crate) const MAX_SCOPES: usize = 256;
const VERSION: u32 = 1;

/// What the holder of one secret is, and may do.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Token {
    /// A secret has 256 random bits, so a fast hash without salt is enough.
    pub hash: blake3::Hash,
    pub identity: Arc<str>,
    pub right: Right,
    /// Empty: the whole tree.
    pub domains: Vec<String>,
    /// Prefixes of handles.
    pub handles: Vec<String>,
    pub sites: Vec<String>,
    pub expires: Option<Timestamp>,
}

impl Token {
    /// A new secret, and its token without limits.
    pub(crate) fn issue(identity: &str, right: Right) -> (String, Token) {
        let secret = format!(
            "wt_{:032x}{:032x}",
            rand::random::<u128>(),
            rand::random::<u128>()
        );
        let token = Token {
            hash: blake3::hash(secret.as_bytes()),
            identity: identity.into(),
            right,
            domains: Vec::new(),
            handles: Vec::new(),
            sites: Vec::new(),
            expires: None,
        };
        (secret, token)
    }

    /// A short name for it that reveals nothing of the secret.
    pub(crate) fn id(&self) -> String {
        self.hash.to_hex()[..12].to_owned()
    }

    /// Whether it is for some handles or sites, and so for nothing else.
    pub(crate) fn is_narrowed(&self) -> bool {
        !self.handles.is_empty() || !self.sites.is_empty()
    }

    /// Its limits in words.
    pub(crate) fn scope(&self) -> String {
        let named = |what: &str, names: &[String]| {
            (!names.is_empty()).then(|| format!("{what} {}", names.join(", ")))
        };
        let within = named(" in", &self.domains).unwrap_or_default();
        let entries = if self.is_narrowed() {
            named("handles starting with", &self.handles)
        } else {
            Some("everything".into())
        };
        let parts = [
            entries.map(|entries| entries + &within),
            named("the sites", &self.sites),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

/// Checks an identity, or another name that a token holds.
pub(crate) fn parse_name(text: &str) -> Result<String, String> {
    let odd = |c: char| c.is_control() || matches!(c, '\u{FEFF}' | '\u{FFFD}'..='\u{FFFF}');
    if text.is_empty() || text.trim() != text || text.contains(odd) {
        return Err("it must be printable text, with no space at either end".into());
    }
    Ok(text.to_owned())
}

pub(crate) fn parse_identity(text: &str) -> Result<String, String> {
    if text.len() > MAX_IDENTITY_BYTES {
        return Err(format!(
            "an identity has at most {MAX_IDENTITY_BYTES} bytes"
        ));
    }
    parse_name(text)
}

/// The tokens of one file, ready for requests.
#[derive(Default)]
pub(crate) struct Keyring(HashMap<blake3::Hash, Arc<Token>>);

impl Keyring {
    pub(crate) fn new(tokens: Vec<Token>) -> Keyring {
        Keyring(
            tokens
                .into_iter()
                .map(|token| (token.hash, Arc::new(token)))
                .collect(),
        )
    }

    /// Only hashes are compared, so timing tells nothing about a secret.
    pub(crate) fn find(&self, secret: &[u8]) -> Option<&Arc<Token>> {
        self.0.get(&blake3::hash(secret))
    }
}

pub(crate) fn load(path: &Path) -> Result<Vec<Token>, TopologyError> {
    let parsed =
        yaml::read_text(path).and_then(|text| parse(&text).map_err(|error| error.quoting(&text)));
    parsed.map_err(|error| error.in_file(path))
}

pub(crate) fn parse(text: &str) -> yaml::Result<Vec<Token>> {
    let root = yaml::parse(text)?;
    if root.is_null() {
        return Ok(Vec::new());
    }
    if let Some((_, version)) = root
        .entries()?
        .iter()
        .find(|(key, _)| key.text() == Ok("version"))
    {
        version.parse_if(
            &format!("version {VERSION}, the one this worldtree reads"),
            |&found: &u32| found == VERSION,
        )?;
    }
    let file = root.fields(&["version", "tokens"])?;
    file.require("version")?;
    file.list("tokens", token)
}

fn token(node: &Node) -> yaml::Result<Token> {
    let fields = node.fields(&[
        "identity", "right", "domains", "handles", "sites", "expires", "hash",
    ])?;
    let identity = fields.require("identity")?;
    let rights = [
        ("read", Right::Read),
        ("write", Right::Write),
        ("admin", Right::Admin),
    ];
    Ok(Token {
        hash: fields
            .require("hash")?
            .parse("a hash written by `worldtree token create`")?,
        identity: parse_identity(identity.text()?)
            .map_err(|error| identity.error(error))?
            .into(),
        right: fields.require("right")?.choice(&rights)?,
        domains: fields.read("domains", scopes)?.unwrap_or_default(),
        handles: fields.read("handles", scopes)?.unwrap_or_default(),
        sites: fields.read("sites", scopes)?.unwrap_or_default(),
        expires: fields.read("expires", |node| {
            node.parse("a time such as 2030-01-31T12:00:00Z")
        })?,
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

/// The hash comes last, so a file that is cut short never holds a token without its limits.
pub(crate) fn render(tokens: &[Token]) -> String {
    let mut text = format!(
        "# Written by `worldtree token`, which keeps no other comments.\nversion: {VERSION}\ntokens:\n"
    );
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
        if let Some(expires) = token.expires {
            let _ = writeln!(text, "    expires: \"{expires}\"");
        }
        let _ = writeln!(text, "    hash: \"{}\"", token.hash);
    }
    text
}

/// Keeps other commands from changing a tokens file until it is dropped.
pub(crate) fn lock(path: &Path) -> io::Result<File> {
    let mut name = path.as_os_str().to_owned();
    name.push(".lock");
    let file = File::options().create(true).append(true).open(name)?;
    file.lock()?;
    Ok(file)
}

pub(crate) fn save(path: &Path, tokens: &[Token]) -> io::Result<()> {
    let text = render(tokens);
    // Whatever a host could not read back, such as too large a file, would lock everyone out.
    parse(&text).map_err(io::Error::other)?;
    crate::host::replace_file(path, |file| file.write_all(text.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limited() -> (String, Token) {
        let (secret, token) = Token::issue("no: \"#\\ é", Right::Write);
        let expires = Some(Timestamp::from_second(2_000_000_000).unwrap());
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
        let tokens = vec![token.clone(), Token::issue("root", Right::Admin).1];
        let text = render(&tokens);
        assert_eq!(parse(&text), Ok(tokens.clone()));
        assert!(!text.contains(&secret[3..]));
        let keyring = Keyring::new(tokens);
        assert_eq!(**keyring.find(secret.as_bytes()).unwrap(), token);
        assert!(keyring.find(token.hash.to_hex().as_bytes()).is_none());
    }

    #[test]
    fn a_damaged_file_never_widens_a_token() {
        let token = limited().1;
        let text = render(std::slice::from_ref(&token));
        for (end, _) in text.char_indices() {
            assert!(
                parse(&text[..end])
                    .unwrap_or_default()
                    .iter()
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
        assert!(refusal("version: 1", "version: 2").contains("version 1"));
    }

    #[test]
    fn an_identity_and_each_list_have_a_limit() {
        let reads = |[identity, domains, handles, sites]: [usize; 4]| {
            let mut token = Token::issue(&"x".repeat(identity), Right::Read).1;
            [token.domains, token.handles, token.sites] =
                [domains, handles, sites].map(|count| vec!["a".into(); count]);
            parse(&render(&[token])).is_ok()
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
