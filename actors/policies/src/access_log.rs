//! Reads an access log in Common or Combined Log Format, plain or gzip, in any order.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, SocketAddr};

use flate2::bufread::MultiGzDecoder;
use foldhash::HashMap;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use worldtree_text::TextError;
use worldtree_topology::WallTime;

/// Servers refuse request lines far shorter than this. A longer line is skipped without being held.
const MAX_LINE: usize = 64 * 1024;
/// Requests in one log. Reading and replaying take about 64 bytes for each.
const MAX_REQUESTS: usize = 100_000_000;
/// A logged size above this, a petabyte, is a damaged line.
const MAX_SIZE: u64 = 1 << 50;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("cannot read the log: {0}")]
    Io(#[from] io::Error),
    #[error("the log has more than {MAX_REQUESTS} requests; replay a part of it")]
    TooLong,
    #[error(transparent)]
    NotText(#[from] TextError),
    #[error("the log is empty")]
    Empty,
    #[error("no line is in Common or Combined Log Format, as UTF-8; line {number} is: {text:?}")]
    OtherFormat { number: u64, text: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Get,
    Head,
    Other,
}

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Line {
    pub time: WallTime,
    pub client: u32,
    pub path: u32,
    pub bytes: u64,
    status: u16,
    verb: Verb,
}

impl Line {
    /// Whether a copy of the document could have answered it.
    pub fn is_for_document(&self) -> bool {
        self.verb != Verb::Other && matches!(self.status, 200 | 206 | 304)
    }

    /// Whether its size is the document's, unless the transfer was aborted.
    pub fn has_whole_body(&self) -> bool {
        self.verb == Verb::Get && self.status == 200
    }
}

/// The requests of a log, in order of time.
#[derive(Debug, Default)]
pub struct AccessLog {
    pub(crate) lines: Vec<Line>,
    pub(crate) clients: Vec<String>,
    pub(crate) paths: Vec<String>,
    /// Lines that are neither empty nor a request.
    pub skipped: u64,
    /// The number and the start of the first of them.
    pub first_skipped: Option<(u64, String)>,
}

#[derive(Default)]
struct Names(HashMap<String, u32>);

impl Names {
    fn number(&mut self, name: &str) -> u32 {
        let next = self.0.len() as u32;
        self.0
            .get(name)
            .copied()
            .unwrap_or_else(|| *self.0.entry(name.to_owned()).or_insert(next))
    }

    fn into_list(self) -> Vec<String> {
        let mut list = vec![String::new(); self.0.len()];
        for (name, number) in self.0 {
            list[number as usize] = name;
        }
        list
    }
}

impl AccessLog {
    pub fn read(input: impl Read) -> Result<Self, LogError> {
        let mut input = BufReader::new(decoded(input)?);
        let (mut log, mut clients, mut paths) =
            (Self::default(), Names::default(), Names::default());
        let (mut buffer, mut number) = (Vec::new(), 0);
        while next_line(&mut input, &mut buffer)? {
            number += 1;
            let text = String::from_utf8_lossy(&buffer);
            let text = text.trim_matches(|c: char| {
                c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\u{1a}')
            });
            // Two paths that differ in bytes which cannot be read would pass for one.
            let is_whole = buffer.len() <= MAX_LINE && !text.contains(char::REPLACEMENT_CHARACTER);
            match is_whole
                .then(|| parse(text, &mut clients, &mut paths))
                .flatten()
            {
                Some(_) if log.lines.len() == MAX_REQUESTS => return Err(LogError::TooLong),
                Some(line) => log.lines.push(line),
                None if text.is_empty() => {}
                None => {
                    log.skipped += 1;
                    log.first_skipped
                        .get_or_insert_with(|| (number, text.chars().take(120).collect()));
                }
            }
        }
        if log.lines.is_empty() {
            return Err(match log.first_skipped {
                None => LogError::Empty,
                Some((_, text)) if text.contains('\0') => TextError::ZeroBytes.into(),
                Some((number, text)) => LogError::OtherFormat { number, text },
            });
        }
        log.lines.sort_by_key(|line| line.time);
        Ok(Self {
            clients: clients.into_list(),
            paths: paths.into_list(),
            ..log
        })
    }

    pub fn requests(&self) -> usize {
        self.lines.len()
    }
}

/// Undoes gzip, and gives UTF-8.
fn decoded<'a>(input: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut input = BufReader::new(input);
    let is_gzip = input.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    let plain: Box<dyn Read> = if is_gzip {
        Box::new(MultiGzDecoder::new(input))
    } else {
        Box::new(input)
    };
    Ok(worldtree_text::stream(plain))
}

/// Reads up to an LF, a CRLF or a CR, keeping no more than one byte over the limit. False at the end.
fn next_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    loop {
        let available = input.fill_buf()?;
        if available.is_empty() {
            return Ok(!line.is_empty());
        }
        let end = available
            .iter()
            .position(|byte| matches!(byte, b'\n' | b'\r'));
        let length = end.unwrap_or(available.len());
        line.extend_from_slice(&available[..length.min(MAX_LINE + 1 - line.len())]);
        let after_cr = available.get(length) == Some(&b'\r');
        input.consume(length + usize::from(end.is_some()));
        if after_cr && input.fill_buf()?.starts_with(b"\n") {
            input.consume(1);
        }
        if end.is_some() {
            return Ok(true);
        }
    }
}

fn parse(text: &str, clients: &mut Names, paths: &mut Names) -> Option<Line> {
    let (before, rest) = text.split_once('"')?;
    let (who, when) = before.trim_end().strip_suffix(']')?.rsplit_once('[')?;
    // Servers that do not escape quotes leave them in the request, so it ends at the first one that a status follows.
    let (request, status, bytes) = rest.match_indices('"').find_map(|(end, _)| {
        let mut after = rest[end + 1..].split_whitespace();
        let status = after
            .next()?
            .parse()
            .ok()
            .filter(|status| (100..600_u16).contains(status))?;
        let bytes = after.next().and_then(|size| {
            if size == "-" {
                Some(0)
            } else {
                size.parse().ok()
            }
        })?;
        (bytes <= MAX_SIZE).then_some((&rest[..end], status, bytes))
    })?;
    let (method, target) = request.trim().split_once(char::is_whitespace)?;
    let is_version = |word: &str| {
        word.get(..5)
            .is_some_and(|start| start.eq_ignore_ascii_case("HTTP/"))
    };
    let target = target
        .rsplit_once(char::is_whitespace)
        .filter(|(_, last)| is_version(last))
        .map_or(target, |(path, _)| path);
    let verb = match method {
        _ if method.eq_ignore_ascii_case("GET") => Verb::Get,
        _ if method.eq_ignore_ascii_case("HEAD") => Verb::Head,
        _ => Verb::Other,
    };
    let time = parse_time(when.trim())?;
    Some(Line {
        time,
        client: clients.number(&client(who, &rest[request.len()..])?),
        path: paths.number(target.trim()),
        bytes,
        status,
        verb,
    })
}

/// The client, from the fields before the time and those after the request. Where a line has the
/// list of `X-Forwarded-For`, that is its first address; the others are proxies.
fn client(before: &str, after: &str) -> Option<String> {
    // nginx's stock format has the list in a third quoted field, after the referrer and the agent.
    // With a port, such a field is more likely the upstream's address.
    let appended = after
        .split('"')
        .nth(6)
        .and_then(|list| list.split(',').next()?.parse().ok());
    let appended = appended.map(|address: IpAddr| address.to_canonical());
    let joined = before.replace(", ", ",");
    let fields: Vec<&str> = joined.split_whitespace().collect();
    let field = match fields[..] {
        // Apache's `vhost_combined` puts the site and its port before the client.
        [first, second, _, _, ..] if second != "-" && !first.contains(',') => second,
        _ => fields.first()?,
    };
    let address = appended.or_else(|| first_address(field));
    Some(address.map_or_else(|| field.to_ascii_lowercase(), |address| address.to_string()))
}

/// Proxies write `unknown` for what they hide, and some add the client's port.
fn first_address(list: &str) -> Option<IpAddr> {
    let address = |item: &str| {
        let with_port = || item.parse().map(|socket: SocketAddr| socket.ip());
        item.parse().or_else(|_| with_port()).ok()
    };
    let first: IpAddr = list.split(',').map(str::trim).find_map(address)?;
    Some(first.to_canonical())
}

/// The format's own spelling or ISO 8601. A time without an offset is taken as UTC: only differences matter.
fn parse_time(text: &str) -> Option<WallTime> {
    let in_utc = |civil: DateTime| TimeZone::UTC.to_timestamp(civil).ok();
    let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S%.f %z", text)
        .ok()
        .or_else(|| text.parse().ok())
        .or_else(|| {
            in_utc(
                DateTime::strptime("%d/%b/%Y:%H:%M:%S%.f", text)
                    .or_else(|_| text.parse())
                    .ok()?,
            )
        })?;
    u64::try_from(time.as_millisecond()).ok().map(WallTime)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const CLEAN: &str = "b.example - - [01/Aug/2020:06:00:01 +0000] \"GET /é HTTP/1.1\" 200 12\n\
                         192.0.2.1 - - [01/Aug/2020:06:00:00 +0000] \"HEAD /a b HTTP/1.0\" 304 -\n";

    fn read(bytes: &[u8]) -> (Vec<Line>, Vec<String>, Vec<String>, u64) {
        let log = AccessLog::read(bytes).unwrap();
        (log.lines, log.clients, log.paths, log.skipped)
    }

    #[test]
    fn lines_are_sorted_and_their_parts_found() {
        let (lines, clients, paths, skipped) = read(CLEAN.as_bytes());
        assert_eq!(
            (clients, paths, skipped),
            (
                vec!["b.example".into(), "192.0.2.1".into()],
                vec!["/é".into(), "/a b".into()],
                0
            )
        );
        assert_eq!(
            lines[0],
            Line {
                time: WallTime(1_596_261_600_000),
                client: 1,
                path: 1,
                bytes: 0,
                status: 304,
                verb: Verb::Head
            }
        );
    }

    #[test]
    fn the_way_a_log_was_saved_changes_nothing() {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(CLEAN.as_bytes()).unwrap();
        let texts = [
            format!("\u{feff}{}", CLEAN.replace('\n', "\r\n\r\n")),
            CLEAN.replace('\n', "\r"),
            CLEAN.replace('\n', " \"https://example.org/\" \"Agent \\\" 200 1\"\n"),
            CLEAN
                .replace("Aug/2020:06", "AUG/2020:08")
                .replace("+0000", "+0200"),
            CLEAN
                .replace("01/Aug/2020:", "2020-08-01T")
                .replace(" +0000", "Z"),
            CLEAN
                .lines()
                .map(|line| format!("www.example.org:443 {line}\n"))
                .collect(),
        ];
        let binary = [
            gzip.finish().unwrap(),
            format!("\u{feff}{CLEAN}")
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect(),
        ];
        for saved in texts.map(String::into_bytes).iter().chain(&binary) {
            assert_eq!(
                read(saved),
                read(CLEAN.as_bytes()),
                "{}",
                String::from_utf8_lossy(saved)
            );
        }
    }

    #[test]
    fn a_client_behind_proxies_is_the_first_address_of_the_list() {
        for (before, after) in [
            ("198.51.100.7, 192.0.2.1 - -", ""),
            ("198.51.100.7,192.0.2.1, 192.0.2.2 - ann", ""),
            ("unknown, 198.51.100.7:4711, 192.0.2.1 - -", ""),
            ("www.example.org:443 198.51.100.7, 192.0.2.1 - -", ""),
            ("::ffff:198.51.100.7 - -", r#" "-" "192.0.2.9" "-""#),
            ("198.51.100.7 - -", r#" "-" "curl" "192.0.2.9:8080""#),
            ("192.0.2.1 - -", r#" "-" "curl" "198.51.100.7, 192.0.2.2""#),
        ] {
            let line =
                format!("{before} [07/Dec/2016:11:05:07 +0100] \"GET /a HTTP/1.1\" 200 571{after}");
            assert_eq!(read(line.as_bytes()).1, ["198.51.100.7"], "{line}");
        }
    }

    #[test]
    fn what_is_not_utf_8_is_skipped_or_refused_and_never_guessed() {
        let latin = Vec::from_iter(CLEAN.chars().map(|c| c as u8));
        let (lines, _, paths, skipped) = read(&latin);
        assert_eq!((lines.len(), paths, skipped), (1, vec!["/a b".into()], 1));
        let unmarked = Vec::from_iter(CLEAN.encode_utf16().flat_map(u16::to_le_bytes));
        assert!(matches!(
            AccessLog::read(&unmarked[..]),
            Err(LogError::NotText(_))
        ));
    }

    #[test]
    fn bad_lines_are_counted_and_a_wrong_format_is_named() {
        let padded = |length: usize| {
            let line = CLEAN.lines().next().unwrap();
            format!("{line} {}\n", "x".repeat(length - line.len() - 1))
        };
        let log = AccessLog::read(
            format!("{}title\n{}", padded(MAX_LINE), padded(MAX_LINE + 1)).as_bytes(),
        )
        .unwrap();
        assert_eq!(
            (log.requests(), log.skipped, log.first_skipped),
            (1, 2, Some((2, "title".into())))
        );
        assert!(matches!(
            AccessLog::read(&b"\n{\"json\": 1}"[..]),
            Err(LogError::OtherFormat { number: 2, .. })
        ));
    }
}
