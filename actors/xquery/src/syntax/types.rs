//! Parses sequence types and kind tests.

use super::ast::{Binding, ItemType, KindTest, Name, Occurrence, SequenceType};
use super::scanner::{Parser, leading_word};
use crate::error::Result;

/// Levels of nesting that a type counts for, since types are dropped without a guard on the stack.
const TYPE_LEVELS: usize = 10;

const KIND_TESTS: [&str; 10] = [
    "node",
    "text",
    "comment",
    "namespace-node",
    "element",
    "attribute",
    "document-node",
    "schema-element",
    "schema-attribute",
    "processing-instruction",
];

impl Parser<'_> {
    pub fn binding(&mut self) -> Result<Binding> {
        Ok(Binding {
            name: self.variable()?,
            declared: self.type_declaration()?,
        })
    }

    pub fn type_declaration(&mut self) -> Result<Option<SequenceType>> {
        self.keyword("as").then(|| self.sequence_type()).transpose()
    }

    /// Reads `keyword (`, or nothing.
    fn opens(&mut self, keyword: &str) -> bool {
        self.keyword_before(keyword, "(") && self.eat("(")
    }

    pub fn sequence_type(&mut self) -> Result<SequenceType> {
        if self.opens("empty-sequence") {
            self.expect(")")?;
            return Ok(SequenceType {
                item: ItemType::Any,
                occurrence: Occurrence::Zero,
            });
        }
        let item = self.item_type()?;
        let occurrence = match () {
            () if self.eat("?") => Occurrence::Optional,
            () if self.eat("*") => Occurrence::Any,
            () if self.eat("+") => Occurrence::Many,
            () => Occurrence::One,
        };
        Ok(SequenceType { item, occurrence })
    }

    pub fn item_type(&mut self) -> Result<ItemType> {
        self.nested(|p| {
            p.depth += TYPE_LEVELS - 1;
            if let Some(test) = p.kind_test()? {
                return Ok(ItemType::Node(test));
            }
            let item = if p.at("%") || p.peek(|p| p.opens("function")) {
                return p.function_test();
            } else if p.opens("item") {
                ItemType::Any
            } else if p.opens("map") {
                ItemType::Map(p.unless_wildcard(|p| {
                    let key = p.name()?;
                    p.expect(",")?;
                    Ok((key, Box::new(p.sequence_type()?)))
                })?)
            } else if p.opens("array") {
                ItemType::Array(p.unless_wildcard(Self::sequence_type)?.map(Box::new))
            } else if p.eat("(") {
                p.item_type()?
            } else {
                return Ok(ItemType::Atomic(p.name()?));
            };
            p.expect(")")?;
            Ok(item)
        })
    }

    fn unless_wildcard<T>(
        &mut self,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat("*") {
            Ok(None)
        } else {
            parse(self).map(Some)
        }
    }

    fn function_test(&mut self) -> Result<ItemType> {
        let annotations = self.annotations()?;
        self.expect_keyword("function")?;
        self.expect("(")?;
        if self.eat("*") {
            self.expect(")")?;
            return Ok(ItemType::Function(annotations, None));
        }
        let parameters = self.list_until(")", Self::sequence_type)?;
        self.expect_keyword("as")?;
        Ok(ItemType::Function(
            annotations,
            Some((parameters, Box::new(self.sequence_type()?))),
        ))
    }

    pub fn at_kind_test(&mut self) -> bool {
        KIND_TESTS.contains(&leading_word(self.rest()))
            && self.peek(|p| p.word().is_ok() && p.at("("))
    }

    pub fn kind_test(&mut self) -> Result<Option<KindTest>> {
        if !self.at_kind_test() {
            return Ok(None);
        }
        let keyword = self.word()?;
        self.expect("(")?;
        let test = match keyword.as_str() {
            "node" => KindTest::Any,
            "text" => KindTest::Text,
            "comment" => KindTest::Comment,
            "namespace-node" => KindTest::Namespace,
            "element" => {
                let (name, annotation) = self.name_and_type()?;
                let _nillable = annotation.is_some() && self.eat("?");
                KindTest::Element(name, annotation)
            }
            "attribute" => {
                let (name, annotation) = self.name_and_type()?;
                KindTest::Attribute(name, annotation)
            }
            "document-node" if self.at_keyword("element") || self.at_keyword("schema-element") => {
                KindTest::Document(self.kind_test()?.map(Box::new))
            }
            "document-node" => KindTest::Document(None),
            "processing-instruction" if self.at(")") => KindTest::Instruction(None),
            "processing-instruction" if self.at_string() => {
                KindTest::Instruction(Some(self.uri()?))
            }
            "processing-instruction" => KindTest::Instruction(Some(self.word()?)),
            _ => KindTest::Schema(self.name()?),
        };
        self.expect(")")?;
        Ok(Some(test))
    }

    fn name_and_type(&mut self) -> Result<(Option<Name>, Option<Name>)> {
        if self.at(")") {
            return Ok((None, None));
        }
        let name = self.unless_wildcard(Self::name)?;
        Ok((name, self.eat(",").then(|| self.name()).transpose()?))
    }
}
