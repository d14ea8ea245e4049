//! Compiles node constructors, direct and computed.

use std::collections::HashSet;
use std::sync::Arc;

use super::scope::Compiler;
use crate::error::{Result, bail};
use crate::name::{QName, ns};
use crate::program::{Construction, Constructor, Expr, Offset, Op};
use crate::syntax::ast::{self, ComputedName, Content, DirectElement, Name, Qualifier};
use crate::syntax::uri_literal;

/// The prefix that an attribute declares, if it is a namespace declaration.
fn declared_prefix(name: &Name) -> Option<&str> {
    match &name.qualifier {
        Qualifier::None if name.local == "xmlns" => Some(""),
        Qualifier::Prefix(prefix) if prefix == "xmlns" => Some(&name.local),
        _ => None,
    }
}

fn declared_uri(prefix: &str, value: &[Content]) -> Result<String> {
    let uri = match value {
        [] => String::new(),
        [Content::Text(uri)] => uri_literal(uri)?,
        _ => bail!(
            XQST0022,
            "a namespace declaration cannot hold an expression"
        ),
    };
    if prefix == "xmlns" || uri == ns::XMLNS || (prefix == "xml") != (uri == ns::XML) {
        bail!(XQST0070, "the prefix `{prefix}` cannot be bound to `{uri}`");
    }
    if uri.is_empty() && !prefix.is_empty() {
        bail!(XQST0085, "the prefix `{prefix}` cannot be undeclared");
    }
    Ok(uri)
}

impl Compiler<'_> {
    fn construct(
        &self,
        at: Offset,
        kind: Constructor,
        name: Option<QName>,
        args: Vec<Expr>,
    ) -> Expr {
        let construction = Construction {
            kind,
            name,
            nested: false,
            isolated: !self.statics.inherit_namespaces,
            statics: Arc::clone(&self.statics),
        };
        Expr::new(at, Op::Construct(Box::new(construction)), args)
    }

    pub fn computed(
        &mut self,
        at: Offset,
        kind: Constructor,
        name: Option<&ComputedName>,
        content: &ast::Expr,
    ) -> Result<Expr> {
        let (name, args) = match name {
            None => (None, self.exprs([content])?),
            Some(ComputedName::Computed(name)) => (None, self.exprs([name, content])?),
            Some(ComputedName::Written(name)) => {
                let default = if kind == Constructor::Element {
                    self.statics.element_namespace()
                } else {
                    ""
                };
                let name = match &name.qualifier {
                    // This is a dynamic error of the constructor, not a static one of the name.
                    Qualifier::Uri(uri) => QName::new(uri, "", &name.local),
                    _ => self.statics.name(name, default)?,
                };
                (Some(name), self.exprs([content])?)
            }
        };
        Ok(self.construct(at, kind, name, args))
    }

    pub fn direct_element(&mut self, at: Offset, element: &DirectElement) -> Result<Expr> {
        let outer = Arc::clone(&self.statics);
        self.declare_namespaces(element)?;
        let name = self.statics.element_name(&element.name)?;
        let (mut args, mut seen) = (Vec::new(), HashSet::new());
        for (written, value) in element
            .attributes
            .iter()
            .filter(|(name, _)| declared_prefix(name).is_none())
        {
            let name = self.statics.name(written, "")?;
            if !seen.insert(name.clone()) {
                bail!(XQST0040, "the attribute {written} is given twice");
            }
            let value = self.content(written.at, value)?;
            args.push(self.construct(written.at, Constructor::Attribute, Some(name), value));
        }
        args.extend(self.content(at, &element.content)?);
        let undeclared = |name: &QName| {
            !["", "xml"].contains(&name.prefix())
                && !self.statics.constructed.contains_key(name.prefix())
        };
        if seen.iter().chain([&name]).any(undeclared) {
            for child in &mut args {
                if let Op::Construct(construction) = &mut child.op {
                    construction.isolated |= construction.nested;
                }
            }
        }
        let compiled = self.construct(at, Constructor::Element, Some(name), args);
        self.statics = outer;
        Ok(compiled)
    }

    fn declare_namespaces(&mut self, element: &DirectElement) -> Result<()> {
        let mut seen = HashSet::new();
        for (name, value) in &element.attributes {
            let Some(prefix) = declared_prefix(name) else {
                continue;
            };
            let uri = declared_uri(prefix, value)?;
            if !seen.insert(prefix) {
                bail!(XQST0071, "{name} is given twice");
            }
            let statics = Arc::make_mut(&mut self.statics);
            statics
                .namespaces
                .insert_mut(prefix.to_owned(), uri.clone());
            statics.constructed.insert_mut(prefix.to_owned(), uri);
        }
        Ok(())
    }

    fn content(&mut self, at: Offset, content: &[Content]) -> Result<Vec<Expr>> {
        let mut parts = Vec::new();
        for part in content {
            parts.push(match part {
                Content::BoundarySpace(_) if !self.statics.preserve_space => continue,
                Content::Text(text) | Content::BoundarySpace(text) => {
                    Expr::literal(at, text.as_str())
                }
                Content::Enclosed(expr) => self.expr(expr)?,
                Content::Constructor(expr) => {
                    let mut child = self.expr(expr)?;
                    if let Op::Construct(construction) = &mut child.op {
                        construction.nested = true;
                    }
                    child
                }
            });
        }
        Ok(parts)
    }
}
