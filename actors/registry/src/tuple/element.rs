//! The `<tuple>` element that queries see.

use std::fmt::Write;
use std::sync::LazyLock;

use worldtree_xquery::error::Result;
use worldtree_xquery::name::QName;
use worldtree_xquery::tree::{Builder, CopyMode, Origin, Tree};

use crate::content::{CONTENT, Fragment, METADATA};
use crate::key::Key;
use crate::stamps::{Stamp, Stamps};

const STAMPS: usize = 4;

/// The element, then its attributes in order. The stamps come last, where [`restamp`] finds them.
static NAMES: LazyLock<[QName; 9]> = LazyLock::new(|| {
    [
        "tuple", "link", "type", "ctx", "domain", "TS1", "TC", "TS2", "TS3",
    ]
    .map(QName::plain)
});

/// All of an element but its key and stamps.
#[derive(Clone, Default)]
pub(crate) struct Body<'a> {
    pub kind: &'a str,
    pub domain: &'a str,
    pub content: Option<Fragment>,
    pub metadata: Option<Fragment>,
}

impl<'a> Body<'a> {
    pub fn of(tree: &'a Tree) -> Self {
        let root = tree.clone().into_node(Origin::default());
        let part = |local| {
            root.cursor()
                .children()
                .find(|child| child.name().is_some_and(|name| name.is("", local)))
        };
        Self {
            kind: attribute(tree, "type"),
            domain: attribute(tree, "domain"),
            content: part(CONTENT).map(Fragment::held),
            metadata: part(METADATA).map(Fragment::held),
        }
    }

    pub fn compose(&self, key: &Key, stamps: Stamps) -> Tree {
        let build = || -> Result<Tree> {
            let mut builder = Builder::new();
            builder.start_element(NAMES[0].clone())?;
            with_texts(stamps, |texts| {
                let values = [key.link(), self.kind, key.ctx(), self.domain]
                    .into_iter()
                    .chain(texts);
                let mut given = NAMES[1..]
                    .iter()
                    .zip(values)
                    .filter(|(_, value)| !value.is_empty());
                given.try_for_each(|(name, value)| builder.attribute(name.clone(), value))
            })?;
            for part in [&self.content, &self.metadata]
                .into_iter()
                .flatten()
                .filter(|part| !part.is_blank())
            {
                builder.copy(part.cursor(), CopyMode::default())?;
            }
            builder.finish()
        };
        build().expect("distinct attributes and two elements of bounded size make a tree")
    }
}

/// An attribute of the element; empty if it is absent.
pub(crate) fn attribute<'a>(tree: &'a Tree, name: &str) -> &'a str {
    tree.root_attribute(name).unwrap_or_default()
}

/// The element with other stamps. It usually shares all but its text with the old one.
pub(crate) fn restamp(tree: &Tree, stamps: Stamps) -> Tree {
    let own = tree.attribute_pairs().take_while(|&(own, ..)| own).count();
    with_texts(stamps, |texts| {
        tree.with_root_attributes(own.saturating_sub(STAMPS), &texts)
    })
}

/// The element as it is without cached content.
pub(crate) fn without_content(tree: &Tree) -> Tree {
    let body = Body::of(tree);
    let (Some(_), Ok(key)) = (
        &body.content,
        Key::new(attribute(tree, "link"), attribute(tree, "ctx")),
    ) else {
        return tree.clone();
    };
    let bare = Body {
        content: None,
        ..body
    }
    .compose(&key, Stamps::default());
    let own = bare.attribute_pairs().take_while(|&(own, ..)| own).count();
    let [ts1, ts2, ts3] = ["TS1", "TS2", "TS3"].map(|name| attribute(tree, name));
    bare.with_root_attributes(own - STAMPS, &[ts1, "0", ts2, ts3])
}

fn with_texts<T>(stamps: Stamps, using: impl FnOnce([&str; STAMPS]) -> T) -> T {
    let mut text = String::with_capacity(64);
    let ranges = [stamps.ts1, stamps.tc, stamps.ts2, stamps.ts3].map(|stamp: Stamp| {
        let start = text.len();
        let _ = write!(text, "{stamp}");
        start..text.len()
    });
    using(ranges.map(|range| &text[range]))
}
