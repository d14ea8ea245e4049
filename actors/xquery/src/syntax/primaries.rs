//! Parses primary expressions: literals, calls, functions and computed constructors.

use super::ast::{ComputedName, Constructor, Expr, Function, Kind, Name, Qualifier};
use super::scanner::Parser;
use crate::error::Result;

/// Names that no function has without a prefix, since with `(` they start something else.
const RESERVED: [&str; 18] = [
    "array",
    "attribute",
    "comment",
    "document-node",
    "element",
    "empty-sequence",
    "function",
    "if",
    "item",
    "map",
    "namespace-node",
    "node",
    "processing-instruction",
    "schema-attribute",
    "schema-element",
    "switch",
    "text",
    "typeswitch",
];

const NAMED_CONSTRUCTORS: [(&str, Constructor); 4] = [
    ("element", Constructor::Element),
    ("attribute", Constructor::Attribute),
    ("processing-instruction", Constructor::Instruction),
    ("namespace", Constructor::Namespace),
];

const NAMELESS_CONSTRUCTORS: [(&str, Constructor); 3] = [
    ("document", Constructor::Document),
    ("text", Constructor::Text),
    ("comment", Constructor::Comment),
];

impl Parser<'_> {
    /// Whether the name that is next starts a primary expression, and not a step.
    pub fn at_named_primary(&mut self) -> bool {
        if self.at_kind_test() {
            return false;
        }
        let braced = [
            "map",
            "array",
            "ordered",
            "unordered",
            "document",
            "text",
            "comment",
        ];
        braced
            .iter()
            .any(|keyword| self.peek(|p| p.keyword_before(keyword, "{")))
            || self.peek(Self::named_constructor_keyword).is_some()
            || self.peek(|p| p.name().is_ok() && (p.at("(") || p.at("#")))
    }

    fn named_constructor_keyword(&mut self) -> Option<Constructor> {
        let (keyword, kind) = NAMED_CONSTRUCTORS
            .iter()
            .find(|(word, _)| self.at_keyword(word))?;
        let braced = self.peek(|p| {
            p.keyword(keyword) && (p.at("{") || p.at_name() && p.name().is_ok() && p.at("{"))
        });
        (braced && self.keyword(keyword)).then_some(*kind)
    }

    pub fn primary(&mut self) -> Result<Expr> {
        let at = self.here();
        let kind = if self.at_string() {
            Kind::String(self.string()?)
        } else if self.at_number() {
            self.number()?
        } else if self.at("$") {
            Kind::Variable(self.variable()?)
        } else if !self.at("(:") && self.eat("(") {
            let inner = if self.at(")") {
                self.nothing()
            } else {
                self.expression()?
            };
            self.expect(")")?;
            return Ok(inner);
        } else if self.eat(".") {
            Kind::ContextItem
        } else if self.at("<") {
            let constructor = self.direct_constructor()?;
            self.skip();
            return Ok(constructor);
        } else if self.eat("[") {
            Kind::SquareArray(self.list_until("]", Self::single)?)
        } else if self.eat("?") {
            Kind::Lookup(Expr::new(at, Kind::ContextItem), self.lookup_key()?)
        } else if self.eat_raw("``[") {
            self.string_template()?
        } else if self.at("%") || self.peek(|p| p.keyword_before("function", "(")) {
            let annotations = self.annotations()?;
            self.expect_keyword("function")?;
            let function = self.function(annotations, false)?;
            Kind::InlineFunction(function)
        } else if self.at_name() {
            self.named_primary()?
        } else {
            return Err(self.unexpected("an expression"));
        };
        Ok(Expr::new(at, kind))
    }

    fn named_primary(&mut self) -> Result<Kind> {
        if self.keyword_before("map", "{") {
            self.advance(1);
            return Ok(Kind::Map(self.list_until("}", |p| {
                let key = p.single()?;
                p.expect(":")?;
                Ok((key, p.single()?))
            })?));
        }
        if self.keyword_before("array", "{") {
            return Ok(Kind::CurlyArray(self.enclosed()?));
        }
        if self.keyword_before("ordered", "{") || self.keyword_before("unordered", "{") {
            return Ok(Kind::Sequence(vec![self.enclosed()?]));
        }
        if let Some((_, kind)) = NAMELESS_CONSTRUCTORS
            .iter()
            .find(|c| self.keyword_before(c.0, "{"))
        {
            return Ok(Kind::Construct(*kind, None, self.enclosed()?));
        }
        if let Some(kind) = self.named_constructor_keyword() {
            let name = self.constructor_name(kind)?;
            return Ok(Kind::Construct(kind, Some(name), self.enclosed()?));
        }
        let name = self.function_name()?;
        if !self.eat("#") {
            return Ok(Kind::Call(name, self.arguments()?));
        }
        match self.at_number().then(|| self.number()).transpose()? {
            Some(Kind::Integer(arity)) => Ok(Kind::FunctionRef(name, arity)),
            _ => Err(self.unexpected("a number of arguments")),
        }
    }

    fn constructor_name(&mut self, kind: Constructor) -> Result<ComputedName> {
        if self.at("{") {
            if kind != Constructor::Namespace && self.peek(|p| p.eat("{") && p.at("}")) {
                return Err(self.error("XPST0003", "the computed name is missing"));
            }
            return Ok(ComputedName::Computed(self.enclosed()?));
        }
        let name = self.name()?;
        let plain = matches!(kind, Constructor::Instruction | Constructor::Namespace);
        if plain && name.qualifier != Qualifier::None {
            return Err(self.error(
                "XPST0003",
                format!("`{name}` must be a name without a colon"),
            ));
        }
        Ok(ComputedName::Written(name))
    }

    pub fn function_name(&mut self) -> Result<Name> {
        let name = self.name()?;
        if name.qualifier == Qualifier::None && RESERVED.contains(&name.local.as_str()) {
            let message = format!("`{name}` cannot stand here: it is not a function's name");
            return Err(self.error("XPST0003", message));
        }
        Ok(name)
    }

    fn nothing(&self) -> Expr {
        Expr::new(self.here(), Kind::Sequence(Vec::new()))
    }

    /// Reads `{ expression }`, and nothing after the closing brace.
    pub fn raw_enclosed(&mut self) -> Result<Expr> {
        self.expect("{")?;
        let inner = if self.at("}") {
            self.nothing()
        } else {
            self.expression()?
        };
        self.expect_raw("}")?;
        Ok(inner)
    }

    pub fn enclosed(&mut self) -> Result<Expr> {
        let inner = self.raw_enclosed()?;
        self.skip();
        Ok(inner)
    }

    /// Reads annotations. Their values have no meaning here, so only the names are kept.
    pub fn annotations(&mut self) -> Result<Vec<Name>> {
        let mut names = Vec::new();
        while self.eat("%") {
            names.push(self.name()?);
            if self.eat("(") {
                self.separated(",", |p| match p.at_number() {
                    true => p.number(),
                    false => p.string().map(Kind::String),
                })?;
                self.expect(")")?;
            }
        }
        Ok(names)
    }

    /// Reads a function from its parameter list on.
    pub fn function(&mut self, annotations: Vec<Name>, declared: bool) -> Result<Function> {
        self.expect("(")?;
        let parameters = self.list_until(")", Self::binding)?;
        let result = self.type_declaration()?;
        let body = if declared && self.keyword("external") {
            None
        } else {
            Some(self.enclosed()?)
        };
        Ok(Function {
            annotations,
            parameters,
            result,
            body,
        })
    }

    fn string_template(&mut self) -> Result<Kind> {
        let mut parts = Vec::new();
        loop {
            let rest = self.rest();
            let stops =
                |at: &usize| rest[*at..].starts_with("`{") || rest[*at..].starts_with("]``");
            let Some(length) = rest.match_indices(['`', ']']).map(|(at, _)| at).find(stops) else {
                return Err(self.error("XPST0003", "the closing ]`` is missing"));
            };
            parts.push(Expr::new(
                self.here(),
                Kind::String(rest[..length].to_owned()),
            ));
            self.position += length;
            if self.eat("]``") {
                return Ok(Kind::StringTemplate(parts));
            }
            self.position += 1;
            parts.push(self.raw_enclosed()?);
            self.expect_raw("`")?;
        }
    }
}
