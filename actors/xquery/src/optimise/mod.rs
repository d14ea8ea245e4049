//! Rewrites a program so that it does less work for the same result.
//!
//! As the standard allows, the rewritten program may skip an error in a part that it no longer
//! needs. The passes run in the order of the modules' use in [`optimise`].

mod facts;
mod hoist;
mod inline;
mod patterns;
mod plan;
mod shapes;
mod simplify;

pub use plan::Plan;

use crate::program::{Body, Expr, Op, Program};
use crate::stack;
use facts::Analyst;
use shapes::Order;
use simplify::Simplifier;

/// Passes look at a part again for each level and clause around it. Once that would come to this
/// many visits, about a tenth of a second, further bodies are left as they are.
const MAX_VISITS: usize = 5_000_000;

/// Which body of a program.
#[derive(Clone, Copy)]
enum Place {
    Global(usize),
    Function(usize),
    Main,
}

impl Place {
    fn body(self, program: &mut Program) -> Option<&mut Body> {
        match self {
            Self::Global(index) => program.globals[index].value.as_mut(),
            Self::Function(index) => Some(&mut program.functions[index].body),
            Self::Main => Some(&mut program.main),
        }
    }

    /// Rewrites the body, while the rest of the program can be read.
    fn rewrite(self, program: &mut Program, pass: impl FnOnce(&Program, &mut Body)) {
        let Some(mut body) = self.body(program).map(std::mem::take) else {
            return;
        };
        pass(program, &mut body);
        if let Some(place) = self.body(program) {
            *place = body;
        }
    }
}

fn visits(e: &Expr, around: usize) -> usize {
    let inside = around
        + if matches!(e.op, Op::Flwor | Op::And) {
            e.args.len()
        } else {
            1
        };
    stack::with_room(|| {
        e.args
            .iter()
            .fold(inside, |sum, arg| sum.saturating_add(visits(arg, inside)))
    })
}

/// Optimises the program, and says what it needs of a tuple set.
pub fn optimise(program: &mut Program) -> Plan {
    let analyst = Analyst::of(program);
    let globals = (0..program.globals.len()).map(Place::Global);
    let all = globals
        .chain((0..program.functions.len()).map(Place::Function))
        .chain([Place::Main]);
    let mut allowance = MAX_VISITS;
    let mut complete = true;
    let places: Vec<_> = all
        .filter(|place| {
            let left =
                allowance.checked_sub(place.body(program).map_or(0, |body| visits(&body.expr, 0)));
            complete &= left.is_some();
            left.inspect(|left| allowance = *left).is_some()
        })
        .collect();

    let mut orders = vec![Order::Unknown; program.globals.len()];
    for place in &places {
        place.rewrite(program, |program, body| {
            inline::lets(&mut body.expr, &analyst);
            let parameters = match place {
                Place::Function(index) => &program.functions[*index].signature.parameters[..],
                _ => &[],
            };
            let order = Simplifier::new(program, &analyst, &orders, parameters, body.slots)
                .run(&mut body.expr);
            if let Place::Global(index) = place
                && !program.globals[*index].external
            {
                orders[*index] = order;
            }
        });
    }
    let plan = if complete {
        Plan::of(program, &analyst)
    } else {
        Plan::default()
    };

    let mut caches = 0;
    for place in &places {
        place.rewrite(program, |program, body| {
            let routine = if let Place::Function(index) = place {
                program.functions.get(*index)
            } else {
                None
            };
            hoist::invariants(&mut body.expr, routine, &analyst, &mut caches);
            patterns::attach(&mut body.expr, false);
        });
    }
    plan
}

#[cfg(test)]
mod tests {
    use crate::{Options, Query};

    #[test]
    fn a_query_of_over_five_million_visits_is_not_optimised_to_its_end() {
        // A chain of n operands takes n * (n + 2) visits, here 4,999,695. The path takes 11, and a constant one.
        let chain = vec!["1"; 2235].join(" and ");
        let is_planned = |more: usize| {
            let constants: String = (0..more)
                .map(|n| format!("declare variable $v{n} := 1;"))
                .collect();
            let text =
                format!("declare function local:f() {{ {chain} }}; {constants} /tupleset/tuple");
            let query = Query::compile(&text, &Options::default()).unwrap();
            query.in_parts().is_some()
        };
        assert_eq!([is_planned(294), is_planned(295)], [true, false]);
    }
}
