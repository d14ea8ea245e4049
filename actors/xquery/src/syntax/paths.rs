//! Parses paths, their steps, and what may follow a primary expression.

use super::ast::{Axis, Expr, Kind, KindTest, NameTest, NodeTest, Offset, Qualifier};
use super::scanner::{Parser, leading_word};
use crate::error::Result;

/// The step that `//` stands for.
fn any_depth(at: Offset) -> Expr {
    Expr::new(
        at,
        Kind::Step(
            Axis::DescendantOrSelf,
            NodeTest::Kind(KindTest::Any),
            Vec::new(),
        ),
    )
}

impl Parser<'_> {
    pub fn path(&mut self) -> Result<Expr> {
        let at = self.here();
        let first = if self.at("/") {
            Expr::new(at, Kind::Root)
        } else {
            self.step()?
        };
        let lone_slash = matches!(*first.kind, Kind::Root)
            && self.here() == at
            && !self.at("//")
            && !self.peek(|p| p.eat("/") && p.at_step());
        if lone_slash {
            self.advance(1);
            return Ok(first);
        }
        if !self.at("/") {
            return Ok(first);
        }
        let mut steps = vec![first];
        while self.at("/") {
            self.deepen()?;
            if self.eat("//") {
                steps.push(any_depth(self.here()));
            } else {
                self.advance(1);
            }
            steps.push(self.step()?);
        }
        Ok(Expr::new(at, Kind::Path(steps)))
    }

    /// Whether the next token could start a step, which makes a `/` before it part of a path.
    fn at_step(&self) -> bool {
        let opens = |c: char| c.is_ascii_digit() || "*@.$(\"'[?%`".contains(c);
        let constructor = self.at("<") && !self.at("<<") && !self.at("<=");
        self.at_name() || self.rest().starts_with(opens) || constructor
    }

    fn step(&mut self) -> Result<Expr> {
        let at = self.here();
        let (axis, test) = if self.eat("..") {
            (Axis::Parent, NodeTest::Kind(KindTest::Any))
        } else if let Some(axis) = self.axis()? {
            (axis, self.node_test()?)
        } else if self.at("*") || self.at_name() && !self.at_named_primary() {
            let test = self.node_test()?;
            (self.default_axis(&test)?, test)
        } else {
            return self.postfix();
        };
        let mut predicates = Vec::new();
        while let Some(predicate) = self.predicate()? {
            predicates.push(predicate);
        }
        Ok(Expr::new(at, Kind::Step(axis, test, predicates)))
    }

    fn axis(&mut self) -> Result<Option<Axis>> {
        if self.eat("@") {
            return Ok(Some(Axis::Attribute));
        }
        if !self.at_name() || !self.peek(|p| p.word().is_ok() && p.at("::")) {
            return Ok(None);
        }
        let axis = Axis::from_name(leading_word(self.rest()));
        let axis = axis.ok_or_else(|| self.unexpected("the name of an axis"))?;
        self.word()?;
        self.expect("::").map(|()| Some(axis))
    }

    fn default_axis(&self, test: &NodeTest) -> Result<Axis> {
        match test {
            NodeTest::Kind(KindTest::Attribute(..)) => Ok(Axis::Attribute),
            NodeTest::Kind(KindTest::Namespace) => {
                Err(self.error("XQST0134", "XQuery has no namespace axis"))
            }
            _ => Ok(Axis::Child),
        }
    }

    fn node_test(&mut self) -> Result<NodeTest> {
        match self.kind_test()? {
            Some(test) => Ok(NodeTest::Kind(test)),
            None => Ok(NodeTest::Name(self.name_test()?)),
        }
    }

    pub fn name_test(&mut self) -> Result<NameTest> {
        let (qualifier, local) = if self.eat_raw("*") {
            let named = self.peek(|p| p.eat_raw(":") && p.at_name()) && self.eat_raw(":");
            (None, named.then(|| self.raw_word()).transpose()?)
        } else if let Some(uri) = self.raw_braced_uri()? {
            let local = if self.eat_raw("*") {
                None
            } else {
                Some(self.raw_word()?)
            };
            (Some(Qualifier::Uri(uri)), local)
        } else {
            let name = self.raw_lexical_name()?;
            match name.qualifier == Qualifier::None && self.eat_raw(":*") {
                true => (Some(Qualifier::Prefix(name.local)), None),
                false => (Some(name.qualifier), Some(name.local)),
            }
        };
        self.skip();
        Ok(NameTest { qualifier, local })
    }

    fn predicate(&mut self) -> Result<Option<Expr>> {
        if !self.eat("[") {
            return Ok(None);
        }
        self.deepen()?;
        let predicate = self.expression()?;
        self.expect("]")?;
        Ok(Some(predicate))
    }

    fn postfix(&mut self) -> Result<Expr> {
        let mut base = self.primary()?;
        loop {
            let at = self.here();
            let kind = if let Some(predicate) = self.predicate()? {
                Kind::Filter(base, predicate)
            } else if self.at("(") {
                self.deepen()?;
                Kind::DynamicCall(base, self.arguments()?)
            } else if self.eat("?") {
                self.deepen()?;
                Kind::Lookup(base, self.lookup_key()?)
            } else {
                return Ok(base);
            };
            base = Expr::new(at, kind);
        }
    }

    pub fn lookup_key(&mut self) -> Result<Option<Expr>> {
        let at = self.here();
        if self.eat("*") {
            return Ok(None);
        }
        if self.at("(") {
            return self.primary().map(Some);
        }
        let key = match self.raw_digits(10) {
            "" => Kind::String(self.raw_word()?),
            digits => Kind::Integer(digits.to_owned()),
        };
        self.skip();
        Ok(Some(Expr::new(at, key)))
    }

    pub fn arguments(&mut self) -> Result<Vec<Option<Expr>>> {
        self.expect("(")?;
        self.list_until(")", |p| {
            if p.peek(|p| p.eat("?") && (p.at(",") || p.at(")"))) {
                p.advance(1);
                return Ok(None);
            }
            p.single().map(Some)
        })
    }
}
