//! Turns the files of `worldtree publish` into tuples.

use std::io::Read;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use regex::Regex;
use worldtree_registry::{Fragment, InputError, Key, Publication, Stamp, When, read_tuples};

use super::Args;
use crate::cli::query::is_stdin;
use crate::cli::query_file::url_of;

/// A file is parsed in memory, where it takes several times its size.
const MAX_FILE_BYTES: u64 = 1 << 30;
/// With `--keep-alive`, the tuples of a provider that has died should go soon.
const KEPT_ALIVE_FOR: Duration = Duration::from_secs(60);

/// What changes when any of the files does.
pub(super) type Marks = Vec<Option<(SystemTime, u64)>>;

pub(super) fn marks(args: &Args) -> Marks {
    let mark = |file| {
        std::fs::metadata(file)
            .and_then(|metadata| Ok((metadata.modified()?, metadata.len())))
            .ok()
    };
    args.files.iter().map(mark).collect()
}

pub(super) fn read_all(args: &Args) -> Result<Vec<Publication>, String> {
    let mut all = Vec::new();
    for file in &args.files {
        let tuples = read(file, args).and_then(|tuples| {
            tuples
                .into_iter()
                .map(|tuple| with_options(tuple, args))
                .collect::<Result<Vec<_>, _>>()
        });
        all.extend(tuples.map_err(|why| format!("{}: {why}", file.display()))?);
    }
    Ok(all)
}

fn read_bytes(file: &Path) -> std::io::Result<Bytes> {
    let source: Box<dyn Read> = if is_stdin(file) {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file)?)
    };
    let mut bytes = Vec::new();
    check_size(source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64)?;
    Ok(bytes.into())
}

fn check_size(bytes: u64) -> std::io::Result<()> {
    match bytes {
        0 => Err(std::io::Error::other("it is empty")),
        1..=MAX_FILE_BYTES => Ok(()),
        _ => Err(std::io::Error::other("it is larger than 1 GiB; split it")),
    }
}

fn read(file: &Path, args: &Args) -> Result<Vec<Publication>, String> {
    let bytes = read_bytes(file).map_err(|error| error.to_string())?;
    let media_type = args
        .content_type
        .as_deref()
        .or_else(|| mime_guess::from_path(file).first_raw());
    if args.link.is_none() && !args.as_content {
        // A broken tuple set must not pass for text.
        let is_text = matches!(media_type, None | Some("text/plain"));
        let why = match read_tuples(&bytes, args.content_type.as_deref()) {
            Ok(tuples) => return Ok(tuples),
            Err(error @ InputError::Tuple(..)) => Some(error.to_string()),
            Err(InputError::Malformed(why)) => shows_tuples(&bytes).then_some(why),
            Err(InputError::SomethingElse) => (is_text && has_preamble(&bytes))
                .then(|| "text such as a title or a comment comes before its tuples".to_owned()),
        };
        if let Some(why) = why {
            return Err(format!(
                "{why}\nTo publish the whole file as content, give it a --link, or pass --as-content."
            ));
        }
    }
    let link = args
        .link
        .clone()
        .or_else(|| url_of(file).filter(|_| !is_stdin(file)));
    let link = link.ok_or("it is not a tuple set, so name its tuple with --link")?;
    let content = Fragment::content(&bytes, media_type)?;
    let kind = args
        .kind
        .as_deref()
        .or(content.media_type())
        .unwrap_or("application/xml")
        .into();
    Ok(vec![Publication {
        kind: Some(kind),
        content: Some(content),
        ..Publication::new(Key::new(&link, "")?)
    }])
}

/// Enough of a file to tell what it was meant to be, even if its encoding has it refused.
fn start(bytes: &[u8]) -> String {
    worldtree_text::decode_lossy(&bytes[..bytes.len().min(8192)]).replace('\0', "")
}

fn shows_tuples(bytes: &[u8]) -> bool {
    static TUPLE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?i)<(\w+:)?tuple(set)?[\s>]|[{,]\s*"link"\s*:"#).expect("a valid pattern")
    });
    TUPLE.is_match(&start(bytes))
}

fn has_preamble(bytes: &[u8]) -> bool {
    !start(bytes).trim_start().starts_with(['<', '[', '{']) && shows_tuples(bytes)
}

fn with_options(mut tuple: Publication, args: &Args) -> Result<Publication, String> {
    if let (Some(ctx), "") = (&args.ctx, tuple.key.ctx()) {
        tuple.key = Key::new(tuple.key.link(), ctx)?;
    }
    tuple.kind = tuple.kind.or_else(|| args.kind.as_deref().map(Into::into));
    let unbounded = args.keep_alive && tuple.stamps[1..] == [None, None];
    match args.ttl.or(unbounded.then_some(KEPT_ALIVE_FOR)) {
        Some(Duration::MAX) => tuple.stamps[2] = Some(When::At(Stamp::INFINITY)),
        Some(ttl) => {
            // A TS2 of the file's own stays only if it is sure to come before the new TS3.
            let [_, ts2, ts3] = &mut tuple.stamps;
            *ts2 = ts2.filter(|ts2| ts2.span().is_some_and(|span| span <= ttl));
            *ts3 = Some(When::after(ttl));
        }
        None => {}
    }
    Ok(tuple)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_file_has_1_byte_to_1_gib() {
        let taken = [0, 1, 1 << 30, (1 << 30) + 1].map(|bytes| super::check_size(bytes).is_ok());
        assert_eq!(taken, [false, true, true, false]);
    }
}
