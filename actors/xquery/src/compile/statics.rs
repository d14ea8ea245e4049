//! The static context of an expression, and the resolution of names in it.

use std::borrow::Cow;
use std::sync::Arc;

use rpds::RedBlackTreeMapSync;

use crate::atomic::{Atomic, AtomicType};
use crate::collation::Collation;
use crate::error::{Result, bail, err};
use crate::host::DecimalFormat;
use crate::name::{QName, ns};
use crate::syntax::ast::{Name, Qualifier};
use crate::tree::UNDECLARED_PREFIX_BASE;

const PREDECLARED: [(&str, &str); 10] = [
    ("xml", ns::XML),
    ("xs", ns::XS),
    ("xsi", ns::XSI),
    ("fn", ns::FN),
    ("local", ns::LOCAL),
    ("math", ns::MATH),
    ("map", ns::MAP),
    ("array", ns::ARRAY),
    ("err", ns::ERR),
    ("output", ns::OUTPUT),
];

#[derive(Clone, Debug)]
pub struct Statics {
    pub base_uri: Option<String>,
    pub collation: Collation,
    /// By prefix. The empty prefix is the default for elements; the empty URI undeclares.
    pub namespaces: RedBlackTreeMapSync<String, String>,
    /// The bindings that the enclosing direct constructors declare.
    pub constructed: RedBlackTreeMapSync<String, String>,
    pub function_namespace: String,
    pub undeclared_prefixes: bool,
    pub decimal_formats: Arc<Vec<DecimalFormat>>,
    pub preserve_space: bool,
    pub empty_greatest: bool,
    pub preserve_namespaces: bool,
    pub inherit_namespaces: bool,
}

impl Statics {
    pub fn predeclared() -> Self {
        Self {
            base_uri: None,
            collation: Collation::Codepoint,
            namespaces: RedBlackTreeMapSync::new_sync(),
            constructed: RedBlackTreeMapSync::new_sync(),
            function_namespace: ns::FN.to_owned(),
            undeclared_prefixes: false,
            decimal_formats: Arc::default(),
            preserve_space: false,
            empty_greatest: false,
            preserve_namespaces: true,
            inherit_namespaces: true,
        }
    }

    /// The namespace of a prefix. The empty prefix gives the default for elements, perhaps empty.
    pub fn namespace(&self, prefix: &str) -> Option<Cow<'_, str>> {
        let predeclared = || {
            PREDECLARED
                .iter()
                .find(|(known, _)| *known == prefix)
                .map(|(_, uri)| *uri)
        };
        match self
            .namespaces
            .get(prefix)
            .map(String::as_str)
            .or_else(predeclared)
        {
            uri if prefix.is_empty() => Some(uri.unwrap_or("").into()),
            Some("") => None,
            Some(uri) => Some(uri.into()),
            None => (self.undeclared_prefixes && prefix != "xmlns")
                .then(|| format!("{UNDECLARED_PREFIX_BASE}{prefix}").into()),
        }
    }

    /// The namespace that a written qualifier means, where none means `default`.
    pub fn qualified<'a>(
        &'a self,
        qualifier: &'a Qualifier,
        default: &'a str,
    ) -> Result<Cow<'a, str>> {
        match qualifier {
            Qualifier::None => Ok(default.into()),
            Qualifier::Uri(uri) if uri == ns::XMLNS => {
                bail!(XQST0070, "no name can be in the namespace {uri}")
            }
            Qualifier::Uri(uri) => Ok(uri.into()),
            Qualifier::Prefix(prefix) => self
                .namespace(prefix)
                .ok_or_else(|| err!(XPST0081, "the prefix `{prefix}` is not declared")),
        }
    }

    pub fn name(&self, name: &Name, default: &str) -> Result<QName> {
        let prefix = if let Qualifier::Prefix(prefix) = &name.qualifier {
            prefix
        } else {
            ""
        };
        Ok(QName::new(
            &self.qualified(&name.qualifier, default)?,
            prefix,
            &name.local,
        ))
    }

    pub fn element_namespace(&self) -> &str {
        self.namespaces.get("").map_or("", String::as_str)
    }

    pub fn element_name(&self, name: &Name) -> Result<QName> {
        self.name(name, self.element_namespace())
    }

    /// Casts a value, with these namespaces for the prefix of a QName.
    pub fn cast(&self, value: &Atomic, target: AtomicType) -> Result<Atomic> {
        value.cast_with(target, &|prefix| self.namespace(prefix).map(Into::into))
    }

    /// The properties that a decimal format declares. The default format always exists.
    pub fn decimal_format(&self, name: Option<&QName>) -> Option<&[(String, String)]> {
        let declared = self
            .decimal_formats
            .iter()
            .rfind(|(known, _)| known.as_ref() == name);
        declared
            .map(|(_, properties)| &properties[..])
            .or(name.is_none().then_some(&[]))
    }

    /// Makes a URI absolute. Without a base URI it stays as it is; an invalid one gives none.
    pub fn resolve(&self, uri: &str) -> Option<String> {
        match &self.base_uri {
            Some(base) => crate::uri::is_valid(uri).then(|| crate::uri::resolve(uri, base)),
            None => Some(uri.to_owned()),
        }
    }

    /// The collation that a URI names.
    pub fn collation_named(&self, uri: &str) -> Result<Collation> {
        Collation::from_uri(uri)
            .or_else(|error| Collation::from_uri(&self.resolve(uri).ok_or(error)?))
    }
}
