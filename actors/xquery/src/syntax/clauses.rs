//! Parses the expressions that start with a keyword: FLWOR, quantifiers, conditions and `try`.

use super::ast::{
    Binding, Clause, Expr, GroupKey, Kind, Name, OrderKey, TypeCase, Window, WindowEdge,
};
use super::scanner::Parser;
use crate::error::Result;

impl Parser<'_> {
    /// Reads such an expression, if one is next.
    pub fn control(&mut self) -> Result<Option<Kind>> {
        if !self.at_name() {
            return Ok(None);
        }
        let mut clauses = Vec::new();
        Ok(Some(if self.binding_clause(&mut clauses)? {
            self.flwor(clauses)?
        } else if self.keyword_before("some", "$") {
            self.quantified(false)?
        } else if self.keyword_before("every", "$") {
            self.quantified(true)?
        } else if self.keyword_before("if", "(") {
            Kind::If(self.operand()?, self.after("then")?, self.after("else")?)
        } else if self.keyword_before("switch", "(") {
            self.switch()?
        } else if self.keyword_before("typeswitch", "(") {
            self.typeswitch()?
        } else if self.keyword_before("try", "{") {
            self.try_catch()?
        } else {
            return Ok(None);
        }))
    }

    fn operand(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let operand = self.expression()?;
        self.expect(")")?;
        Ok(operand)
    }

    fn after(&mut self, keyword: &str) -> Result<Expr> {
        self.expect_keyword(keyword)?;
        self.single()
    }

    fn variable_after(&mut self, keyword: &str) -> Result<Option<Name>> {
        self.keyword(keyword).then(|| self.variable()).transpose()
    }

    fn collation(&mut self) -> Result<Option<String>> {
        self.keyword("collation").then(|| self.uri()).transpose()
    }

    fn flwor(&mut self, mut clauses: Vec<Clause>) -> Result<Kind> {
        loop {
            if self.binding_clause(&mut clauses)? {
                continue;
            }
            clauses.push(if self.keyword("where") {
                Clause::Where(self.single()?)
            } else if self.keywords(&["group", "by"]) {
                Clause::GroupBy(self.separated(",", Self::group_key)?)
            } else if self.keywords(&["order", "by"]) || self.keywords(&["stable", "order", "by"]) {
                Clause::OrderBy(self.separated(",", Self::order_key)?)
            } else if self.keyword_before("count", "$") {
                Clause::Count(self.variable()?)
            } else {
                return Ok(Kind::Flwor(clauses, self.after("return")?));
            });
            self.deepen()?;
        }
    }

    /// Reads a `for`, `let` or window clause, if one is next.
    fn binding_clause(&mut self, clauses: &mut Vec<Clause>) -> Result<bool> {
        if self.keyword_before("for", "$") {
            clauses.extend(self.separated(",", Self::for_binding)?);
        } else if self.keyword_before("let", "$") {
            clauses.extend(self.separated(",", |p| {
                p.deepen()?;
                let binding = p.binding()?;
                p.expect(":=")?;
                Ok(Clause::Let(binding, p.single()?))
            })?);
        } else if self.keywords(&["for", "tumbling", "window"]) {
            clauses.push(self.window(false)?);
        } else if self.keywords(&["for", "sliding", "window"]) {
            clauses.push(self.window(true)?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn for_binding(&mut self) -> Result<Clause> {
        self.deepen()?;
        Ok(Clause::For {
            binding: self.binding()?,
            allow_empty: self.keywords(&["allowing", "empty"]),
            position: self.variable_after("at")?,
            source: self.after("in")?,
        })
    }

    fn window(&mut self, sliding: bool) -> Result<Clause> {
        self.deepen()?;
        let (binding, source) = (self.binding()?, self.after("in")?);
        let start = self.window_edge("start")?;
        let only_end = self.keyword("only");
        let ends = sliding || only_end || self.at_keyword("end");
        let end = ends.then(|| self.window_edge("end")).transpose()?;
        Ok(Clause::Window(Box::new(Window {
            sliding,
            binding,
            source,
            start,
            end,
            only_end,
        })))
    }

    fn window_edge(&mut self, keyword: &str) -> Result<WindowEdge> {
        self.expect_keyword(keyword)?;
        let variables = [
            self.at("$").then(|| self.variable()).transpose()?,
            self.variable_after("at")?,
            self.variable_after("previous")?,
            self.variable_after("next")?,
        ];
        Ok(WindowEdge {
            variables,
            when: self.after("when")?,
        })
    }

    fn group_key(&mut self) -> Result<GroupKey> {
        let binding: Binding = self.binding()?;
        let value = match binding.declared.is_some() || self.at(":=") {
            true => Some(self.expect(":=").and_then(|()| self.single())?),
            false => None,
        };
        Ok(GroupKey {
            binding,
            value,
            collation: self.collation()?,
        })
    }

    fn order_key(&mut self) -> Result<OrderKey> {
        Ok(OrderKey {
            key: self.single()?,
            descending: !self.keyword("ascending") && self.keyword("descending"),
            empty_greatest: self
                .keyword("empty")
                .then(|| self.either("greatest", "least"))
                .transpose()?,
            collation: self.collation()?,
        })
    }

    fn quantified(&mut self, every: bool) -> Result<Kind> {
        let bindings = self.separated(",", |p| {
            p.deepen()?;
            Ok((p.binding()?, p.after("in")?))
        })?;
        Ok(Kind::Quantified {
            every,
            bindings,
            test: self.after("satisfies")?,
        })
    }

    fn switch(&mut self) -> Result<Kind> {
        let operand = self.operand()?;
        let mut cases = Vec::new();
        while cases.is_empty() || !self.keyword("default") {
            let mut values = vec![self.after("case")?];
            while self.keyword("case") {
                values.push(self.single()?);
            }
            cases.push((values, self.after("return")?));
        }
        Ok(Kind::Switch(operand, cases, self.after("return")?))
    }

    fn typeswitch(&mut self) -> Result<Kind> {
        let operand = self.operand()?;
        let mut cases = Vec::new();
        loop {
            let default = !cases.is_empty() && self.keyword("default");
            if !default {
                self.expect_keyword("case")?;
            }
            let variable = self.at("$").then(|| self.variable()).transpose()?;
            if variable.is_some() && !default {
                self.expect_keyword("as")?;
            }
            let types = if default {
                Vec::new()
            } else {
                self.separated("|", Self::sequence_type)?
            };
            cases.push(TypeCase {
                variable,
                types,
                body: self.after("return")?,
            });
            if default {
                return Ok(Kind::Typeswitch(operand, cases));
            }
        }
    }

    fn try_catch(&mut self) -> Result<Kind> {
        let body = self.enclosed()?;
        let mut catches = Vec::new();
        while catches.is_empty() || self.at_keyword("catch") {
            self.expect_keyword("catch")?;
            catches.push((self.separated("|", Self::name_test)?, self.enclosed()?));
        }
        Ok(Kind::Try(body, catches))
    }
}
