//! Reads the labels before `.service` as a handle, perhaps with a tag, in Consul's spellings.

use worldtree_location::Handle;

/// One way to understand a name.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Reading {
    pub handle: Handle,
    pub tag: Option<String>,
    /// The name has the form of RFC 2782, and so no addresses.
    pub srv_only: bool,
}

/// Handles and tags may both have dots, so there can be several. The first that finds something wins.
pub(super) fn readings(text: &str) -> Vec<Reading> {
    let reading = |handle: &str, tag: Option<&str>, srv_only| {
        Some(Reading {
            handle: Handle::parse(handle).ok()?,
            tag: tag.map(str::to_owned),
            srv_only,
        })
    };
    let whole = reading(text, None, false);
    let all = match text
        .strip_prefix('_')
        .and_then(|rest| rest.rsplit_once("._"))
    {
        Some((handle, tag @ "tcp")) => [reading(handle, Some(tag), true), None, None],
        Some((handle, tag)) => [whole, reading(handle, Some(tag), true), None],
        None => {
            // Trying every dot would let one question cost a hundred lookups.
            let (first, last) = (text.split_once('.'), text.rsplit_once('.'));
            let tagged = |(tag, handle)| reading(handle, Some(tag), false);
            [
                whole,
                first.and_then(tagged),
                last.filter(|_| last != first).and_then(tagged),
            ]
        }
    };
    all.into_iter().flatten().collect()
}
