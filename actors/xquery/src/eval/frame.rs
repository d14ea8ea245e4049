//! The state of a run: the whole, each program in it, each function call, and the focus.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::cache::Caches;
use super::{Sink, stopped};
use crate::budget::{Budget, Held};
use crate::error::{Result, bail, err};
use crate::host::Inputs;
use crate::name::QName;
use crate::program::{Body, Global, Program, Slot};
use crate::tree::{Cursor, Node, NodeKind};
use crate::value::{Item, Sequence};

pub(crate) struct Run<'a> {
    pub budget: &'a Budget,
    pub inputs: &'a Inputs<'a>,
    /// What the host answered for each URI, so that a query sees one version of a document.
    pub documents: RefCell<HashMap<String, (Result<Node>, Held)>>,
    pub collections: RefCell<HashMap<Option<String>, Sequence>>,
    /// Set once a global variable has failed, which no `try` may catch.
    pub(super) failed: Cell<bool>,
    /// The query's own program, and those of function items that came from other queries.
    units: RefCell<HashMap<*const Program, Rc<Unit>>>,
}

/// One program's state in a run.
pub(super) struct Unit {
    pub program: Arc<Program>,
    given: Given,
    _memory: Option<Held>,
    globals: Vec<RefCell<Lazy>>,
    context: RefCell<Lazy>,
    pub caches: Caches,
}

/// The values that a program gets from outside.
#[derive(Default)]
pub(super) struct Given {
    pub context: Option<Item>,
    pub variables: Vec<(QName, Sequence)>,
}

#[derive(Clone, Default)]
enum Lazy {
    #[default]
    Unset,
    Computing,
    Ready(Sequence),
}

/// The local variables of one function call.
pub(super) struct Frame<'a> {
    pub budget: &'a Budget,
    pub run: &'a Run<'a>,
    pub unit: &'a Unit,
    variables: Vec<Variable>,
    /// Counts bindings, so that a cache can tell whether a variable has changed since.
    clock: Cell<u64>,
    pub caches: Caches,
}

#[derive(Default)]
struct Variable {
    value: RefCell<Sequence>,
    bound_at: Cell<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Focus<'a> {
    pub item: Option<&'a Item>,
    pub position: usize,
    /// Right only where the compiler found that something may read it.
    pub size: usize,
}

impl<'a> Focus<'a> {
    pub const ABSENT: Self = Self::on(None);

    pub const fn on(item: Option<&'a Item>) -> Self {
        Self {
            item,
            position: 1,
            size: 1,
        }
    }

    #[inline]
    pub fn item(&self) -> Result<&'a Item> {
        self.item
            .ok_or_else(|| err!(XPDY0002, "there is no context item here"))
    }

    #[inline]
    pub fn node(&self) -> Result<Cursor<'a>> {
        match self.item()? {
            Item::Node(node) => Ok(node.cursor()),
            other => bail!(
                XPTY0020,
                "a step needs a node as the context item, not {}",
                other.describe()
            ),
        }
    }

    pub fn root(&self) -> Result<Cursor<'a>> {
        let root = self.node()?.root();
        if root.kind() != NodeKind::Document {
            bail!(XPDY0050, "`/` needs a context node that is in a document");
        }
        Ok(root)
    }
}

impl<'a> Run<'a> {
    pub fn new(inputs: &'a Inputs<'a>, budget: &'a Budget) -> Self {
        let (documents, collections, failed, units) = Default::default();
        Self {
            budget,
            inputs,
            documents,
            collections,
            failed,
            units,
        }
    }

    pub(super) fn unit(&self, program: &Arc<Program>) -> Rc<Unit> {
        let known = self.units.borrow().get(&Arc::as_ptr(program)).cloned();
        known.unwrap_or_else(|| self.add_unit(program, Given::default(), None))
    }

    pub(super) fn add_unit(
        &self,
        program: &Arc<Program>,
        given: Given,
        memory: Option<Held>,
    ) -> Rc<Unit> {
        let globals = vec![RefCell::default(); program.globals.len()];
        let unit = Rc::new(Unit {
            program: Arc::clone(program),
            given,
            _memory: memory,
            globals,
            context: RefCell::default(),
            caches: Caches::default(),
        });
        self.units
            .borrow_mut()
            .insert(Arc::as_ptr(program), Rc::clone(&unit));
        unit
    }

    pub fn value(&self, program: &Arc<Program>) -> Result<Sequence> {
        self.start(program, |frame, focus| {
            frame.eval(&program.main.expr, focus)
        })
    }

    pub fn items(&self, program: &Arc<Program>, sink: Sink) -> Result<bool> {
        self.start(program, |frame, focus| {
            stopped(frame.each(&program.main.expr, focus, sink))
        })
    }

    fn start<T>(
        &self,
        program: &Arc<Program>,
        work: impl FnOnce(&Frame, &Focus) -> Result<T>,
    ) -> Result<T> {
        self.budget.check()?;
        let given = Given {
            context: self.inputs.context.clone(),
            variables: self.inputs.variables.clone(),
        };
        let unit = self.add_unit(program, given, None);
        let frame = Frame::new(self, &unit, program.main.slots);
        let context = frame.initial_context().map_err(|error| error.at(1, 1))?;
        work(&frame, &Focus::on(context.first()))
    }
}

impl<'a> Frame<'a> {
    pub fn new(run: &'a Run<'a>, unit: &'a Unit, slots: usize) -> Self {
        let variables = std::iter::repeat_with(Variable::default)
            .take(slots)
            .collect();
        Self {
            budget: run.budget,
            run,
            unit,
            variables,
            clock: Cell::new(0),
            caches: Caches::default(),
        }
    }

    /// Keeps a frame of `slots` variables within the budget; small ones are covered by its depth.
    pub fn reserve(&self, slots: usize) -> Result<Option<Held>> {
        const SMALL: usize = 16;
        self.budget.ticks(slots)?;
        (slots > SMALL)
            .then(|| self.budget.hold(slots * size_of::<Variable>()))
            .transpose()
    }

    #[inline]
    pub fn local(&self, slot: Slot) -> Ref<'_, Sequence> {
        self.variables[slot].value.borrow()
    }

    #[inline]
    pub fn bind(&self, slot: Slot, value: impl Into<Sequence>) -> Result<()> {
        let variable = &self.variables[slot];
        variable.value.replace(value.into().kept(self.budget)?);
        self.clock.set(self.now() + 1);
        variable.bound_at.set(self.now());
        Ok(())
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.clock.get()
    }

    #[inline]
    pub fn changed_since(&self, slots: &[Slot], time: u64) -> bool {
        slots
            .iter()
            .any(|slot| self.variables[*slot].bound_at.get() > time)
    }

    #[inline]
    pub fn timezone(&self) -> crate::atomic::Timezone {
        self.run.inputs.timezone
    }

    fn lazily(
        &self,
        state: &RefCell<Lazy>,
        compute: impl FnOnce() -> Result<Sequence>,
    ) -> Result<Sequence> {
        match &*state.borrow() {
            Lazy::Ready(value) => return Ok(value.clone()),
            Lazy::Computing => bail!(XQDY0054, "this value depends on itself"),
            Lazy::Unset => {}
        }
        state.replace(Lazy::Computing);
        let value = compute().and_then(|value| value.kept(self.budget));
        state.replace(value.clone().map_or(Lazy::Unset, Lazy::Ready));
        value.inspect_err(|_| self.run.failed.set(true))
    }

    fn initialize(&self, body: &Body, focus: &Focus) -> Result<Sequence> {
        Frame::new(self.run, self.unit, body.slots).eval(&body.expr, focus)
    }

    #[inline(never)]
    pub fn global(&self, index: usize) -> Result<Sequence> {
        self.lazily(&self.unit.globals[index], || {
            self.compute_global(&self.unit.program.globals[index])
        })
    }

    fn compute_global(&self, global: &Global) -> Result<Sequence> {
        let Global {
            name,
            declared,
            external,
            value,
        } = global;
        let given = self
            .unit
            .given
            .variables
            .iter()
            .rfind(|(known, _)| *external && known == name);
        let value = match (given, value) {
            (Some((_, given)), _) => {
                return self.coerce(given.clone(), declared, &|| format!("${name}"));
            }
            (None, None) => bail!(
                XPDY0002,
                "no value was given for the external variable ${name}"
            ),
            (None, Some(body)) if matches!(*self.unit.context.borrow(), Lazy::Computing) => {
                let circular = |error: crate::error::Error| match error.code() {
                    "XPDY0002" => err!(
                        XQDY0054,
                        "${name} and the context item depend on each other"
                    ),
                    _ => error,
                };
                self.initialize(body, &Focus::ABSENT).map_err(circular)?
            }
            (None, Some(body)) => {
                self.initialize(body, &Focus::on(self.initial_context()?.first()))?
            }
        };
        match declared.matches(&value, self.budget)? {
            true => Ok(value),
            false => Err(super::coercion::mismatch(
                &format!("${name}"),
                declared,
                &value,
            )),
        }
    }

    /// The context item of the query body, or nothing.
    fn initial_context(&self) -> Result<Sequence> {
        let program = &self.unit.program;
        self.lazily(&self.unit.context, || {
            let given = self
                .unit
                .given
                .context
                .clone()
                .filter(|_| !program.context_fixed);
            let item = match (given, &program.context_default) {
                (Some(item), _) => item,
                (None, Some(body)) => self.initialize(body, &Focus::ABSENT)?.one()?.clone(),
                (None, None) => return Ok(Sequence::EMPTY),
            };
            for wanted in &program.context_types {
                if !wanted.matches(&item, self.budget)? {
                    bail!(
                        XPTY0004,
                        "the context item must be {wanted}, but is {}",
                        item.describe()
                    );
                }
            }
            Ok(item.into())
        })
    }
}
