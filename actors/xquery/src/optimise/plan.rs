//! Works out which tuples of a tuple set a query needs, and whether it can run on parts of one.
//!
//! Both rest on the same proof: the query reaches the tuple set only through paths that lead into
//! tuples, and never climbs from a tuple back to the set or on to its neighbours.

use super::facts::{Analyst, focus_use};
use super::patterns;
use super::shapes::{Yield, goes_down, unfiltered, yields};
use crate::atomic::{Atomic, AtomicType, CompareOp};
use crate::host::{Combine, Equality, Needs};
use crate::name::QName;
use crate::program::{Anchor, Clause, Expr, Op, Pattern, Program, Target};
use crate::stack;
use crate::tree::{Axis, NodeKind};
use crate::types::{ItemType, NodeTest};
use crate::value::{Item, Sequence};

/// Functions whose answer depends on where in its document a node is.
const PLACE_FUNCTIONS: [&str; 7] = [
    "root",
    "path",
    "id",
    "idref",
    "element-with-id",
    "generate-id",
    "function-lookup",
];

#[derive(Debug, Default)]
pub struct Plan {
    /// For each path into the set, what a tuple must meet to matter. None: it reads the whole.
    accesses: Option<Vec<Vec<Wanted>>>,
    pub combine: Option<Combine>,
}

/// An equality whose values may come from external variables.
#[derive(Debug)]
struct Wanted {
    path: Way,
    operands: Vec<Op>,
}

/// Steps by name, down from a tuple.
#[derive(Clone, Debug, Default, PartialEq)]
struct Way {
    steps: Vec<(NodeKind, QName)>,
    /// The first goes to any depth.
    deep: bool,
}

/// How far below a tuple the context node is at least. None: it is the query's own context.
type Depth = Option<usize>;

impl Plan {
    pub fn of(program: &Program, analyst: &Analyst) -> Self {
        let mut survey = Survey::default();
        let contained = program.context_default.is_none()
            && program
                .functions
                .iter()
                .all(|routine| survey.scan(&routine.body.expr, Some(0)))
            && program
                .initializers()
                .chain([&program.main])
                .all(|body| survey.scan(&body.expr, None));
        if !contained {
            return Self::default();
        }
        let combine = combination(&program.main.expr, analyst).filter(|_| survey.entries == 1);
        Self {
            accesses: Some(survey.accesses),
            combine,
        }
    }

    pub fn needs(&self, program: &Program, variables: &[(QName, Sequence)]) -> Needs {
        let Some(accesses) = &self.accesses else {
            return Needs::All;
        };
        let resolve = |access: &Vec<Wanted>| {
            access
                .iter()
                .filter_map(|wanted| wanted.resolve(program, variables))
                .collect()
        };
        let alternatives: Vec<Vec<Equality>> = accesses.iter().map(resolve).collect();
        if alternatives.iter().any(Vec::is_empty) {
            Needs::All
        } else {
            Needs::Matching(alternatives)
        }
    }
}

impl Wanted {
    /// The equality, if all of its values are known and are compared as text.
    fn resolve(&self, program: &Program, variables: &[(QName, Sequence)]) -> Option<Equality> {
        let mut values = Vec::new();
        for operand in &self.operands {
            let items = match operand {
                Op::Literal(items) => items,
                Op::Global(index) => {
                    let global = &program.globals[*index];
                    let unconverted = matches!(
                        global.declared.item,
                        ItemType::Any | ItemType::Atomic(AtomicType::String)
                    );
                    &variables
                        .iter()
                        .rfind(|(name, _)| global.external && unconverted && *name == global.name)?
                        .1
                }
                _ => return None,
            };
            for item in items.iter() {
                let Item::Atomic(Atomic::String(text, _) | Atomic::Untyped(text)) = item else {
                    return None;
                };
                values.push(text.to_string());
            }
        }
        let named = |wanted| {
            (self.path.steps.iter())
                .filter(move |(kind, _)| *kind == wanted)
                .map(|(_, name)| name.clone())
        };
        Some(Equality {
            elements: named(NodeKind::Element).collect(),
            deep: self.path.deep,
            attribute: named(NodeKind::Attribute).next(),
            values,
        })
    }
}

/// The path with one more step, if that goes down to a name from an element.
fn extended(path: &Way, axis: Axis, test: &NodeTest) -> Option<Way> {
    let from_element = (path.steps.last()).is_none_or(|(kind, _)| *kind == NodeKind::Element);
    let NodeTest::Named(kind, name) = test else {
        return None;
    };
    let mut way = match (axis, kind) {
        (Axis::Child, NodeKind::Element) | (Axis::Attribute, NodeKind::Attribute) => path.clone(),
        // Whatever led there, the element is somewhere in the tuple.
        (Axis::Descendant, NodeKind::Element) => Way {
            steps: Vec::new(),
            deep: true,
        },
        _ => return None,
    };
    way.steps.push((*kind, name.clone()));
    from_element.then_some(way)
}

/// The equalities that hold wherever the node at `path` matches the pattern.
fn implied(pattern: &Pattern, path: &Way) -> Vec<Wanted> {
    match pattern {
        Pattern::Compare {
            op: CompareOp::Eq,
            operand,
            ..
        } => vec![Wanted {
            path: path.clone(),
            operands: vec![operand.op.clone()],
        }],
        Pattern::Step(axis, test, then) => extended(path, *axis, test)
            .map(|path| implied(then, &path))
            .unwrap_or_default(),
        Pattern::All(parts) => parts.iter().flat_map(|part| implied(part, path)).collect(),
        Pattern::Any(parts) => {
            let either = |a: Option<Wanted>, b: Option<Wanted>| {
                let (mut a, b) = a.zip(b).filter(|(a, b)| a.path == b.path)?;
                a.operands.extend(b.operands);
                Some(a)
            };
            parts
                .iter()
                .map(|part| implied(part, path).pop())
                .reduce(either)
                .flatten()
                .into_iter()
                .collect()
        }
        _ => Vec::new(),
    }
}

fn step(e: &Expr) -> Option<(Axis, &NodeTest)> {
    if let Op::Step(axis, test) = &e.op {
        Some((*axis, test))
    } else {
        None
    }
}

/// The start and the last step of a path.
fn last_step(e: &Expr) -> Option<(&Expr, Axis, &NodeTest)> {
    let Op::Path { .. } = e.op else { return None };
    step(&e.args[1]).map(|(axis, test)| (&e.args[0], axis, test))
}

fn is_document(e: &Expr, focus: Depth) -> bool {
    matches!(e.op, Op::Root) || matches!(e.op, Op::ContextItem) && focus.is_none()
}

fn is_set(e: &Expr, focus: Depth) -> bool {
    let from_document = match last_step(e) {
        Some((start, axis, test)) => is_document(start, focus).then_some((axis, test)),
        None => step(e).filter(|_| focus.is_none()),
    };
    match from_document {
        Some((Axis::Child, NodeTest::Named(NodeKind::Element, name))) => name.is("", "tupleset"),
        Some((Axis::Child, NodeTest::Kind(NodeKind::Element))) => true,
        _ => false,
    }
}

/// Whether neither the set nor its document can pass the test.
fn misses_set(test: &NodeTest) -> bool {
    matches!(test, NodeTest::Named(_, name) if !name.is("", "tupleset"))
        || matches!(
            test,
            NodeTest::Kind(NodeKind::Text) | NodeTest::Undeclared(..)
        )
}

/// If the path leads from outside into the tuples: whether it ends exactly at them.
fn entry(e: &Expr, focus: Depth) -> Option<bool> {
    let (start, axis, test) = last_step(e)?;
    let anywhere = || matches!(last_step(start), Some((from, Axis::DescendantOrSelf, _)) if is_document(from, focus));
    match axis {
        Axis::Child | Axis::Descendant if is_set(start, focus) => Some(axis == Axis::Child),
        Axis::Descendant if is_document(start, focus) && misses_set(test) => Some(false),
        Axis::Attribute if anywhere() => Some(false),
        _ => None,
    }
}

fn depth(e: &Expr, focus: Depth) -> usize {
    let e = unfiltered(e);
    match &e.op {
        _ if entry(e, focus).is_some() => 0,
        Op::Path { .. } => stack::with_room(|| depth(&e.args[1], Some(depth(&e.args[0], focus)))),
        Op::Step(Axis::Child | Axis::Attribute | Axis::Descendant, _) => {
            focus.map_or(0, |depth| depth + 1)
        }
        Op::Step(Axis::Parent, _) => focus.unwrap_or(0).saturating_sub(1),
        Op::ContextItem => focus.unwrap_or(0),
        _ => 0,
    }
}

/// Whether the operation itself keeps to the tuple that it starts in.
fn stays_inside(e: &Expr, focus: Depth) -> bool {
    match (&e.op, focus) {
        (Op::Root, _) => false,
        (_, None) if focus_use(e).0 != Anchor::Nothing => false,
        (Op::Step(axis, test), Some(depth)) => match axis {
            Axis::Parent => depth > 0 || misses_set(test),
            Axis::Ancestor | Axis::AncestorOrSelf => misses_set(test),
            Axis::FollowingSibling | Axis::PrecedingSibling => depth > 0,
            _ => goes_down(e),
        },
        (op, _) => {
            !matches!(op.target(), Some(Target::Builtin(entry)) if PLACE_FUNCTIONS.contains(&entry.name.local()))
        }
    }
}

#[derive(Default)]
struct Survey {
    accesses: Vec<Vec<Wanted>>,
    /// The paths into the set. One may have two accesses.
    entries: usize,
}

impl Survey {
    /// Records each way into the tuples, and says whether the expression has no other.
    fn scan(&mut self, e: &Expr, focus: Depth) -> bool {
        let mut spine = vec![e];
        while let [.., last] = spine[..]
            && entry(last, focus).is_none()
            && (last_step(last).is_some() || matches!(last.op, Op::Select(_)))
        {
            spine.push(&last.args[0]);
        }
        let start = spine.pop().unwrap_or(e);
        let contained = match entry(start, focus) {
            Some(at_tuples) => {
                self.entries += 1;
                let access = |way| conditions(spine.iter().rev().copied(), way);
                (self.accesses).extend(ends_of(start, at_tuples).into_iter().map(access));
                true
            }
            None => stays_inside(start, focus) && self.operands(start, 0, focus),
        };
        contained && spine.iter().all(|part| self.operands(part, 1, focus))
    }

    fn operands(&mut self, e: &Expr, from: usize, focus: Depth) -> bool {
        e.args.iter().enumerate().skip(from).all(|(index, arg)| {
            let focus = if e.op.refocuses(index) {
                Some(depth(&e.args[0], focus))
            } else {
                focus
            };
            stack::with_room(|| self.scan(arg, focus))
        })
    }
}

/// Where in a tuple a path from outside may end; `None` for anywhere. `//tuple` also finds a `<tuple>` in content.
fn ends_of(entry: &Expr, at_tuples: bool) -> Vec<Option<Way>> {
    let tuple = Way::default();
    match last_step(entry) {
        _ if at_tuples => vec![Some(tuple)],
        Some((_, Axis::Descendant, test @ NodeTest::Named(NodeKind::Element, name))) => {
            let mut ends = vec![extended(&tuple, Axis::Descendant, test)];
            ends.extend(name.is("", "tuple").then_some(Some(tuple)));
            ends
        }
        _ => vec![None],
    }
}

/// What a tuple must meet for anything in it to come through these steps and selections.
fn conditions<'e>(spine: impl Iterator<Item = &'e Expr>, mut path: Option<Way>) -> Vec<Wanted> {
    let mut wanted = Vec::new();
    for part in spine {
        let Some(known) = &path else { break };
        match (&part.op, last_step(part)) {
            (Op::Select(selection), _) => {
                let patterns = part.args[1..]
                    .iter()
                    .filter_map(|condition| patterns::of(condition, selection.subject));
                wanted.extend(patterns.flat_map(|pattern| implied(&pattern, known)));
            }
            (_, step) => path = step.and_then(|(_, axis, test)| extended(known, axis, test)),
        }
    }
    wanted
}

fn combination(e: &Expr, analyst: &Analyst) -> Option<Combine> {
    let over = |source: &Expr, combine| distributes(source, analyst).then_some(combine);
    match (&e.op, &e.args[..]) {
        (Op::Count, [source]) => over(source, Combine::Sum),
        (Op::Exists, [source]) => over(source, Combine::Any),
        (Op::Not, [inner]) if matches!(inner.op, Op::Exists) => over(&inner.args[0], Combine::All),
        _ => over(e, Combine::Concatenate),
    }
}

/// Whether the result over a set is the results over its parts, one after another.
fn distributes(e: &Expr, analyst: &Analyst) -> bool {
    let per_item = || !analyst.facts(&e.args[1]).position;
    stack::with_room(|| match &e.op {
        _ if entry(e, None).is_some() => true,
        Op::Select(_) => distributes(&e.args[0], analyst),
        Op::SimpleMap { .. } => per_item() && distributes(&e.args[0], analyst),
        // A path sorts its nodes and drops repeats, which must not mix those of different parts.
        Op::Path { .. } => {
            let right = unfiltered(&e.args[1]);
            let separate = match yields(right) {
                Yield::Atomics | Yield::NotNumbers => true,
                _ => {
                    (goes_down(right)
                        || step(right).is_some()
                        || matches!(right.op, Op::Construct(_)))
                        && is_in_tuples(&e.args[0])
                }
            };
            separate && per_item() && distributes(&e.args[0], analyst)
        }
        Op::Flwor => flwor_distributes(&e.args, analyst),
        _ => false,
    })
}

/// Whether the items are nodes of the tuples that they came from.
fn is_in_tuples(e: &Expr) -> bool {
    let e = unfiltered(e);
    let relative = |right: &Expr| goes_down(right) || step(unfiltered(right)).is_some();
    entry(e, None).is_some()
        || matches!(e.op, Op::Path { .. })
            && relative(&e.args[1])
            && stack::with_room(|| is_in_tuples(&e.args[0]))
}

fn flwor_distributes(args: &[Expr], analyst: &Analyst) -> bool {
    let per_tuple = |clause: &Expr| {
        !matches!(
            clause.op,
            Op::Clause(Clause::Count(_) | Clause::OrderBy(..) | Clause::GroupBy(..))
        )
    };
    let first = args
        .iter()
        .find(|clause| !matches!(clause.op, Op::Clause(Clause::Let(_) | Clause::Where)));
    args.iter().all(per_tuple)
        && first.is_some_and(|first| match first.op {
            Op::Clause(Clause::For {
                position: None,
                allow_empty: false,
                ..
            }) => distributes(&first.args[0], analyst),
            _ => distributes(first, analyst),
        })
}
