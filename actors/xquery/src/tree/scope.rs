//! The namespace bindings in force while elements open and close.

use foldhash::HashMap;

use crate::atomic::Str;

/// Prefixes and their namespaces. Each operation takes constant time, however many there are.
#[derive(Default)]
pub(crate) struct Scope {
    /// For each prefix, where its innermost binding is in `bindings`.
    innermost: HashMap<Str, usize>,
    bindings: Vec<Binding>,
    /// Bindings before this one are hidden.
    floor: usize,
}

struct Binding {
    prefix: Str,
    uri: Str,
    shadowed: Option<usize>,
}

/// A state of a [`Scope`] to go back to.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    len: usize,
    floor: usize,
}

impl Scope {
    pub fn mark(&self) -> Mark {
        Mark {
            len: self.bindings.len(),
            floor: self.floor,
        }
    }

    /// Hides all present bindings until the next [`Self::restore`].
    pub fn isolate(&mut self) {
        self.floor = self.bindings.len();
    }

    pub fn bind(&mut self, prefix: &str, uri: &str) {
        let shadowed = self.innermost.insert(prefix.into(), self.bindings.len());
        self.bindings.push(Binding {
            prefix: prefix.into(),
            uri: uri.into(),
            shadowed,
        });
    }

    /// The namespace of `prefix`, which is empty if it has none.
    #[inline]
    pub fn get(&self, prefix: &str) -> &str {
        self.bound_from(self.floor, prefix).unwrap_or("")
    }

    /// The namespace of `prefix`, if it was bound after `mark`.
    pub fn bound_since(&self, mark: Mark, prefix: &str) -> Option<&str> {
        self.bound_from(mark.len, prefix)
    }

    #[inline]
    fn bound_from(&self, first: usize, prefix: &str) -> Option<&str> {
        if self.bindings.len() == first {
            return None;
        }
        let at = *self.innermost.get(prefix).filter(|&&at| at >= first)?;
        Some(&self.bindings[at].uri)
    }

    /// The bindings made after `mark`, each with whether it changes what its prefix meant.
    pub fn since(&self, mark: Mark) -> impl Iterator<Item = (&str, &str, bool)> {
        self.bindings[mark.len..].iter().map(|binding| {
            let visible = binding.shadowed.filter(|&at| at >= self.floor);
            let before = visible.map_or("", |at| &self.bindings[at].uri);
            (&*binding.prefix, &*binding.uri, before != binding.uri)
        })
    }

    #[inline]
    pub fn restore(&mut self, mark: Mark) {
        self.floor = mark.floor;
        while self.bindings.len() > mark.len
            && let Some(binding) = self.bindings.pop()
        {
            match binding.shadowed {
                Some(at) => self.innermost.insert(binding.prefix, at),
                None => self.innermost.remove(&binding.prefix),
            };
        }
    }
}
