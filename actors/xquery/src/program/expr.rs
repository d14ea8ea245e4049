//! The expression tree that the optimiser rewrites and the evaluator runs.
//!
//! Every expression is an operation with a list of operands, so a pass can walk the tree without
//! knowing each operation. The comment on an operation lists its operands.

use std::cmp::Ordering;
use std::sync::Arc;

use super::{Pattern, SimpleType, Target};
use crate::atomic::{ArithOp, CompareOp};
use crate::collation::Collation;
use crate::compile::Statics;
use crate::name::{QName, ns};
use crate::stack;
pub use crate::syntax::ast::{Constructor, Offset, SetOperator};
use crate::tree::Axis;
use crate::types::{NodeTest, SequenceType};
use crate::value::Sequence;

/// The place of a local variable in its function's frame. No two variables share one.
pub type Slot = usize;

/// The local names of the variables that a `catch` clause binds, in the order of their slots.
pub const ERROR_VARIABLES: [&str; 7] = [
    "code",
    "description",
    "value",
    "module",
    "line-number",
    "column-number",
    "additional",
];

#[derive(Clone, Debug, Default)]
pub struct Expr {
    pub at: Offset,
    pub op: Op,
    pub args: Vec<Expr>,
}

#[derive(Clone, Debug, Default)]
pub enum Op {
    Literal(Sequence),
    Raise(crate::error::Error),
    Local(Slot),
    Global(usize),
    ContextItem,
    Root,
    /// The operands, one after another.
    #[default]
    Sequence,
    Range,
    And,
    Or,
    Not,
    Exists,
    Count,
    /// Source, start and perhaps length; stops reading once it has enough.
    Subsequence,
    /// One operator between each two operands, from the left.
    Arithmetic(Vec<ArithOp>),
    Unary {
        negate: bool,
    },
    /// `||`
    Concat,
    /// A string of the operands, with spaces between the items of each.
    Template,
    Compare(Box<Comparison>),
    NodeOrder(Ordering),
    Set(Vec<SetOperator>),
    InstanceOf(Box<SequenceType>),
    /// The operand, or the given error if it has another type.
    Check(Box<SequenceType>, &'static str),
    Cast(Box<Cast>),
    /// Gives nodes in the order of the axis.
    Step(Axis, NodeTest),
    Reversed,
    /// Left and right. `sized`: the right reads `last()`. `ordered`: no sort is needed.
    Path {
        sized: bool,
        ordered: bool,
    },
    SimpleMap {
        sized: bool,
    },
    /// Source and predicate.
    Filter {
        sized: bool,
    },
    /// Source, and a predicate that is the same for every item.
    Nth,
    Last,
    /// Source, then conditions that do not depend on position.
    Select(Box<Selection>),
    /// Base, and the keys unless all are wanted.
    Lookup,
    Call(Target, Arc<Statics>),
    /// The operands are the variables that an inline function captures.
    Function(Box<FunctionRef>),
    /// Function, then arguments.
    DynamicCall,
    /// Function, then the arguments for the places that are true.
    Partial(Vec<bool>),
    If,
    /// Operand; for each case its values, as many as counted here, and its result; the default.
    Switch(Vec<usize>, Box<Collation>),
    /// Operand, then the result of each case. The last case is the default.
    Typeswitch(Vec<(Slot, Vec<SequenceType>)>),
    /// Body, then each handler. The slot is the first of the error variables.
    Try(Vec<(Slot, Vec<NodeTest>)>),
    /// Keys and values in turn.
    Map,
    SquareArray,
    CurlyArray,
    /// The name if it is computed, then the parts of the content.
    Construct(Box<Construction>),
    /// Clauses, then the return expression.
    Flwor,
    Clause(Clause),
    /// The operand, computed again only when something that it depends on has changed.
    Memo(Cache),
    /// A faster form of the operand, a condition on the context item or on a variable.
    Match(Option<Slot>, Box<Pattern>),
}

#[derive(Clone, Debug)]
pub enum Clause {
    For {
        slot: Slot,
        position: Option<Slot>,
        allow_empty: bool,
    },
    Let(Slot),
    Where,
    Count(Slot),
    /// Source, start condition and perhaps end condition.
    Window(Box<Window>),
    /// The keys. The slots are the variables that are sorted along.
    OrderBy(Vec<SortKey>, Vec<Slot>),
    /// The keys, one for each collation, then the other variables. Each gets a new slot.
    GroupBy(Vec<Collation>, Vec<Slot>),
}

#[derive(Clone, Debug)]
pub struct Window {
    pub slot: Slot,
    pub sliding: bool,
    pub only_end: bool,
    /// The current item, its position, the previous item and the next.
    pub start: [Option<Slot>; 4],
    pub end: [Option<Slot>; 4],
}

#[derive(Clone, Debug)]
pub struct SortKey {
    pub descending: bool,
    pub empty_greatest: bool,
    pub collation: Collation,
}

#[derive(Clone, Debug)]
pub struct Comparison {
    pub op: CompareOp,
    /// `=` and its kin, as against `eq`.
    pub general: bool,
    pub statics: Arc<Statics>,
    /// An operand that stays the same in a loop, and is hashed if it is long.
    pub hashed: Option<(usize, Cache)>,
}

#[derive(Clone, Debug)]
pub struct Cast {
    pub target: SimpleType,
    pub optional: bool,
    pub test_only: bool,
    pub statics: Arc<Statics>,
}

#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// The variable in which the conditions find each item; none means the context item.
    pub subject: Option<Slot>,
    pub join: Option<Join>,
}

/// Says that one condition of a selection is an equality that a hash table can answer.
#[derive(Clone, Debug)]
pub struct Join {
    /// Which operand of the selection it is.
    pub condition: usize,
    /// Which side of it depends on the item.
    pub key: usize,
    pub cache: Cache,
}

/// Names a kept result, and what it has to be computed again for.
#[derive(Clone, Debug)]
pub struct Cache {
    pub id: usize,
    pub variables: Vec<Slot>,
    pub anchor: Anchor,
}

/// How much of the context item an expression reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    #[default]
    Nothing,
    Root,
    Item,
}

#[derive(Clone, Debug)]
pub struct FunctionRef {
    pub name: Option<QName>,
    pub target: Target,
    pub arity: usize,
    pub statics: Arc<Statics>,
}

#[derive(Clone, Debug)]
pub struct Construction {
    pub kind: Constructor,
    pub name: Option<QName>,
    /// Whether it is written as XML directly inside another element.
    pub nested: bool,
    /// Whether it must not see the namespaces that only its parent's names brought in.
    pub isolated: bool,
    pub statics: Arc<Statics>,
}

impl Drop for Expr {
    fn drop(&mut self) {
        if !self.args.is_empty() {
            stack::with_room(|| self.args.clear());
        }
    }
}

impl Expr {
    pub fn new(at: Offset, op: Op, args: impl Into<Vec<Self>>) -> Self {
        Self {
            at,
            op,
            args: args.into(),
        }
    }

    pub fn literal(at: Offset, value: impl Into<Sequence>) -> Self {
        Self::new(at, Op::Literal(value.into()), [])
    }

    /// The items of `source` that meet `conditions`.
    pub fn select(
        source: Self,
        subject: Option<Slot>,
        conditions: impl IntoIterator<Item = Self>,
    ) -> Self {
        let op = Op::Select(Box::new(Selection {
            subject,
            join: None,
        }));
        Self {
            at: source.at,
            op,
            args: std::iter::once(source).chain(conditions).collect(),
        }
    }

    /// Visits this expression and all inside it, parents first.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        stack::with_room(|| self.args.iter().for_each(|arg| arg.walk(visit)));
    }

    pub fn size(&self) -> usize {
        let mut size = 0;
        self.walk(&mut |_| size += 1);
        size
    }

    /// Whether this is a step, or a path whose last part is one.
    #[inline]
    pub fn ends_in_step(&self) -> bool {
        match self.op {
            Op::Path { .. } => matches!(self.args[1].op, Op::Step(..)),
            Op::Step(..) => true,
            _ => false,
        }
    }

    /// The local name of the `fn:` function that this calls.
    pub fn builtin(&self) -> Option<&'static str> {
        match self.op {
            Op::Call(Target::Builtin(entry), _) if entry.name.uri() == ns::FN => {
                Some(entry.name.local())
            }
            _ => None,
        }
    }
}

impl Op {
    /// The function that this calls or names.
    pub fn target(&self) -> Option<Target> {
        match self {
            Self::Call(target, _) => Some(*target),
            Self::Function(function) => Some(function.target),
            _ => None,
        }
    }

    /// Whether operand `index` has a focus of its own.
    pub fn refocuses(&self, index: usize) -> bool {
        index > 0
            && match self {
                Self::Path { .. } | Self::SimpleMap { .. } | Self::Filter { .. } => true,
                Self::Select(selection) => selection.subject.is_none(),
                _ => false,
            }
    }

    /// The variables that this operation gives values to.
    pub fn binds(&self) -> Vec<Slot> {
        match self {
            Self::Select(selection) => selection.subject.into_iter().collect(),
            Self::Typeswitch(cases) => cases.iter().map(|(slot, _)| *slot).collect(),
            Self::Try(catches) => catches
                .iter()
                .flat_map(|(first, _)| *first..first + ERROR_VARIABLES.len())
                .collect(),
            Self::Clause(Clause::For { slot, position, .. }) => {
                position.iter().chain([slot]).copied().collect()
            }
            Self::Clause(Clause::Let(slot) | Clause::Count(slot)) => vec![*slot],
            Self::Clause(Clause::OrderBy(_, slots) | Clause::GroupBy(_, slots)) => slots.clone(),
            Self::Clause(Clause::Window(window)) => window
                .start
                .into_iter()
                .chain(window.end)
                .flatten()
                .chain([window.slot])
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Whether this is a clause after which the rest of a FLWOR may run many times.
    pub fn starts_loop(&self) -> bool {
        matches!(
            self,
            Self::Clause(
                Clause::For { .. } | Clause::Window(_) | Clause::OrderBy(..) | Clause::GroupBy(..)
            )
        )
    }
}
