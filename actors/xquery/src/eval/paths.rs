//! Evaluates steps and paths, on borrowed nodes as far as it can.

use super::{Flow, Focus, Frame, Sink, stopped};
use crate::budget::Budget;
use crate::error::{Error, Result, bail, err};
use crate::program::{Expr, Op};
use crate::tree::{Axis, Cursor};
use crate::types::NodeTest;
use crate::value::{Item, Sequence, SequenceBuilder};

pub(super) type NodeSink<'s> = &'s mut dyn FnMut(Cursor) -> Flow;

/// A path first drops repeats at this many nodes, and again each time their number has doubled.
const FIRST_SORT: usize = 4096;

fn not_a_node(item: &Item) -> Error {
    err!(
        XPTY0019,
        "the left side of `/` must give nodes, not {}",
        item.describe()
    )
}

#[inline(always)]
fn visit_all<'n>(
    nodes: impl Iterator<Item = Cursor<'n>>,
    test: &NodeTest,
    budget: &Budget,
    sink: NodeSink,
) -> Flow {
    for node in nodes {
        budget.tick()?;
        if test.selects(node)? {
            sink(node)?;
        }
    }
    Ok(())
}

impl Frame<'_> {
    #[inline]
    pub(super) fn step(&self, axis: Axis, test: &NodeTest, origin: Cursor, sink: NodeSink) -> Flow {
        match axis {
            Axis::Child => visit_all(origin.children(), test, self.budget, sink),
            Axis::Attribute => visit_all(origin.attributes(), test, self.budget, sink),
            _ => visit_all(origin.axis(axis), test, self.budget, sink),
        }
    }

    /// Passes on the items of `e`, which must be nodes, in its order.
    pub(super) fn nodes(&self, e: &Expr, focus: &Focus, sink: NodeSink) -> Flow {
        match &e.op {
            Op::Step(..) | Op::Path { ordered: true, .. } if e.ends_in_step() => {
                self.nodes_unordered(e, focus, sink)
            }
            _ => self.each(e, focus, &mut |item| match &item {
                Item::Node(node) => sink(node.cursor()),
                other => Err(not_a_node(other).into()),
            }),
        }
    }

    /// Passes on the nodes of a path that ends in a step, as it finds them.
    pub(super) fn nodes_unordered(&self, e: &Expr, focus: &Focus, sink: NodeSink) -> Flow {
        self.flow(e, || match (&e.op, &e.args[..]) {
            (Op::Step(axis, test), _) => self.step(*axis, test, focus.node()?, sink),
            (_, [left, right]) => self.steps_from(left, right, focus, sink),
            _ => Ok(()),
        })
    }

    fn steps_from(&self, left: &Expr, step: &Expr, focus: &Focus, sink: NodeSink) -> Flow {
        let Op::Step(axis, test) = &step.op else {
            return Ok(());
        };
        self.nodes(left, focus, &mut |origin| {
            self.flow(step, || self.step(*axis, test, origin, sink))
        })
    }

    /// Visits each item of `source` as a focus. Its size is counted only if it is `sized`.
    pub(super) fn each_focus(
        &self,
        source: &Expr,
        sized: bool,
        focus: &Focus,
        visit: &mut dyn FnMut(&Focus) -> Flow,
    ) -> Flow {
        if sized {
            let items = self.eval(source, focus)?;
            let size = items.len();
            return (1..).zip(items.iter()).try_for_each(|(position, item)| {
                visit(&Focus {
                    item: Some(item),
                    position,
                    size,
                })
            });
        }
        let mut position = 0;
        self.each(source, focus, &mut |item| {
            position += 1;
            visit(&Focus {
                item: Some(&item),
                position,
                size: 0,
            })
        })
    }

    /// Passes on what the right side of a path gives for each node of the left.
    pub(super) fn path(&self, sized: bool, args: &[Expr], focus: &Focus, sink: Sink) -> Flow {
        let (left, right) = (&args[0], &args[1]);
        if matches!(right.op, Op::Step(..)) {
            return self.steps_from(left, right, focus, &mut |node| sink(node.to_node().into()));
        }
        self.each_focus(left, sized, focus, &mut |inner| match inner.item()? {
            Item::Node(_) => self.each(right, inner, sink),
            other => Err(not_a_node(other).into()),
        })
    }

    #[inline(never)]
    pub(super) fn sorted_path(
        &self,
        sized: bool,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let mut items = SequenceBuilder::new(self.budget);
        let (mut nodes, mut sort_at) = (None, FIRST_SORT);
        stopped(self.path(sized, args, focus, &mut |item| {
            let is_node = matches!(item, Item::Node(_));
            if *nodes.get_or_insert(is_node) != is_node {
                return Err(err!(
                    XPTY0018,
                    "the last step of a path gives both nodes and other values"
                )
                .into());
            }
            items.push(item)?;
            if is_node && items.items().len() >= sort_at {
                items.sort_nodes()?;
                sort_at = FIRST_SORT.max(2 * items.items().len());
            }
            Ok(())
        }))?;
        if nodes == Some(true) {
            items.sort_nodes()?;
        }
        items.finish()
    }

    #[inline(never)]
    pub(super) fn reversed(&self, e: &Expr, focus: &Focus) -> Result<Sequence> {
        Sequence::collect(self.budget, self.eval(e, focus)?.iter().rev().cloned())
    }

    #[inline(never)]
    pub(super) fn node_order(
        &self,
        wanted: std::cmp::Ordering,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let (left, right) = (self.eval(&args[0], focus)?, self.eval(&args[1], focus)?);
        let node = |side: &Sequence| {
            side.first()
                .map(|_| side.one()?.node().cloned())
                .transpose()
        };
        Ok(node(&left)?
            .zip(node(&right)?)
            .map(|(left, right)| left.cmp(&right) == wanted)
            .into())
    }

    #[inline(never)]
    pub(super) fn set(
        &self,
        ops: &[crate::program::SetOperator],
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        use crate::program::SetOperator::{Intersect, Union};
        if ops.iter().all(|op| *op == Union) {
            return self.union(args, focus);
        }
        let mut left = self.union(&args[..1], focus)?;
        for (op, right) in ops.iter().zip(args[1..].chunks(1)) {
            let right = self.union(right, focus)?;
            let position = |item: &Item| item.node().map(crate::tree::Node::position).ok();
            let shared = |item: &Item| {
                right
                    .binary_search_by_key(&position(item), position)
                    .is_ok()
            };
            self.budget.ticks(left.len())?;
            left = Sequence::collect(
                self.budget,
                left.iter()
                    .filter(|item| shared(item) == (*op == Intersect))
                    .cloned(),
            )?;
        }
        Ok(left)
    }

    fn union(&self, operands: &[Expr], focus: &Focus) -> Result<Sequence> {
        let mut nodes = SequenceBuilder::new(self.budget);
        for operand in operands {
            let items = self.eval(operand, focus)?;
            if let Some(other) = items.iter().find(|item| !matches!(item, Item::Node(_))) {
                bail!(
                    XPTY0004,
                    "`union`, `intersect` and `except` take nodes, not {}",
                    other.describe()
                );
            }
            nodes.extend(&items)?;
        }
        nodes.sort_nodes()?;
        nodes.finish()
    }
}
