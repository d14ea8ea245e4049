//! Parses direct constructors: XML written in the query.

use super::ast::{ComputedName, Constructor, Content, DirectElement, Expr, Kind, Name, Qualifier};
use super::scanner::Parser;
use crate::error::Result;
use crate::name::is_xml_space;

impl Parser<'_> {
    /// Reads a constructor from its `<`, and nothing after its end.
    pub fn direct_constructor(&mut self) -> Result<Expr> {
        let at = self.here();
        let text = |text: &str| Expr::new(at, Kind::String(text.to_owned()));
        let kind = if self.eat_raw("<!--") {
            let comment = self.raw_until("--")?;
            self.expect_raw(">")?;
            Kind::Construct(Constructor::Comment, None, text(comment))
        } else if self.eat_raw("<?") {
            let local = self.raw_word()?;
            if local.eq_ignore_ascii_case("xml") {
                return Err(self.error("XPST0003", "a query cannot hold an XML declaration"));
            }
            if !self.skip_raw_space() && !self.at("?>") {
                return Err(self.unexpected("a space or `?>`"));
            }
            let name = ComputedName::Written(Name {
                qualifier: Qualifier::None,
                local,
                at,
            });
            Kind::Construct(
                Constructor::Instruction,
                Some(name),
                text(self.raw_until("?>")?),
            )
        } else {
            Kind::DirectElement(self.nested(Self::direct_element)?)
        };
        Ok(Expr::new(at, kind))
    }

    fn direct_element(&mut self) -> Result<DirectElement> {
        self.expect_raw("<")?;
        let name = self.raw_lexical_name()?;
        let mut attributes = Vec::new();
        while self.skip_raw_space() && self.at_name() {
            let name = self.raw_lexical_name()?;
            self.skip_raw_space();
            self.expect_raw("=")?;
            self.skip_raw_space();
            attributes.push((name, self.attribute_value()?));
        }
        if self.eat_raw("/>") {
            return Ok(DirectElement {
                name,
                attributes,
                content: Vec::new(),
            });
        }
        self.expect_raw(">")?;
        let content = self.element_content(&name)?;
        let end = self.raw_lexical_name()?;
        if (&end.qualifier, &end.local) != (&name.qualifier, &name.local) {
            return Err(self.error("XQST0118", format!("</{end}> does not close <{name}>")));
        }
        self.skip_raw_space();
        self.expect_raw(">")?;
        Ok(DirectElement {
            name,
            attributes,
            content,
        })
    }

    /// Reads one character of content, in which braces are written twice.
    fn content_character(&mut self, close: &str) -> Result<char> {
        if self.eat_raw("{{") {
            Ok('{')
        } else if self.eat_raw("}}") {
            Ok('}')
        } else if self.at("}") {
            Err(self.error("XPST0003", "write a literal `}` as `}}`"))
        } else if self.at("<") {
            Err(self.error("XPST0003", "write a literal `<` as `&lt;`"))
        } else {
            self.character(close)
        }
    }

    fn at_enclosed(&self) -> bool {
        self.at("{") && !self.at("{{")
    }

    fn attribute_value(&mut self) -> Result<Vec<Content>> {
        let quote = if self.at("'") { "'" } else { "\"" };
        self.expect_raw(quote)?;
        let mut parts = Vec::new();
        while !self.eat_raw(quote) || self.at(quote) {
            if self.at_enclosed() {
                parts.push(Content::Enclosed(self.raw_enclosed()?));
                continue;
            }
            let literal_space = self.rest().starts_with(is_xml_space);
            let c = self.content_character("the closing quote")?;
            let c = if literal_space { ' ' } else { c };
            match parts.last_mut() {
                Some(Content::Text(text)) => text.push(c),
                _ => parts.push(Content::Text(c.into())),
            }
        }
        Ok(parts)
    }

    /// Reads an element's content and the `</` after it.
    fn element_content(&mut self, name: &Name) -> Result<Vec<Content>> {
        let mut content = Vec::new();
        while !self.eat_raw("</") {
            content.push(if self.rest().is_empty() {
                return Err(self.unexpected(&format!("</{name}>")));
            } else if self.at_enclosed() {
                Content::Enclosed(self.raw_enclosed()?)
            } else if self.at_tag() {
                Content::Constructor(self.direct_constructor()?)
            } else {
                self.element_text()?
            });
        }
        Ok(content)
    }

    fn at_tag(&self) -> bool {
        self.at("<") && !self.at("<![CDATA[")
    }

    fn element_text(&mut self) -> Result<Content> {
        let (mut text, mut only_space) = (String::new(), true);
        while !self.rest().is_empty() && !self.at_enclosed() && !self.at_tag() {
            only_space &= self.rest().starts_with(is_xml_space);
            match self.eat_raw("<![CDATA[") {
                true => text.push_str(self.raw_until("]]>")?),
                false => text.push(self.content_character("an end tag")?),
            }
        }
        Ok(if only_space {
            Content::BoundarySpace(text)
        } else {
            Content::Text(text)
        })
    }
}
