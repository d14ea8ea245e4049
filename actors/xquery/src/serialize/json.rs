//! The JSON output method.

use foldhash::HashSet;

use super::output::{Escape, Output};
use super::{Params, adaptive, write_document};
use crate::atomic::{Atomic, excerpt};
use crate::error::{Result, bail};
use crate::value::{Item, Map};

pub(super) struct Json<'o, 'a> {
    pub out: &'o mut Output<'a>,
    /// Give a form to every value, where the standard raises an error.
    pub lenient: bool,
}

impl Json<'_, '_> {
    pub fn sequence(&mut self, items: &[Item], depth: usize) -> Result<()> {
        match items {
            [] => self.out.push("null"),
            [item] => self.item(item, depth)?,
            _ if self.lenient => self.list(items, depth)?,
            _ => bail!(
                SERE0023,
                "a sequence of {} items has no form in JSON; make it an array",
                items.len()
            ),
        }
        Ok(())
    }

    pub fn list(&mut self, items: &[Item], depth: usize) -> Result<()> {
        self.container(["[", "]"], items, depth, |json, item| {
            json.item(item, depth + 1)
        })
    }

    pub fn item(&mut self, item: &Item, depth: usize) -> Result<()> {
        match item {
            Item::Atomic(value) => self.atomic(value),
            Item::Map(map) => self.map(map, depth),
            Item::Array(array) => {
                self.container(["[", "]"], array.iter(), depth, |json, member| {
                    json.sequence(member, depth + 1)
                })
            }
            Item::Function(_) if !self.lenient => bail!(SERE0021, "a function has no form in JSON"),
            Item::Node(_) | Item::Function(_) => {
                let params = Params {
                    method: self.out.params.node_method,
                    ..Params::default()
                };
                let (mut inner, items) = (
                    Output::new(&params, self.out.budget),
                    std::slice::from_ref(item),
                );
                if self.lenient {
                    adaptive::write(&mut inner, items, "")
                } else {
                    write_document(&mut inner, items)
                }?;
                self.string(&inner.finish()?)
            }
        }
    }

    fn atomic(&mut self, value: &Atomic) -> Result<()> {
        match value.to_f64().map(f64::is_finite) {
            Some(false) if !self.lenient => bail!(SERE0020, "{value} has no form in JSON"),
            Some(true) => self.out.push(&value.to_str()),
            _ if matches!(value, Atomic::Boolean(_)) => self.out.push(&value.to_str()),
            _ => self.string(&value.to_str())?,
        }
        Ok(())
    }

    fn string(&mut self, text: &str) -> Result<()> {
        self.out.push("\"");
        self.out.text(
            text,
            if self.lenient {
                Escape::PlainJson
            } else {
                Escape::Json
            },
        )?;
        self.out.push("\"");
        Ok(())
    }

    fn map(&mut self, map: &Map, depth: usize) -> Result<()> {
        let mut seen = HashSet::default();
        self.container(["{", "}"], map.iter(), depth, |json, (key, value)| {
            let key = key.to_str();
            if !json.out.params.allow_duplicate_names && !seen.insert(key.clone()) {
                bail!(
                    SERE0022,
                    "two keys of a map are both \"{}\" in JSON",
                    excerpt(&key)
                );
            }
            json.string(&key)?;
            json.out
                .push(if json.out.params.indent { ": " } else { ":" });
            json.sequence(value, depth + 1)
        })
    }

    fn container<T>(
        &mut self,
        [open, close]: [&str; 2],
        members: impl IntoIterator<Item = T>,
        depth: usize,
        mut write: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        let (budget, indent, mut any) = (self.out.budget, self.out.params.indent, false);
        self.out.push(open);
        for member in members {
            if std::mem::replace(&mut any, true) {
                self.out.push(",");
            }
            if indent {
                self.out.new_line(depth + 1);
            }
            budget.nested(|| write(self, member))?;
            self.out.account()?;
        }
        if indent && any {
            self.out.new_line(depth);
        }
        self.out.push(close);
        Ok(())
    }
}
