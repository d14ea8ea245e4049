//! Parses expressions made with operators, from the comma down to `!`.

use std::cmp::Ordering;

use super::ast::{ArithOp, CompareOp, Expr, Kind, Operator, SetOperator};
use super::scanner::Parser;
use crate::error::Result;

const COMPARISON: u8 = 3;
const RANGE: u8 = 5;

/// Each binary operator with its precedence. A symbol stands before those that it starts with.
const OPERATORS: &[(&str, u8, Operator)] = &[
    ("or", 1, Operator::Or),
    ("and", 2, Operator::And),
    ("<<", COMPARISON, Operator::Node(Ordering::Less)),
    (">>", COMPARISON, Operator::Node(Ordering::Greater)),
    ("is", COMPARISON, Operator::Node(Ordering::Equal)),
    ("=", COMPARISON, Operator::General(CompareOp::Eq)),
    ("!=", COMPARISON, Operator::General(CompareOp::Ne)),
    ("<=", COMPARISON, Operator::General(CompareOp::Le)),
    ("<", COMPARISON, Operator::General(CompareOp::Lt)),
    (">=", COMPARISON, Operator::General(CompareOp::Ge)),
    (">", COMPARISON, Operator::General(CompareOp::Gt)),
    ("eq", COMPARISON, Operator::Value(CompareOp::Eq)),
    ("ne", COMPARISON, Operator::Value(CompareOp::Ne)),
    ("le", COMPARISON, Operator::Value(CompareOp::Le)),
    ("lt", COMPARISON, Operator::Value(CompareOp::Lt)),
    ("ge", COMPARISON, Operator::Value(CompareOp::Ge)),
    ("gt", COMPARISON, Operator::Value(CompareOp::Gt)),
    ("||", 4, Operator::Concat),
    ("to", RANGE, Operator::Range),
    ("+", 6, Operator::Arithmetic(ArithOp::Add)),
    ("-", 6, Operator::Arithmetic(ArithOp::Sub)),
    ("*", 7, Operator::Arithmetic(ArithOp::Mul)),
    ("div", 7, Operator::Arithmetic(ArithOp::Div)),
    ("idiv", 7, Operator::Arithmetic(ArithOp::IDiv)),
    ("mod", 7, Operator::Arithmetic(ArithOp::Mod)),
    ("|", 8, Operator::Set(SetOperator::Union)),
    ("union", 8, Operator::Set(SetOperator::Union)),
    ("intersect", 9, Operator::Set(SetOperator::Intersect)),
    ("except", 9, Operator::Set(SetOperator::Except)),
];

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        let at = self.here();
        Ok(
            match <[Expr; 1]>::try_from(self.separated(",", Self::single)?) {
                Ok([only]) => only,
                Err(many) => Expr::new(at, Kind::Sequence(many)),
            },
        )
    }

    /// An expression without a comma at its top.
    pub fn single(&mut self) -> Result<Expr> {
        self.nested(|p| {
            let at = p.here();
            match p.control()? {
                Some(kind) => Ok(Expr::new(at, kind)),
                None => p.binary(1),
            }
        })
    }

    fn next_operator(&self) -> Option<(&'static str, u8, Operator)> {
        let first = self.rest().bytes().next()?.to_ascii_lowercase();
        let mut candidates = OPERATORS
            .iter()
            .filter(|(text, ..)| text.as_bytes()[0] == first);
        match first.is_ascii_alphabetic() {
            true => candidates.find(|(text, ..)| self.at_keyword(text)).copied(),
            false => candidates.find(|(text, ..)| self.at(text)).copied(),
        }
    }

    fn binary(&mut self, lowest: u8) -> Result<Expr> {
        let depth = self.depth;
        let mut left = self.typed()?;
        self.depth = depth;
        while let Some((_, level, _)) = self.next_operator().filter(|next| next.1 >= lowest) {
            let at = self.here();
            let mut rest = Vec::new();
            while let Some((text, _, operator)) = self.next_operator().filter(|n| n.1 == level) {
                if !rest.is_empty() && matches!(level, COMPARISON | RANGE) {
                    let message = format!("`{text}` cannot be chained; use parentheses");
                    return Err(self.error("XPST0003", message));
                }
                self.advance(text.len());
                rest.push((operator, self.binary(level + 1)?));
            }
            left = Expr::new(at, Kind::Chain(left, rest));
        }
        Ok(left)
    }

    fn typed(&mut self) -> Result<Expr> {
        let mut operand = self.arrow()?;
        let at = self.here();
        for (keyword, test_only) in [("cast", false), ("castable", true)] {
            if self.keywords(&[keyword, "as"]) {
                let (target, optional) = (self.name()?, self.eat("?"));
                operand = Expr::new(
                    at,
                    Kind::Cast {
                        operand,
                        target,
                        optional,
                        test_only,
                    },
                );
            }
        }
        if self.keywords(&["treat", "as"]) {
            operand = Expr::new(at, Kind::Treat(operand, self.sequence_type()?));
        }
        if self.keywords(&["instance", "of"]) {
            operand = Expr::new(at, Kind::InstanceOf(operand, self.sequence_type()?));
        }
        Ok(operand)
    }

    fn arrow(&mut self) -> Result<Expr> {
        let mut value = self.unary()?;
        while self.eat("=>") {
            self.deepen()?;
            let at = self.here();
            let target = match self.at("$") || self.at("(") {
                true => Err(self.primary()?),
                false => Ok(self.name()?),
            };
            let mut arguments = self.arguments()?;
            arguments.insert(0, Some(value));
            let call = match target {
                Ok(name) => Kind::Call(name, arguments),
                Err(function) => Kind::DynamicCall(function, arguments),
            };
            value = Expr::new(at, call);
        }
        Ok(value)
    }

    fn unary(&mut self) -> Result<Expr> {
        let at = self.here();
        let mut negate = None;
        while self.at("-") || self.at("+") {
            negate = Some(negate.unwrap_or(false) ^ self.at("-"));
            self.advance(1);
        }
        let operand = self.value()?;
        Ok(match negate {
            Some(negate) => Expr::new(at, Kind::Unary { negate, operand }),
            None => operand,
        })
    }

    fn value(&mut self) -> Result<Expr> {
        let at = self.here();
        if self.at("(#") {
            return Ok(Expr::new(at, self.extension()?));
        }
        if self.validate_keywords()? {
            self.expect("{")?;
            self.expression()?;
            self.expect("}")?;
            return Ok(Expr::new(at, Kind::Validate));
        }
        let first = self.path()?;
        if !self.at("!") || self.at("!=") {
            return Ok(first);
        }
        let mut steps = vec![first];
        while !self.at("!=") && self.eat("!") {
            self.deepen()?;
            steps.push(self.path()?);
        }
        Ok(Expr::new(at, Kind::SimpleMap(steps)))
    }

    fn validate_keywords(&mut self) -> Result<bool> {
        if self.keywords(&["validate", "type"]) {
            return self.name().map(|_| true);
        }
        Ok(self.keyword_before("validate", "{")
            || self.keywords(&["validate", "lax"])
            || self.keywords(&["validate", "strict"]))
    }

    fn extension(&mut self) -> Result<Kind> {
        let mut pragmas = Vec::new();
        while self.eat_raw("(#") {
            self.skip_raw_space();
            pragmas.push(self.raw_name()?);
            if !self.skip_raw_space() && !self.at("#)") {
                return Err(self.unexpected("a space or `#)`"));
            }
            self.raw_until("#)")?;
            self.skip();
        }
        self.expect("{")?;
        let body = if self.at("}") {
            None
        } else {
            Some(self.expression()?)
        };
        self.expect("}")?;
        Ok(Kind::Extension(pragmas, body))
    }
}
