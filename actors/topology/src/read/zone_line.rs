//! Reads one DNS record in the syntax of a zone file.
//!
//! hickory reads the data. The line is split into words here first, because hickory would follow
//! `$INCLUDE` to any file, and reads several common slips as some other record without a word.

use hickory_proto::rr::{Name, RData};
use hickory_proto::serialize::binary::BinEncodable;
use hickory_proto::serialize::txt::Parser;

use super::values::is_dns_name;
use crate::DnsRecord;
use crate::error::quoted;

const DEFAULT_TTL: u32 = 300;
/// RFC 2181: resolvers take a greater one for 0.
const MAX_TTL: u32 = i32::MAX as u32;
/// The bytes in one string of a TXT record.
const MAX_STRING: usize = 255;

/// A type of record that can be listed.
struct Kind {
    name: &'static str,
    /// Its data, with a word for each that it must have.
    example: &'static str,
    /// Whether further words may follow.
    is_open: bool,
    /// Which word of the data is a name.
    target: Option<usize>,
}

const fn kind(
    name: &'static str,
    example: &'static str,
    is_open: bool,
    target: Option<usize>,
) -> Kind {
    Kind {
        name,
        example,
        is_open,
        target,
    }
}

const KINDS: [Kind; 8] = [
    kind("A", "192.0.2.1", false, None),
    kind("AAAA", "2001:db8::1", false, None),
    kind("CAA", "0 issue \"letsencrypt.org\"", false, None),
    kind("CNAME", "other.example.net.", false, Some(0)),
    kind("HTTPS", "1 .", true, Some(1)),
    kind("MX", "10 mail.example.net.", false, Some(1)),
    kind("SRV", "0 1 5060 sip.example.net.", false, Some(3)),
    kind("TXT", "\"text\"", true, None),
];

pub(super) struct ZoneLine<'a> {
    /// In lower case, as written: `@`, relative, or with a final dot.
    pub owner: String,
    ttl: Option<&'a str>,
    kind: &'static Kind,
    data: Vec<&'a str>,
}

impl<'a> ZoneLine<'a> {
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let mut words = words(text)?.into_iter().peekable();
        let owner = words.next().unwrap_or_default().to_ascii_lowercase();
        if owner.starts_with('$') {
            return Err("directives such as `$ORIGIN` are not read; give each record whole".into());
        }
        let below_wildcard = owner.strip_prefix("*.").unwrap_or(&owner);
        // A relative name may end in digits.
        let is_name = is_dns_name(&format!(
            "{}.x",
            below_wildcard.strip_suffix('.').unwrap_or(below_wildcard)
        ));
        if !(is_name || owner == "@" || owner == "*") {
            return Err(format!(
                "{} is not a name; a record begins with one, or with `@` for the site's own",
                quoted(&owner)
            ));
        }
        let is_class = |word: &&str| word.eq_ignore_ascii_case("IN");
        words.next_if(is_class);
        let ttl = words.next_if(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        words.next_if(is_class);
        let name = words.next().unwrap_or_default();
        let Some(kind) = KINDS
            .iter()
            .find(|kind| kind.name.eq_ignore_ascii_case(name))
        else {
            let known = KINDS.map(|kind| kind.name).join(", ");
            return Err(format!(
                "expected `NAME [TTL] TYPE DATA`, as in `@ MX 10 mail.example.net.`, with one of the types {known}"
            ));
        };
        let (data, needed) = (Vec::from_iter(words), kind.example.split(' ').count());
        if data.len() < needed || (data.len() > needed && !kind.is_open) {
            return Err(format!(
                "expected data as in `{} {}`",
                kind.name, kind.example
            ));
        }
        // Each word would be a string of its own, and readers join those without the spaces.
        if kind.name == "TXT" && data.len() > 1 && !data.iter().all(|word| word.starts_with('"')) {
            return Err("put the text in double quotes".into());
        }
        Ok(Self {
            owner,
            ttl,
            kind,
            data,
        })
    }

    /// The record that it stands for in the zone `origin`.
    pub fn under(&self, origin: &str) -> Result<DnsRecord, String> {
        let mut data = Vec::new();
        for (place, word) in self.data.iter().enumerate() {
            match *word {
                "@" if self.kind.target == Some(place) => data.push(format!("{origin}.")),
                name if self.kind.target == Some(place) => data.push(target(name, origin)?),
                text if self.kind.name == "TXT" => data.extend(strings(text)),
                word => data.push(word.to_owned()),
            }
        }
        let ttl = self.ttl.map_or(DEFAULT_TTL.to_string(), str::to_owned);
        let line = format!("@ {ttl} {} {}\n", self.kind.name, data.join(" "));
        let unreadable = |cause: &dyn std::fmt::Display| {
            format!(
                "this is no record as in `@ 1h {} {}`: {cause}",
                self.kind.name, self.kind.example
            )
        };
        let parsed = Parser::new(line, None, Some(Name::root())).parse();
        let (_, sets) = parsed.map_err(|error| unreadable(&error))?;
        let mut records = sets.values().flat_map(|set| set.records_without_rrsigs());
        let mut record = records
            .next()
            .ok_or_else(|| unreadable(&"it is empty"))?
            .clone();
        if let RData::HTTPS(https) = &mut record.data {
            // A zone file has them in any order, and the wire in this one.
            https.0.svc_params.sort_by_key(|(key, _)| u16::from(*key));
        }
        let name = match self.owner.strip_suffix('.') {
            Some(absolute) => absolute.to_owned(),
            None if self.owner == "@" => origin.to_owned(),
            None => format!("{}.{origin}", self.owner),
        };
        if !is_dns_name(&name.replacen('*', "x", 1)) {
            return Err(format!(
                "{} is not a DNS name of at most 253 bytes",
                quoted(&name)
            ));
        }
        if record.ttl > MAX_TTL {
            return Err(format!("a TTL is at most {MAX_TTL} seconds"));
        }
        Ok(DnsRecord {
            name,
            kind: record.record_type().into(),
            ttl: record.ttl,
            // Each type has one name at most, so there is nothing that it could be compressed against.
            data: record
                .data
                .to_bytes()
                .map_err(|error| unreadable(&error))?
                .into(),
        })
    }
}

/// A name in a record's data, with its final dot.
fn target(name: &str, origin: &str) -> Result<String, String> {
    match name {
        _ if name != "." && !is_dns_name(name) => {
            Err(format!("{} is not a DNS name", quoted(name)))
        }
        _ if name.ends_with('.') => Ok(name.to_owned()),
        _ if name.contains('.') => Err(format!(
            "`{name}` has no final dot, so a zone file means `{name}.{origin}.` by it; write that, or `{name}.`"
        )),
        _ => Ok(format!("{name}.{origin}.")),
    }
}

/// One word of a TXT record as quoted strings that each fit. Readers join them, as for a DKIM key.
fn strings(word: &str) -> Vec<String> {
    let text = word
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    let (mut strings, mut bytes) = (vec![String::new()], 0);
    let mut letters = text.unwrap_or(word).chars();
    while let Some(letter) = letters.next() {
        let letter = if letter == '\\' {
            letters.next().unwrap_or(letter)
        } else {
            letter
        };
        bytes += letter.len_utf8();
        if bytes > MAX_STRING {
            strings.push(String::new());
            bytes = letter.len_utf8();
        }
        if let Some(last) = strings.last_mut() {
            last.extend(matches!(letter, '"' | '\\').then_some('\\'));
            last.push(letter);
        }
    }
    strings
        .iter()
        .map(|string| format!("\"{string}\""))
        .collect()
}

/// Splits at spaces outside quotes. Parentheses only group lines in a zone file, so they count as spaces.
fn words(text: &str) -> Result<Vec<&str>, String> {
    let (mut words, mut start, mut is_quoted, mut is_escaped) = (Vec::new(), 0, false, false);
    for (at, letter) in text.char_indices().chain([(text.len(), ' ')]) {
        match letter {
            '\n' | '\r' => return Err("a record is one line; give each as an item of the list".into()),
            '0'..='9' if is_escaped => return Err("write the character itself in place of `\\DDD`".into()),
            _ if is_escaped && at < text.len() => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '“' | '”' => return Err("these are typographic quotes; use plain double quotes".into()),
            ';' => return Err("in a zone file `;` begins a comment; put the text in double quotes, or leave the comment out".into()),
            _ if letter.is_whitespace() || matches!(letter, '(' | ')') => {
                words.extend(Some(&text[start..at]).filter(|word| !word.is_empty()));
                start = at + letter.len_utf8();
            }
            _ => {}
        }
    }
    match is_quoted {
        true => Err("a closing double quote is missing".into()),
        false => Ok(words),
    }
}
