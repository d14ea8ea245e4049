//! Resolves the names in types, node tests and annotations.

use std::sync::Arc;

use super::Statics;
use crate::atomic::AtomicType;
use crate::error::{Result, bail, err};
use crate::name::{QName, is_ncname, ns};
use crate::program::SimpleType;
use crate::stack;
use crate::syntax::ast::{self, KindTest, Name, Qualifier};
use crate::tree::{NodeKind, UNDECLARED_PREFIX_BASE};
use crate::types::{ItemType, NodeTest, SequenceType, Signature};

/// Namespaces in which a query may define neither functions nor annotations.
pub const RESERVED: [&str; 8] = [
    ns::XML,
    ns::XS,
    ns::XSI,
    ns::FN,
    ns::MATH,
    ns::MAP,
    ns::ARRAY,
    ns::XQUERY,
];

impl Statics {
    pub fn declared_type(&self, written: Option<&ast::SequenceType>) -> Result<SequenceType> {
        written.map_or(Ok(SequenceType::ANY), |written| self.sequence_type(written))
    }

    pub fn sequence_type(&self, written: &ast::SequenceType) -> Result<SequenceType> {
        let item = stack::with_room(|| self.item_type(&written.item))?;
        Ok(SequenceType {
            item,
            occurrence: written.occurrence,
        })
    }

    pub fn sequence_types(&self, written: &[ast::SequenceType]) -> Result<Vec<SequenceType>> {
        written
            .iter()
            .map(|written| self.sequence_type(written))
            .collect()
    }

    pub fn item_type(&self, written: &ast::ItemType) -> Result<ItemType> {
        Ok(match written {
            ast::ItemType::Any => ItemType::Any,
            ast::ItemType::Atomic(name) => ItemType::Atomic(self.atomic_type(name)?),
            ast::ItemType::Node(test) => ItemType::Node(self.kind_test(test)?),
            ast::ItemType::Function(annotations, signature) => {
                self.visibility(annotations)?;
                let Some((parameters, result)) = signature else {
                    return Ok(ItemType::Function(None));
                };
                let (parameters, result) = (
                    self.sequence_types(parameters)?,
                    self.sequence_type(result)?,
                );
                ItemType::Function(Some(Arc::new(Signature { parameters, result })))
            }
            ast::ItemType::Map(None) => ItemType::Map(None),
            ast::ItemType::Map(Some((key, value))) => ItemType::Map(Some(Arc::new((
                self.atomic_type(key)?,
                self.sequence_type(value)?,
            )))),
            ast::ItemType::Array(None) => ItemType::Array(None),
            ast::ItemType::Array(Some(member)) => {
                ItemType::Array(Some(Arc::new(self.sequence_type(member)?)))
            }
        })
    }

    fn atomic_type(&self, name: &Name) -> Result<AtomicType> {
        let known = SimpleType::named(&self.element_name(name)?).filter(|kind| !kind.list);
        known
            .map(|kind| kind.item)
            .ok_or_else(|| err!(XPST0051, "{name} is not an atomic type"))
    }

    pub fn cast_target(&self, written: &Name) -> Result<SimpleType> {
        let name = self.element_name(written)?;
        match SimpleType::named(&name) {
            Some(kind) if !kind.is_abstract() => Ok(kind),
            None if !name.is(ns::XS, "anySimpleType") => {
                bail!(XQST0052, "{written} is not a simple type")
            }
            _ => bail!(
                XPST0080,
                "nothing can be cast to the abstract type {written}"
            ),
        }
    }

    /// Resolves a name test for nodes of `kind`.
    pub fn name_test(&self, test: &ast::NameTest, kind: NodeKind) -> Result<NodeTest> {
        let default = if kind == NodeKind::Element {
            self.element_namespace()
        } else {
            ""
        };
        let uri = test
            .qualifier
            .as_ref()
            .map(|written| self.qualified(written, default))
            .transpose()?;
        if let (Some(Qualifier::Prefix(prefix)), Some(uri)) = (&test.qualifier, &uri)
            && self.is_undeclared(prefix, uri)
        {
            return Ok(NodeTest::Undeclared(
                kind,
                prefix.clone(),
                test.local.clone(),
            ));
        }
        Ok(match (uri, &test.local) {
            (Some(uri), Some(local)) => NodeTest::Named(kind, QName::new(&uri, "", local)),
            (Some(uri), None) => NodeTest::Namespace(kind, uri.into_owned()),
            (None, Some(local)) => NodeTest::Local(kind, local.clone()),
            (None, None) => NodeTest::Kind(kind),
        })
    }

    /// Whether `prefix` came to mean `uri` only because nothing declares it.
    fn is_undeclared(&self, prefix: &str, uri: &str) -> bool {
        uri.starts_with(UNDECLARED_PREFIX_BASE) && !self.namespaces.contains_key(prefix)
    }

    pub fn kind_test(&self, test: &KindTest) -> Result<NodeTest> {
        Ok(match test {
            KindTest::Any => NodeTest::Any,
            KindTest::Text => NodeTest::Kind(NodeKind::Text),
            KindTest::Comment => NodeTest::Kind(NodeKind::Comment),
            KindTest::Namespace => NodeTest::Kind(NodeKind::Namespace),
            KindTest::Document(None) => NodeTest::Kind(NodeKind::Document),
            KindTest::Document(Some(element)) => {
                NodeTest::Document(Box::new(self.kind_test(element)?))
            }
            KindTest::Instruction(None) => NodeTest::Kind(NodeKind::ProcessingInstruction),
            KindTest::Instruction(Some(target)) if is_ncname(target) => {
                NodeTest::Named(NodeKind::ProcessingInstruction, QName::plain(target))
            }
            KindTest::Instruction(Some(target)) => {
                bail!(XPTY0004, "`{target}` is not a valid target")
            }
            KindTest::Element(name, annotation) => {
                let name = name
                    .as_ref()
                    .map(|name| self.element_name(name))
                    .transpose()?;
                self.annotated(NodeKind::Element, name, annotation.as_ref())?
            }
            KindTest::Attribute(name, annotation) => {
                let name = name.as_ref().map(|name| self.name(name, "")).transpose()?;
                self.annotated(NodeKind::Attribute, name, annotation.as_ref())?
            }
            KindTest::Schema(name) => {
                bail!(XPST0008, "no schema declares {}", self.element_name(name)?)
            }
        })
    }

    fn annotated(
        &self,
        kind: NodeKind,
        name: Option<QName>,
        annotation: Option<&Name>,
    ) -> Result<NodeTest> {
        let test = match name {
            Some(name)
                if !name.prefix().is_empty() && self.is_undeclared(name.prefix(), name.uri()) =>
            {
                NodeTest::Undeclared(kind, name.prefix().into(), Some(name.local().into()))
            }
            Some(name) => NodeTest::Named(kind, name),
            None => NodeTest::Kind(kind),
        };
        let Some(annotation) = annotation else {
            return Ok(test);
        };
        let annotation = self.element_name(annotation)?;
        let other = annotation.uri() == ns::XS
            && ["anyType", "anySimpleType", "untyped"].contains(&annotation.local());
        if !other && SimpleType::named(&annotation).is_none() {
            bail!(XPST0008, "the type {annotation} is not known");
        }
        let untyped = match annotation.local() {
            "anyType" => true,
            "untyped" => kind == NodeKind::Element,
            "untypedAtomic" | "anyAtomicType" | "anySimpleType" => kind == NodeKind::Attribute,
            _ => false,
        };
        Ok(NodeTest::Annotated(Box::new(test), annotation, untyped))
    }

    /// Checks annotations. For each `%public` or `%private` among them, says whether it is private.
    pub fn visibility(&self, annotations: &[Name]) -> Result<Vec<bool>> {
        let mut private = Vec::new();
        for annotation in annotations {
            let name = self.name(annotation, ns::XQUERY)?;
            if name.uri() == ns::XQUERY && ["public", "private"].contains(&name.local()) {
                private.push(name.local() == "private");
            } else if RESERVED.contains(&name.uri()) {
                bail!(
                    XQST0045,
                    "the annotation %{annotation} is in a reserved namespace"
                );
            }
        }
        Ok(private)
    }

    pub fn signature(&self, function: &ast::Function) -> Result<Arc<Signature>> {
        let parameters = function
            .parameters
            .iter()
            .map(|parameter| self.declared_type(parameter.declared.as_ref()));
        let parameters = parameters.collect::<Result<_>>()?;
        Ok(Arc::new(Signature {
            parameters,
            result: self.declared_type(function.result.as_ref())?,
        }))
    }
}
