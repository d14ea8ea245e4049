//! Builds new nodes. A constructor inside another writes straight into the outer one's tree.

use super::{Flow, Focus, Frame, stopped};
use crate::atomic::{Atomic, collapse_whitespace, excerpt, trim_whitespace};
use crate::error::{Error, Result, bail, err};
use crate::name::{QName, is_ncname, is_xml_space, ns, split_qname};
use crate::program::{Construction, Constructor, Expr, Op};
use crate::tree::{Builder, CopyMode, Origin};
use crate::value::{Item, Sequence};

/// Bytes that a tree takes beside its nodes.
const TREE_BYTES: usize = 200;

/// The content of the document or element that is being built.
struct Content<'b> {
    builder: &'b mut Builder,
    mode: CopyMode,
    /// Two atomic values in a row get a space between them.
    after_atomic: bool,
}

impl Content<'_> {
    /// Whether building a node here gives the same as building it apart and copying it.
    fn takes_in_place(&self, kind: Constructor) -> bool {
        self.mode == CopyMode::default()
            && matches!(kind, Constructor::Element | Constructor::Attribute)
    }
}

fn check_name(name: &QName, kind: Constructor) -> Result<()> {
    let attribute = kind == Constructor::Attribute;
    let reserved =
        name.prefix() == "xmlns" || name.uri() == ns::XMLNS || attribute && name.is("", "xmlns");
    let misbound = (name.prefix() == "xml") != (name.uri() == ns::XML)
        && !(attribute && name.prefix().is_empty());
    if reserved || misbound {
        let code = if attribute { "XQDY0044" } else { "XQDY0096" };
        return Err(Error::new(
            code,
            format!("no node can have the name {}", name.expanded()),
        ));
    }
    Ok(())
}

/// Reads a computed name: `local`, `prefix:local` or `Q{uri}local`.
fn parse_name(text: &str, construction: &Construction) -> Option<QName> {
    if let Some((uri, local)) = text
        .strip_prefix("Q{")
        .and_then(|rest| rest.split_once('}'))
    {
        return (is_ncname(local) && !uri.contains('{'))
            .then(|| QName::new(&collapse_whitespace(uri), "", local));
    }
    match split_qname(text)? {
        ("", local) if construction.kind == Constructor::Attribute => Some(QName::plain(local)),
        (prefix, local) => Some(QName::new(
            &construction.statics.namespace(prefix)?,
            prefix,
            local,
        )),
    }
}

impl Frame<'_> {
    #[inline(never)]
    pub(super) fn construct(
        &self,
        construction: &Construction,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let mut builder = Builder::holding(self.budget.hold(TREE_BYTES)?);
        self.build(construction, args, focus, &mut builder)?;
        if builder.size() == 0 {
            return Ok(Sequence::EMPTY);
        }
        let base_uri = construction.statics.base_uri.as_deref().map(Into::into);
        builder
            .finish_node(Origin {
                base_uri,
                document_uri: None,
            })
            .map(Sequence::from)
    }

    fn build(
        &self,
        construction: &Construction,
        args: &[Expr],
        focus: &Focus,
        builder: &mut Builder,
    ) -> Result<()> {
        match construction.kind {
            Constructor::Document => {
                builder.start_document()?;
                self.fill(construction, args, focus, builder)
            }
            Constructor::Element => {
                let (name, content) = self.node_name(construction, args, focus)?;
                match construction.isolated {
                    true => builder.start_isolated_element(name)?,
                    false => builder.start_element(name)?,
                }
                self.budget.ticks(construction.statics.constructed.size())?;
                construction
                    .statics
                    .constructed
                    .iter()
                    .try_for_each(|(prefix, uri)| builder.namespace(prefix, uri))?;
                self.fill(construction, content, focus, builder)
            }
            _ => self.build_leaf(construction, args, focus, builder),
        }
    }

    #[inline(never)]
    fn build_leaf(
        &self,
        construction: &Construction,
        args: &[Expr],
        focus: &Focus,
        builder: &mut Builder,
    ) -> Result<()> {
        match construction.kind {
            Constructor::Attribute => {
                let (name, value) = self.node_name(construction, args, focus)?;
                builder.attribute(name, &self.joined(value, focus)?)
            }
            Constructor::Comment => match self.joined(args, focus)? {
                text if text.contains("--") || text.ends_with('-') => {
                    bail!(XQDY0072, "a comment cannot hold `--` or end in `-`")
                }
                text => builder.comment(&text),
            },
            Constructor::Instruction => self.instruction(construction, args, focus, builder),
            Constructor::Namespace => self.namespace_node(construction, args, focus, builder),
            _ => {
                let (values, mut text) = (
                    self.eval(&args[0], focus)?.atomized(self.budget)?,
                    String::new(),
                );
                self.append_spaced(&mut text, &values)?;
                if values.is_empty() {
                    Ok(())
                } else {
                    builder.text(&text)
                }
            }
        }
    }

    /// The name of an element or attribute, and the operands after it.
    fn node_name<'e>(
        &self,
        construction: &Construction,
        args: &'e [Expr],
        focus: &Focus,
    ) -> Result<(QName, &'e [Expr])> {
        let (name, rest) = match &construction.name {
            Some(name) => (name.clone(), args),
            None => match self.atom(&args[0], focus)? {
                Some(Atomic::QName(name)) => (name, &args[1..]),
                Some(Atomic::String(text, _) | Atomic::Untyped(text)) => {
                    self.budget.scan(text.len())?;
                    let name = parse_name(trim_whitespace(&text), construction);
                    (
                        name.ok_or_else(|| {
                            err!(
                                XQDY0074,
                                "`{}` is not a name with a declared prefix",
                                excerpt(&text)
                            )
                        })?,
                        &args[1..],
                    )
                }
                _ => bail!(XPTY0004, "a node's name must be one QName or string"),
            },
        };
        check_name(&name, construction.kind)?;

        // Only an attribute with a prefix can be in a namespace.
        if construction.kind == Constructor::Attribute
            && name.prefix().is_empty()
            && !name.uri().is_empty()
        {
            let prefix = if name.uri() == ns::XML { "xml" } else { "ns0" };
            return Ok((QName::new(name.uri(), prefix, name.local()), rest));
        }
        Ok((name, rest))
    }

    /// The target of an instruction or the prefix of a namespace, and the operands after it.
    fn plain_name<'e>(
        &self,
        construction: &Construction,
        args: &'e [Expr],
        focus: &Focus,
    ) -> Result<(String, &'e [Expr])> {
        if let Some(name) = &construction.name {
            return Ok((name.local().to_owned(), args));
        }
        match self.atom(&args[0], focus)? {
            Some(Atomic::String(text, _) | Atomic::Untyped(text)) => {
                Ok((trim_whitespace(&text).to_owned(), &args[1..]))
            }
            None if construction.kind == Constructor::Namespace => Ok((String::new(), &args[1..])),
            _ => bail!(XPTY0004, "the name must be one string"),
        }
    }

    fn instruction(
        &self,
        construction: &Construction,
        args: &[Expr],
        focus: &Focus,
        builder: &mut Builder,
    ) -> Result<()> {
        let (target, content) = self.plain_name(construction, args, focus)?;
        if !is_ncname(&target) {
            bail!(XQDY0041, "`{}` is not a valid target", excerpt(&target));
        }
        if target.eq_ignore_ascii_case("xml") {
            bail!(XQDY0064, "the target `{target}` is reserved");
        }

        let text = self.joined(content, focus)?;
        if text.contains("?>") {
            bail!(XQDY0026, "a processing instruction cannot hold `?>`");
        }
        builder.processing_instruction(&target, text.trim_start_matches(is_xml_space))
    }

    fn namespace_node(
        &self,
        construction: &Construction,
        args: &[Expr],
        focus: &Focus,
        builder: &mut Builder,
    ) -> Result<()> {
        let (prefix, content) = self.plain_name(construction, args, focus)?;
        if !prefix.is_empty() && !is_ncname(&prefix) {
            bail!(XQDY0074, "`{}` is not a valid prefix", excerpt(&prefix));
        }
        let value = self.atom(&content[0], focus)?;
        let Some(uri) = value
            .as_ref()
            .map_or(Some(""), Atomic::as_str)
            .map(collapse_whitespace)
        else {
            bail!(XPTY0004, "a namespace must be a string or a URI");
        };
        if uri.is_empty()
            || prefix == "xmlns"
            || uri == ns::XMLNS
            || (prefix == "xml") != (uri == ns::XML)
        {
            bail!(
                XQDY0101,
                "the prefix `{}` cannot be bound to `{}`",
                excerpt(&prefix),
                excerpt(&uri)
            );
        }
        builder.namespace(&prefix, &uri)
    }

    /// Adds the content of the open document or element, and ends it.
    fn fill(
        &self,
        construction: &Construction,
        parts: &[Expr],
        focus: &Focus,
        builder: &mut Builder,
    ) -> Result<()> {
        let statics = &construction.statics;
        let mode = CopyMode {
            preserve: statics.preserve_namespaces,
            inherit: statics.inherit_namespaces,
        };
        for part in parts {
            stopped(self.add_expr(
                part,
                focus,
                &mut Content {
                    builder,
                    mode,
                    after_atomic: false,
                },
            ))?;
        }
        builder.end()
    }

    fn add_expr(&self, e: &Expr, focus: &Focus, content: &mut Content) -> Flow {
        self.flow(e, || match &e.op {
            Op::Construct(inner) if inner.nested || content.takes_in_place(inner.kind) => {
                content.after_atomic = false;
                Ok(self.build(inner, &e.args, focus, content.builder)?)
            }
            Op::Sequence => e
                .args
                .iter()
                .try_for_each(|part| self.add_expr(part, focus, content)),
            Op::If | Op::Switch(..) | Op::Typeswitch(_) => {
                self.add_expr(self.branch(e, focus)?, focus, content)
            }
            Op::Flwor => self.flwor(&e.args, focus, &mut |result| {
                self.add_expr(result, focus, content)
            }),
            _ => self.each(e, focus, &mut |item| Ok(self.add_item(&item, content)?)),
        })
    }

    fn add_item(&self, item: &Item, content: &mut Content) -> Result<()> {
        let size = content.builder.size();
        match item {
            Item::Atomic(value) => {
                if std::mem::replace(&mut content.after_atomic, true) {
                    content.builder.text(" ")?;
                }
                content.builder.text(&value.to_str())?;
            }
            Item::Node(node) => {
                content.after_atomic = false;
                content.builder.copy(node.cursor(), content.mode)?;
            }
            Item::Array(array) => {
                self.budget.ticks(array.len())?;
                let mut items = array.iter().flat_map(|member| member.iter());
                return self
                    .budget
                    .nested(|| items.try_for_each(|item| self.add_item(item, content)));
            }
            other => bail!(
                XQTY0105,
                "{} cannot be the content of a node",
                other.describe()
            ),
        }
        self.budget.scan(content.builder.size() - size)
    }
}
