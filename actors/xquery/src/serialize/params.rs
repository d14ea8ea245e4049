//! The serialization parameters, and their text forms.

use foldhash::HashMap;

use crate::atomic::{excerpt, trim_whitespace};
use crate::error::{Result, bail};
use crate::name::{QName, is_ncname, is_xml_space};
use crate::normalization::Form;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    Xml,
    Xhtml,
    Html,
    Text,
    Json,
    Adaptive,
}

/// The parameters that are either yes or no.
pub(super) const SWITCHES: [&str; 7] = [
    "allow-duplicate-names",
    "byte-order-mark",
    "escape-uri-attributes",
    "include-content-type",
    "indent",
    "omit-xml-declaration",
    "undeclare-prefixes",
];

/// How to serialize. The default is XML without a declaration or indentation.
#[derive(Clone, Debug)]
pub struct Params {
    pub method: Method,
    pub indent: bool,
    pub media_type: Option<String>,
    pub encoding: String,
    pub(super) node_method: Method,
    pub(super) allow_duplicate_names: bool,
    pub(super) escape_uri_attributes: bool,
    pub(super) include_content_type: bool,
    pub(super) omit_xml_declaration: bool,
    pub(super) undeclare_prefixes: bool,
    pub(super) standalone: Option<bool>,
    pub(super) version: Option<String>,
    pub(super) html_version: Option<f64>,
    pub(super) doctype_public: Option<String>,
    pub(super) doctype_system: Option<String>,
    pub(super) item_separator: Option<String>,
    pub(super) normalization: Option<Form>,
    pub(super) cdata_elements: Vec<QName>,
    pub(super) unindented_elements: Vec<QName>,
    pub(super) character_map: HashMap<char, String>,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            method: Method::Xml,
            indent: false,
            media_type: None,
            encoding: "UTF-8".to_owned(),
            node_method: Method::Xml,
            allow_duplicate_names: false,
            escape_uri_attributes: true,
            include_content_type: true,
            omit_xml_declaration: true,
            undeclare_prefixes: false,
            standalone: None,
            version: None,
            html_version: None,
            doctype_public: None,
            doctype_system: None,
            item_separator: None,
            normalization: None,
            cdata_elements: Vec::new(),
            unindented_elements: Vec::new(),
            character_map: HashMap::default(),
        }
    }
}

fn switch(text: &str) -> Option<bool> {
    match text {
        "yes" | "true" | "1" => Some(true),
        "no" | "false" | "0" => Some(false),
        _ => None,
    }
}

fn method(text: &str) -> Option<Method> {
    Some(match text.strip_prefix("Q{}").unwrap_or(text) {
        "xml" => Method::Xml,
        "xhtml" => Method::Xhtml,
        "html" => Method::Html,
        "text" => Method::Text,
        "json" => Method::Json,
        "adaptive" => Method::Adaptive,
        _ => return None,
    })
}

/// A list of names, each `local` or `Q{uri}local`.
fn names(text: &str) -> Option<Vec<QName>> {
    let name = |word: &str| {
        let (uri, local) = word
            .strip_prefix("Q{")
            .and_then(|rest| rest.split_once('}'))
            .unwrap_or(("", word));
        is_ncname(local).then(|| QName::new(uri, "", local))
    };
    text.split(is_xml_space)
        .filter(|word| !word.is_empty())
        .map(name)
        .collect()
}

fn is_public_id(text: &str) -> bool {
    text.chars()
        .all(|c| c.is_ascii_alphanumeric() || " \r\n-'()+,./:=?;!*#@$_%".contains(c))
}

impl Params {
    /// A query that asks for the XML method by name gets an XML declaration, unless it says not.
    pub(super) fn declare(&mut self, pairs: &[(String, String)]) -> Result<()> {
        let asks_for_xml = |(name, value): &(String, String)| {
            name == "method" && method(trim_whitespace(value)) == Some(Method::Xml)
        };
        self.omit_xml_declaration &= !pairs.iter().any(asks_for_xml);
        pairs
            .iter()
            .try_for_each(|(name, value)| self.set(name, value))
    }

    /// Sets a parameter from its text. An unknown name is XQST0109, and a bad value SEPM0016.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let word = trim_whitespace(value);
        let given = || (!value.is_empty()).then(|| value.to_owned());
        let accepted = match name {
            "method" => method(word).map(|method| self.method = method),
            "json-node-output-method" => {
                let markup = method(word)
                    .filter(|method| !matches!(method, Method::Json | Method::Adaptive));
                markup.map(|method| self.node_method = method)
            }
            "indent" => switch(word).map(|on| self.indent = on),
            "allow-duplicate-names" => switch(word).map(|on| self.allow_duplicate_names = on),
            "escape-uri-attributes" => switch(word).map(|on| self.escape_uri_attributes = on),
            "include-content-type" => switch(word).map(|on| self.include_content_type = on),
            "omit-xml-declaration" => switch(word).map(|on| self.omit_xml_declaration = on),
            "undeclare-prefixes" => switch(word).map(|on| self.undeclare_prefixes = on),
            // The mark belongs to the bytes, which are not made here.
            "byte-order-mark" => switch(word).map(drop),
            "standalone" => {
                (word == "omit" || switch(word).is_some()).then(|| self.standalone = switch(word))
            }
            "html-version" => word
                .parse()
                .ok()
                .map(|version| self.html_version = Some(version)),
            "cdata-section-elements" => names(word).map(|names| self.cdata_elements = names),
            "suppress-indentation" => names(word).map(|names| self.unindented_elements = names),
            "doctype-public" => is_public_id(value).then(|| self.doctype_public = given()),
            "doctype-system" => (!value.contains('"') || !value.contains('\''))
                .then(|| self.doctype_system = given()),
            "encoding" => word
                .starts_with(|c: char| c.is_ascii_alphabetic())
                .then(|| self.encoding = word.to_owned()),
            _ => return self.set_free_text(name, value),
        };
        match accepted {
            Some(()) => Ok(()),
            None => bail!(
                SEPM0016,
                "\"{}\" is not a value of the serialization parameter {name}",
                excerpt(value)
            ),
        }
    }

    fn set_free_text(&mut self, name: &str, value: &str) -> Result<()> {
        let word = trim_whitespace(value);
        match name {
            "version" => self.version = Some(word.to_owned()),
            "media-type" => self.media_type = Some(word.to_owned()),
            "item-separator" => self.item_separator = Some(value.to_owned()),
            "normalization-form" if word == "none" => self.normalization = None,
            "normalization-form" => match Form::from_name(word) {
                Some(form) => self.normalization = Some(form),
                None => bail!(
                    SESU0011,
                    "the normalization form \"{}\" is not supported",
                    excerpt(word)
                ),
            },
            // Whoever can read the document applies it: see `Params::declared`.
            "parameter-document" => {}
            _ => bail!(XQST0109, "there is no serialization parameter {name}"),
        }
        Ok(())
    }

    pub(super) fn xml_version(&self) -> &str {
        self.version.as_deref().unwrap_or("1.0")
    }

    fn requested_html_version(&self) -> Option<f64> {
        let version = self
            .version
            .as_deref()
            .filter(|_| self.method == Method::Html);
        self.html_version
            .or(version.map(|text| text.parse().unwrap_or(f64::NAN)))
    }

    pub(super) fn is_html5(&self) -> bool {
        match self.method {
            Method::Html => self
                .requested_html_version()
                .is_none_or(|version| version >= 5.0),
            Method::Xhtml => self.html_version == Some(5.0),
            _ => false,
        }
    }

    /// The last character that is written as itself. Any but a Unicode encoding or Latin-1 is
    /// kept to ASCII, which all of them contain.
    pub(super) fn last_char(&self) -> Option<char> {
        let is = |label: &str| self.encoding.eq_ignore_ascii_case(label);
        if ["utf-8", "utf-16", "utf-16le", "utf-16be"]
            .into_iter()
            .any(is)
        {
            return Some(char::MAX);
        }
        encoding_rs::Encoding::for_label_no_replacement(self.encoding.as_bytes())?;
        Some(if is("iso-8859-1") { '\u{FF}' } else { '\u{7F}' })
    }

    /// Refuses combinations that make no sense.
    pub(super) fn check(&self) -> Result<()> {
        let (is_xml, version) = (
            matches!(self.method, Method::Xml | Method::Xhtml),
            self.xml_version(),
        );
        if self.last_char().is_none() {
            bail!(
                SESU0007,
                "the encoding \"{}\" is not supported",
                excerpt(&self.encoding)
            );
        }
        let html_known = self
            .requested_html_version()
            .is_none_or(|version| (1.0..=5.0).contains(&version));
        if (is_xml && !matches!(version, "1.0" | "1.1"))
            || (self.method == Method::Html && !html_known)
        {
            bail!(SESU0013, "that version of XML or HTML is not supported");
        }
        let needs_declaration =
            self.standalone.is_some() || (version != "1.0" && self.doctype_system.is_some());
        if is_xml && self.omit_xml_declaration && needs_declaration {
            bail!(
                SEPM0009,
                "these parameters need the XML declaration, which is omitted"
            );
        }
        if is_xml && self.undeclare_prefixes && version == "1.0" {
            bail!(SEPM0010, "XML 1.0 cannot undeclare prefixes");
        }
        Ok(())
    }
}
