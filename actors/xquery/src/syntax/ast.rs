//! The syntax tree of a query, with names as they were written.

pub use crate::atomic::{ArithOp, CompareOp};
pub use crate::tree::Axis;
pub use crate::types::Occurrence;

/// A place in the text of a query and its modules, in bytes.
pub type Offset = u32;

/// What stands before the local part of a name.
#[derive(Debug, Clone, PartialEq)]
pub enum Qualifier {
    None,
    Prefix(String),
    Uri(String),
}

#[derive(Debug, Clone)]
pub struct Name {
    pub qualifier: Qualifier,
    pub local: String,
    pub at: Offset,
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.qualifier {
            Qualifier::None => f.write_str(&self.local),
            Qualifier::Prefix(prefix) => write!(f, "{prefix}:{}", self.local),
            Qualifier::Uri(uri) => write!(f, "Q{{{uri}}}{}", self.local),
        }
    }
}

#[derive(Debug)]
pub struct Expr {
    pub at: Offset,
    pub kind: Box<Kind>,
}

impl Expr {
    pub fn new(at: Offset, kind: Kind) -> Self {
        Self {
            at,
            kind: Box::new(kind),
        }
    }
}

impl Drop for Expr {
    fn drop(&mut self) {
        crate::stack::with_room(|| *self.kind = Kind::ContextItem);
    }
}

#[derive(Debug)]
pub enum Kind {
    String(String),
    Integer(String),
    Decimal(String),
    Double(String),
    Variable(Name),
    ContextItem,
    Sequence(Vec<Expr>),
    /// Operators of one precedence, kept flat so that a long sum is not a deep tree.
    Chain(Expr, Vec<(Operator, Expr)>),
    Unary {
        negate: bool,
        operand: Expr,
    },
    InstanceOf(Expr, SequenceType),
    Treat(Expr, SequenceType),
    Cast {
        operand: Expr,
        target: Name,
        optional: bool,
        test_only: bool,
    },
    Root,
    Path(Vec<Expr>),
    Step(Axis, NodeTest, Vec<Expr>),
    SimpleMap(Vec<Expr>),
    Filter(Expr, Expr),
    /// `base?key`; no key is the wildcard.
    Lookup(Expr, Option<Expr>),
    /// An absent argument is the placeholder `?`.
    Call(Name, Vec<Option<Expr>>),
    DynamicCall(Expr, Vec<Option<Expr>>),
    FunctionRef(Name, String),
    InlineFunction(Function),
    If(Expr, Expr, Expr),
    Flwor(Vec<Clause>, Expr),
    Quantified {
        every: bool,
        bindings: Vec<(Binding, Expr)>,
        test: Expr,
    },
    Switch(Expr, Vec<(Vec<Expr>, Expr)>, Expr),
    /// The last case is the default, and has no types.
    Typeswitch(Expr, Vec<TypeCase>),
    Try(Expr, Vec<(Vec<NameTest>, Expr)>),
    Map(Vec<(Expr, Expr)>),
    SquareArray(Vec<Expr>),
    CurlyArray(Expr),
    StringTemplate(Vec<Expr>),
    DirectElement(DirectElement),
    Construct(Constructor, Option<ComputedName>, Expr),
    Extension(Vec<Name>, Option<Expr>),
    Validate,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operator {
    Or,
    And,
    General(CompareOp),
    Value(CompareOp),
    Node(std::cmp::Ordering),
    Concat,
    Range,
    Arithmetic(ArithOp),
    Set(SetOperator),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Constructor {
    Document,
    Element,
    Attribute,
    Text,
    Comment,
    Instruction,
    Namespace,
}

#[derive(Debug)]
pub enum ComputedName {
    Written(Name),
    Computed(Expr),
}

#[derive(Debug)]
pub struct DirectElement {
    pub name: Name,
    pub attributes: Vec<(Name, Vec<Content>)>,
    pub content: Vec<Content>,
}

#[derive(Debug)]
pub enum Content {
    Text(String),
    /// Literal white space between tags or enclosed expressions.
    BoundarySpace(String),
    Enclosed(Expr),
    Constructor(Expr),
}

#[derive(Debug)]
pub struct Binding {
    pub name: Name,
    pub declared: Option<SequenceType>,
}

#[derive(Debug)]
pub enum Clause {
    For {
        binding: Binding,
        allow_empty: bool,
        position: Option<Name>,
        source: Expr,
    },
    Let(Binding, Expr),
    Window(Box<Window>),
    Where(Expr),
    GroupBy(Vec<GroupKey>),
    OrderBy(Vec<OrderKey>),
    Count(Name),
}

#[derive(Debug)]
pub struct Window {
    pub sliding: bool,
    pub binding: Binding,
    pub source: Expr,
    pub start: WindowEdge,
    pub end: Option<WindowEdge>,
    pub only_end: bool,
}

#[derive(Debug)]
pub struct WindowEdge {
    /// The current item, its position, the previous item and the next.
    pub variables: [Option<Name>; 4],
    pub when: Expr,
}

#[derive(Debug)]
pub struct GroupKey {
    pub binding: Binding,
    pub value: Option<Expr>,
    pub collation: Option<String>,
}

#[derive(Debug)]
pub struct OrderKey {
    pub key: Expr,
    pub descending: bool,
    pub empty_greatest: Option<bool>,
    pub collation: Option<String>,
}

#[derive(Debug)]
pub struct TypeCase {
    pub variable: Option<Name>,
    pub types: Vec<SequenceType>,
    pub body: Expr,
}

/// A name, either part of which may be the wildcard.
#[derive(Debug, Clone)]
pub struct NameTest {
    pub qualifier: Option<Qualifier>,
    pub local: Option<String>,
}

#[derive(Debug)]
pub enum NodeTest {
    Name(NameTest),
    Kind(KindTest),
}

#[derive(Debug)]
pub enum KindTest {
    Any,
    Document(Option<Box<KindTest>>),
    Element(Option<Name>, Option<Name>),
    Attribute(Option<Name>, Option<Name>),
    Schema(Name),
    Text,
    Comment,
    Instruction(Option<String>),
    Namespace,
}

#[derive(Debug)]
pub struct SequenceType {
    pub item: ItemType,
    pub occurrence: Occurrence,
}

#[derive(Debug)]
pub enum ItemType {
    Any,
    Atomic(Name),
    Node(KindTest),
    Function(Vec<Name>, Option<(Vec<SequenceType>, Box<SequenceType>)>),
    Map(Option<(Name, Box<SequenceType>)>),
    Array(Option<Box<SequenceType>>),
}

#[derive(Debug)]
pub struct Function {
    pub annotations: Vec<Name>,
    pub parameters: Vec<Binding>,
    pub result: Option<SequenceType>,
    /// Absent for an external function.
    pub body: Option<Expr>,
}

#[derive(Debug)]
pub struct Module {
    /// The prefix and namespace of a library module.
    pub target: Option<(String, String)>,
    pub declarations: Vec<(Offset, Declaration)>,
    pub body: Option<Expr>,
}

#[derive(Debug)]
pub enum Declaration {
    Setter(Setter),
    Namespace(String, String),
    DecimalFormat(Option<Name>, Vec<(String, String)>),
    ImportSchema,
    ImportModule {
        prefix: Option<String>,
        uri: String,
        locations: Vec<String>,
    },
    ContextItem {
        declared: Option<ItemType>,
        value: Initializer,
    },
    Variable {
        annotations: Vec<Name>,
        binding: Binding,
        value: Initializer,
    },
    Function(Name, Function),
    Option(Name, String),
}

#[derive(Debug)]
pub struct Initializer {
    pub external: bool,
    pub value: Option<Expr>,
}

/// A declaration that may stand once in a prolog.
#[derive(Debug)]
pub enum Setter {
    PreserveSpace(bool),
    Collation(String),
    BaseUri(String),
    Construction,
    Ordering,
    EmptyGreatest(bool),
    CopyNamespaces { preserve: bool, inherit: bool },
    ElementNamespace(String),
    FunctionNamespace(String),
}
