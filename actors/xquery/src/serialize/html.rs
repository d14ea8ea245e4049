//! What the HTML and XHTML methods know about elements and attributes.

use super::{Method, Params};
use crate::name::{QName, ns};
use crate::tree::Cursor;

const SVG: &str = "http://www.w3.org/2000/svg";
const MATHML: &str = "http://www.w3.org/1998/Math/MathML";

const VOID: &str = "area base br col embed hr img input link meta param";
const VOID_BEFORE_5: &str = "basefont frame isindex";
const VOID_FROM_5: &str = "keygen source track wbr";
const INLINE: &str = "a abbr acronym applet area audio b basefont bdi bdo big br button canvas cite code data datalist \
    del dfn em embed font i iframe img input ins kbd label map mark math meter noscript object output picture progress q \
    ruby s samp script select small span strike strong sub sup svg template textarea time tt u var video wbr";
const BOOLEAN_ATTRIBUTES: &str = "async autofocus autoplay checked compact controls declare default defer disabled \
    formnovalidate hidden ismap loop multiple muted nohref noresize noshade novalidate nowrap open readonly required \
    reversed selected";
const URI_ATTRIBUTES: &str = "action archive background cite classid codebase data datasrc formaction href icon longdesc \
    manifest poster profile src usemap";

fn listed(list: &str, name: &str) -> bool {
    list.split(' ')
        .any(|entry| entry.eq_ignore_ascii_case(name))
}

/// An element that the output method treats as HTML.
#[derive(Clone, Copy)]
pub(super) struct Tag<'a>(&'a str);

impl<'a> Tag<'a> {
    #[inline]
    pub fn of(name: &'a QName, params: &Params) -> Option<Self> {
        let is_html = match params.method {
            Method::Html => name.uri().is_empty() || (name.uri() == ns::XHTML && params.is_html5()),
            Method::Xhtml => {
                name.uri() == ns::XHTML || (name.uri().is_empty() && params.is_html5())
            }
            _ => false,
        };
        is_html.then(|| Self(name.local()))
    }

    /// Whether this is one of the names in a list separated by spaces.
    pub fn is(self, names: &str) -> bool {
        listed(names, self.0)
    }

    pub fn is_void(self, params: &Params) -> bool {
        self.is(VOID)
            || self.is(if params.is_html5() {
                VOID_FROM_5
            } else {
                VOID_BEFORE_5
            })
    }

    /// Whether space around the element would show.
    pub fn is_inline(self) -> bool {
        self.is(INLINE)
    }

    pub fn has_uri_in(self, attribute: &QName) -> bool {
        let is_anchor = self.is("a") && listed("name", attribute.local());
        attribute.uri().is_empty() && (is_anchor || listed(URI_ATTRIBUTES, attribute.local()))
    }
}

/// Whether an attribute can be written as its name alone.
pub(super) fn is_minimized(name: &QName, value: &str) -> bool {
    name.uri().is_empty()
        && name.local().eq_ignore_ascii_case(value)
        && listed(BOOLEAN_ATTRIBUTES, value)
}

/// Whether HTML5 wants the elements of this namespace without a prefix.
pub(super) fn is_unprefixed(uri: &str) -> bool {
    matches!(uri, ns::XHTML | SVG | MATHML)
}

/// Whether the node is a `meta` element that states the content type.
pub(super) fn states_content_type(node: Cursor<'_>) -> bool {
    let states = |attribute: Cursor<'_>| {
        attribute
            .name()
            .is_some_and(|name| listed("http-equiv", name.local()))
            && listed("content-type", attribute.value().trim())
    };
    node.name().is_some_and(|name| listed("meta", name.local())) && node.attributes().any(states)
}
