//! Tuple sets as JSON.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{Fields, InputError, Publication, Source};
use crate::content::{CONTENT, Fragment, METADATA};

/// Values stay as they were written, so that content keeps its order and its numbers' digits.
type Object<'a> = BTreeMap<Cow<'a, str>, &'a RawValue>;

pub(super) fn read(text: &str, source: &Source) -> Result<Vec<Publication>, InputError> {
    let members: serde_json::Result<Vec<&RawValue>> = if text.trim_start().starts_with('[') {
        serde_json::from_str(text)
    } else {
        // One object, or one a line.
        serde_json::Deserializer::from_str(text)
            .into_iter()
            .collect()
    };
    let members =
        members.map_err(|error| InputError::Malformed(format!("not valid JSON: {error}")))?;
    let read = |(index, member): (usize, &&RawValue)| {
        let object: Option<Object> = serde_json::from_str(member.get()).ok();
        match object.filter(|object| object.keys().any(|name| name.eq_ignore_ascii_case("link"))) {
            Some(object) => tuple(&object, source).map_err(|why| InputError::Tuple(index + 1, why)),
            None if index == 0 => Err(InputError::SomethingElse),
            None => Err(InputError::Tuple(
                index + 1,
                "it is not an object with a `link`".into(),
            )),
        }
    };
    members.iter().enumerate().map(read).collect()
}

fn tuple(object: &Object<'_>, source: &Source) -> Result<Publication, String> {
    let (mut metadata, mut content, mut plain) = (None, None, Vec::with_capacity(object.len()));
    let (mut media_type, mut encoding, mut href) = (None, None, None);
    for (name, &value) in object.iter().filter(|(_, value)| value.get() != "null") {
        match &**name {
            _ if name.eq_ignore_ascii_case(CONTENT) => content = Some(value),
            _ if name.eq_ignore_ascii_case(METADATA) => {
                metadata = Some(fragment(METADATA, value, None, None)?)
            }
            "content_type" => media_type = Some(scalar(name, value)?),
            "encoding" => encoding = Some(scalar(name, value)?),
            "href" => href = Some(scalar(name, value)?),
            _ => plain.push((name, scalar(name, value)?)),
        }
    }
    let mut fields = Fields::default();
    plain
        .iter()
        .try_for_each(|(name, value)| fields.set(name, value))?;
    let content = match (content, href) {
        (Some(value), None) => Some(fragment(
            CONTENT,
            value,
            media_type.as_deref(),
            encoding.as_deref(),
        )?),
        (None, Some(href)) => Some(source.parts.content(&href)?),
        (None, None) => None,
        (Some(_), Some(_)) => return Err("it has both `content` and `href`".into()),
    };
    fields.finish(metadata, content, source)
}

fn scalar<'a>(name: &str, value: &'a RawValue) -> Result<Cow<'a, str>, String> {
    let text = value.get();
    match text
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inner) if !inner.contains('\\') => Ok(inner.into()),
        Some(_) => serde_json::from_str::<String>(text)
            .map(Cow::Owned)
            .map_err(|error| format!("`{name}`: {error}")),
        None if text.starts_with(['{', '[']) => Err(format!(
            "`{name}` cannot be an object or an array; only `content` and `metadata` can"
        )),
        None => Ok(text.into()),
    }
}

fn fragment(
    name: &str,
    value: &RawValue,
    media_type: Option<&str>,
    encoding: Option<&str>,
) -> Result<Fragment, String> {
    if !value.get().starts_with('"') {
        return Fragment::from_labelled(
            name,
            value.get(),
            media_type.or(Some("application/json")),
            encoding,
        );
    }
    let text = scalar(name, value)?;
    match (media_type, encoding) {
        (None, None) if text.is_empty() || text.trim_start().starts_with('<') => {
            Fragment::from_xml(name, text.trim_start())
        }
        (None, None) => Fragment::from_text(name, &text, "text/plain"),
        _ => Fragment::from_labelled(name, &text, media_type, encoding),
    }
}
