//! A condition on a node that can be decided by walking its tree, with no sequence built.

use super::Expr;
use crate::atomic::CompareOp;
use crate::tree::{Axis, Trail};
use crate::types::NodeTest;

#[derive(Clone, Debug)]
pub enum Pattern {
    /// Some node on the axis passes the test and matches the pattern.
    Step(Axis, NodeTest, Box<Pattern>),
    /// The same for a row of steps by name.
    Trail(Trail, Box<Pattern>),
    /// The node's value compares so with some item of an expression that does not depend on it.
    Compare {
        op: CompareOp,
        general: bool,
        operand: Expr,
    },
    All(Vec<Pattern>),
    Any(Vec<Pattern>),
    Not(Box<Pattern>),
}
