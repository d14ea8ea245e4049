//! Domain names as they are on the wire: each label after its length, and a zero at the end.

/// The limits of RFC 1035, the second with all the length bytes.
pub(super) const MAX_LABEL: usize = 63;
pub(super) const MAX_NAME: usize = 255;

/// `None` if a label is empty, or a limit is passed.
pub(super) fn from_labels<'a>(labels: impl Iterator<Item = &'a [u8]>) -> Option<Vec<u8>> {
    let mut name = Vec::with_capacity(64);
    for label in labels {
        if !(1..=MAX_LABEL).contains(&label.len()) {
            return None;
        }
        name.push(label.len() as u8);
        name.extend_from_slice(label);
    }
    name.push(0);
    (name.len() <= MAX_NAME).then_some(name)
}

/// For a name without a final dot.
pub(super) fn from_text(text: &str) -> Option<Vec<u8>> {
    from_labels(text.split('.').map(str::as_bytes))
}

/// The name, its parent, and so on up to the top-level domain. It also takes the front part of a name.
pub(super) fn ancestry(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let parents = std::iter::successors(Some(name), |name| {
        name.get(1 + usize::from(*name.first()?)..)
    });
    parents.take_while(|name| name.first().is_some_and(|length| *length > 0))
}

/// The labels, joined by dots. `None` unless they are UTF-8.
pub(super) fn to_text(name: &[u8]) -> Option<String> {
    let mut text = Vec::with_capacity(name.len());
    for rest in ancestry(name) {
        text.extend_from_slice(rest.get(1..=usize::from(rest[0]))?);
        text.push(b'.');
    }
    text.pop();
    String::from_utf8(text).ok()
}
