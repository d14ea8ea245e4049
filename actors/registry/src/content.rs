//! The content and metadata of tuples, each held as the XML element that queries see.
//!
//! XML is the element's children. Anything else is its text, with the media type in `type`, and
//! with `encoding="base64"` if it is not text that XML can hold.

use data_encoding::BASE64;
use mime::Mime;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use worldtree_xquery::error::{Error, Result as XmlResult};
use worldtree_xquery::name::{QName, is_xml_char};
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{
    Builder, CopyMode, Cursor, Node, NodeKind, Origin, ReadOptions, Tree, decode_text, decode_xml,
    parse_xml_str,
};

/// Of one tuple, as XML. Its stored row must fit one write of the store, with room to spare.
pub const MAX_CONTENT_BYTES: usize = 8 << 20;
/// Metadata comes with every listing of links, so it is held to less.
const MAX_METADATA_BYTES: usize = 1 << 20;

pub(crate) const CONTENT: &str = "content";
pub(crate) const METADATA: &str = "metadata";

/// Published XML may use prefixes that it does not declare, as Figure 3.3 does.
pub(crate) const LENIENT: ReadOptions = ReadOptions {
    bind_undeclared_prefixes: true,
    fragment: false,
    element_root: false,
};

/// A `<content>` or `<metadata>` element.
#[derive(Clone, Debug)]
pub struct Fragment(Node);

impl Fragment {
    /// Content from a file or an HTTP body. Without a telling media type, the bytes decide.
    pub fn content(bytes: &[u8], media_type: Option<&str>) -> Result<Self, String> {
        if bytes.len() > MAX_CONTENT_BYTES {
            return Err(too_large(CONTENT, MAX_CONTENT_BYTES));
        }
        let media: Option<Mime> = media_type.and_then(|text| text.parse().ok());
        let charset = media
            .as_ref()
            .and_then(|media| media.get_param(mime::CHARSET))
            .map(|name| name.as_str());
        let essence = media
            .as_ref()
            .map_or("application/octet-stream", Mime::essence_str);
        let binary = || Self::wrap(CONTENT, essence, true, &BASE64.encode(bytes));
        match (essence, || decode_marked(bytes, charset)) {
            (_, text) if is_xml(essence) => Self::from_xml(CONTENT, &text()?),
            (_, text) if is_json(essence) => Self::from_json(CONTENT, &text()?, essence),
            // These two are what servers send for a file whose extension they do not know.
            ("text/plain", text) => {
                let text = text()?;
                Self::from_markup(&text)
                    .map_or_else(|| Self::from_text(CONTENT, &text, essence), Ok)
            }
            ("application/octet-stream", text) => match text() {
                Ok(text) if text.trim_start().starts_with(['<', '{', '[']) => {
                    Self::from_markup(&text).map_or_else(binary, Ok)
                }
                Ok(text) if text.chars().all(is_xml_char) => {
                    Self::from_text(CONTENT, &text, "text/plain")
                }
                _ => binary(),
            },
            (_, text) if essence.starts_with("text/") => {
                Self::from_text(CONTENT, &text()?, essence)
            }
            _ => binary(),
        }
    }

    /// Content that is XML or JSON, though no media type says so.
    fn from_markup(text: &str) -> Option<Self> {
        match text.trim_start().chars().next()? {
            '<' => Self::from_xml(CONTENT, text).ok(),
            '{' | '[' => Self::from_json(CONTENT, text, "application/json").ok(),
            _ => None,
        }
    }

    /// An XML document or fragment, as the children of an element `name`.
    pub(crate) fn from_xml(name: &str, text: &str) -> Result<Self, String> {
        let fragment = |error| {
            parse_xml_str(
                text,
                ReadOptions {
                    fragment: true,
                    ..LENIENT
                },
            )
            .map_err(|_| error)
        };
        let document = parse_xml_str(text, LENIENT)
            .or_else(fragment)
            .map_err(describe)?
            .into_node(Origin::default());
        Self::build(name, |builder| {
            builder.copy(document.cursor(), CopyMode::default())
        })
    }

    pub(crate) fn from_json(name: &str, text: &str, media_type: &str) -> Result<Self, String> {
        serde_json::from_str::<IgnoredAny>(text)
            .map_err(|error| format!("the {name} is not valid JSON: {error}"))?;
        // The only characters that JSON allows bare and XML does not.
        let text = text
            .replace('\u{FFFE}', "\\ufffe")
            .replace('\u{FFFF}', "\\uffff");
        Self::wrap(name, media_type, false, &text)
    }

    pub(crate) fn from_text(name: &str, text: &str, media_type: &str) -> Result<Self, String> {
        if text.chars().all(is_xml_char) {
            Self::wrap(name, media_type, false, text)
        } else {
            Self::wrap(name, media_type, true, &BASE64.encode(text.as_bytes()))
        }
    }

    /// Content that came as text with a `type` or an `encoding` beside it.
    pub(crate) fn from_labelled(
        name: &str,
        text: &str,
        media_type: Option<&str>,
        encoding: Option<&str>,
    ) -> Result<Self, String> {
        let media_type = media_type.unwrap_or("application/octet-stream");
        let media: Mime = media_type
            .trim()
            .parse()
            .map_err(|_| format!("the type of the {name} is not a media type, like image/png"))?;
        match (encoding, media.essence_str()) {
            (None, essence) if is_xml(essence) => Self::from_xml(name, text),
            (None, essence) if is_json(essence) => Self::from_json(name, text, essence),
            (None, essence) => Self::from_text(name, text, essence),
            (Some(encoding), essence) if encoding.eq_ignore_ascii_case("base64") => {
                let packed: String = text.split_ascii_whitespace().collect();
                let bytes = BASE64
                    .decode(packed.as_bytes())
                    .map_err(|error| format!("the {name} is not base64: {error}"))?;
                if name == CONTENT && (is_xml(essence) || is_json(essence)) {
                    return Self::content(&bytes, Some(media_type));
                }
                Self::wrap(name, essence, true, &packed)
            }
            (Some(_), _) => Err(format!("the only `encoding` of {name} is base64")),
        }
    }

    /// The children of an element of a published tuple.
    pub(crate) fn from_element(name: &str, element: Cursor<'_>) -> Result<Self, String> {
        if element.name().is_some_and(|own| own.is("", name))
            && element.attributes().next().is_none()
        {
            return Self(element.to_node()).within_limit();
        }
        Self::build(name, |builder| {
            element
                .children()
                .try_for_each(|child| builder.copy(child, CopyMode::default()))
        })
    }

    /// An element of a tuple that the registry holds already.
    pub(crate) fn held(element: Cursor<'_>) -> Self {
        Self(element.to_node())
    }

    fn wrap(name: &str, media_type: &str, base64: bool, text: &str) -> Result<Self, String> {
        Self::build(name, |builder| {
            builder.attribute(QName::plain("type"), media_type)?;
            if base64 {
                builder.attribute(QName::plain("encoding"), "base64")?;
            }
            builder.text(text)
        })
    }

    fn build(name: &str, fill: impl FnOnce(&mut Builder) -> XmlResult<()>) -> Result<Self, String> {
        let mut builder = Builder::new();
        builder
            .start_element(QName::plain(name))
            .and_then(|()| fill(&mut builder))
            .map_err(describe)?;
        Self(builder.finish_node(Origin::default()).map_err(describe)?).within_limit()
    }

    fn within_limit(self) -> Result<Self, String> {
        let name = self.0.name().map_or(CONTENT, QName::local);
        let limit = if name == METADATA {
            MAX_METADATA_BYTES
        } else {
            MAX_CONTENT_BYTES
        };
        // Writing it out is the exact measure, but few need it: no byte is written as more than six.
        if self.weight() * 6 > limit && node_to_xml(self.cursor()).map_err(describe)?.len() > limit
        {
            return Err(too_large(name, limit));
        }
        Ok(self)
    }

    /// About as many bytes as it takes as XML, without escapes.
    pub(crate) fn weight(&self) -> usize {
        let own = |node: Cursor<'_>| {
            node.name()
                .map_or(0, |name| name.prefix().len() + name.local().len() + 3)
                + node.value().len()
        };
        let declared = |(prefix, uri): (&str, &str)| prefix.len() + uri.len() + 10;
        let with_header = |node: Cursor<'_>| {
            own(node)
                + node
                    .attributes()
                    .map(own)
                    .chain(node.declared_namespaces().map(declared))
                    .sum::<usize>()
        };
        let root = self.cursor();
        root.namespaces()
            .into_iter()
            .map(declared)
            .chain(root.descendants().map(with_header))
            .sum()
    }

    pub(crate) fn cursor(&self) -> Cursor<'_> {
        self.0.cursor()
    }

    /// Whether it holds nothing but white space, and does not say that this is its content.
    pub(crate) fn is_blank(&self) -> bool {
        let blank =
            |node: Cursor<'_>| node.kind() == NodeKind::Text && node.value().trim().is_empty();
        self.media_type().is_none() && self.cursor().children().all(blank)
    }

    /// `None` for XML.
    pub fn media_type(&self) -> Option<&str> {
        self.cursor().attribute_value("", "type")
    }

    /// XML content as a document.
    pub(crate) fn to_document(&self, mut builder: Builder, uri: &str) -> XmlResult<Node> {
        builder.start_document()?;
        self.cursor()
            .children()
            .try_for_each(|child| builder.copy(child, CopyMode::default()))?;
        builder.finish_node(Origin::at(uri))
    }

    /// The content as a file. Text is in UTF-8.
    pub(crate) fn to_bytes(&self) -> XmlResult<Vec<u8>> {
        let element = self.cursor();
        Ok(
            match (self.media_type(), element.attribute_value("", "encoding")) {
                (None, _) => {
                    node_to_xml(self.to_document(Builder::new(), "")?.cursor())?.into_bytes()
                }
                (_, None) => element.string_value().into_owned().into_bytes(),
                (_, Some(_)) => BASE64
                    .decode(element.string_value().as_bytes())
                    .unwrap_or_default(),
            },
        )
    }
}

pub(crate) fn is_xml(essence: &str) -> bool {
    essence.ends_with("/xml") || essence.ends_with("+xml")
}

fn is_json(essence: &str) -> bool {
    essence.ends_with("/json") || essence.ends_with("+json")
}

/// Decodes by a byte-order mark, or else the charset that came with the bytes, or else what they
/// declare. That is the order of RFC 7303.
pub(crate) fn decode_marked(bytes: &[u8], charset: Option<&str>) -> Result<String, String> {
    let text = charset.map_or_else(|| decode_xml(bytes), |_| decode_text(bytes, charset));
    text.map_err(describe)
}

/// Reads an element that the registry wrote.
pub(crate) fn parse_element(xml: &str) -> XmlResult<Tree> {
    parse_xml_str(
        xml,
        ReadOptions {
            element_root: true,
            ..ReadOptions::default()
        },
    )
}

pub(crate) fn describe(error: Error) -> String {
    error.message().to_owned()
}

fn too_large(name: &str, limit: usize) -> String {
    format!(
        "the {name} takes more than {} MiB; publish only its link",
        limit >> 20
    )
}

impl Serialize for Fragment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&node_to_xml(self.cursor()).map_err(ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Fragment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let tree = parse_element(&String::deserialize(deserializer)?).map_err(de::Error::custom)?;
        Ok(Self(tree.into_node(Origin::default())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(bytes: &[u8], media_type: Option<&str>) -> String {
        node_to_xml(Fragment::content(bytes, media_type).unwrap().cursor()).unwrap()
    }

    #[test]
    fn the_media_type_or_else_the_bytes_decide_the_form() {
        let utf16: Vec<u8> = "\u{FEFF}<r>Ö</r>"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert_eq!(seen(&utf16, None), "<content><r>Ö</r></content>");
        assert_eq!(
            seen(b"<r>\xD6</r>", Some("text/xml; charset=iso-8859-1")),
            "<content><r>Ö</r></content>"
        );
        assert_eq!(
            seen(b"\xEF\xBB\xBF[1]", Some("text/plain")),
            r#"<content type="application/json">[1]</content>"#
        );
        assert_eq!(
            seen(b"<3 you", None),
            r#"<content type="application/octet-stream" encoding="base64">PDMgeW91</content>"#
        );
        assert_eq!(
            seen(b"0.25", None),
            r#"<content type="text/plain">0.25</content>"#
        );
        assert_eq!(
            seen(b"\x89PNG", Some("image/png")),
            r#"<content type="image/png" encoding="base64">iVBORw==</content>"#
        );
    }

    #[test]
    fn content_that_is_not_what_it_claims_is_refused() {
        assert!(
            Fragment::content(b"<a>", Some("application/xml"))
                .unwrap_err()
                .contains("line 1")
        );
        assert!(
            Fragment::content(b"{", Some("application/json"))
                .unwrap_err()
                .contains("not valid JSON")
        );
        for media_type in ["text/xml", "application/json", "text/plain", "text/csv"] {
            let refusal = |bytes| Fragment::content(bytes, Some(media_type)).unwrap_err();
            assert!(refusal(b"\xFF\xFE<r>8 bits</r>\n").contains("mark of UTF-16LE"));
            assert!(refusal(b"1\n\xD6l").contains("line 2 is not valid UTF-8"));
        }
        let escaped = "&".repeat(MAX_CONTENT_BYTES / 4);
        assert!(
            Fragment::content(escaped.as_bytes(), Some("text/csv"))
                .unwrap_err()
                .contains("8 MiB")
        );
    }
}
