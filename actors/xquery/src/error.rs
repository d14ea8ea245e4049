//! The one error type: a W3C code, a message, and where in the query it arose.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::budget::Resource;
use crate::name::{QName, ns};

/// The result of anything that can raise a query error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The third argument of `fn:error`, opaque here so that this module needs no item types.
pub type ErrorValue = Arc<dyn Any + Send + Sync>;

/// A static, type or dynamic error. It is one pointer wide, so a `Result` stays small.
#[derive(Clone)]
pub struct Error(Box<Detail>);

#[derive(Clone)]
struct Detail {
    name: QName,
    message: String,
    position: Option<(u32, u32)>,
    spent: Option<Resource>,
    value: Option<ErrorValue>,
}

/// Builds an [`Error`] from a bare W3C code and a format string: `err!(FOAR0001, "{n} div 0")`.
macro_rules! err {
    ($code:ident, $($message:tt)+) => {
        $crate::error::Error::new(stringify!($code), format!($($message)+))
    };
}

/// Returns early with [`err!`].
macro_rules! bail {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::error::err!($code, $($message)+))
    };
}

pub(crate) use {bail, err};

impl Error {
    /// An error whose code is in the W3C error namespace.
    #[cold]
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self::named(QName::new(ns::ERR, "err", code), message)
    }

    /// An error with any name, as `fn:error` raises.
    #[cold]
    pub fn named(name: QName, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Box::new(Detail {
            name,
            message,
            position: None,
            spent: None,
            value: None,
        }))
    }

    /// A spent budget. Its code is XPDY0130, the standard's "implementation limit exceeded".
    #[cold]
    pub fn budget(resource: Resource, message: impl Into<String>) -> Self {
        let mut error = Self::new("XPDY0130", message);
        error.0.spent = Some(resource);
        error
    }

    /// Sets the line and column, both from 1, unless an inner expression already has.
    #[must_use]
    pub fn at(mut self, line: u32, column: u32) -> Self {
        self.0.position.get_or_insert((line, column));
        self
    }

    /// Gives the error another W3C code. A spent budget keeps its own.
    #[must_use]
    pub fn with_code(mut self, code: &str) -> Self {
        if self.0.spent.is_none() {
            self.0.name = QName::new(ns::ERR, "err", code);
        }
        self
    }

    /// Attaches the value that a `catch` clause sees as `$err:value`.
    #[must_use]
    pub fn with_value(mut self, value: ErrorValue) -> Self {
        self.0.value = Some(value);
        self
    }

    /// The local part of the error's name, such as `XPST0003`.
    pub fn code(&self) -> &str {
        self.0.name.local()
    }

    pub fn name(&self) -> &QName {
        &self.0.name
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Line and column, both from 1.
    pub fn position(&self) -> Option<(u32, u32)> {
        self.0.position
    }

    /// Which budget ran out, if that is the cause. `try` must not catch such an error.
    pub fn spent(&self) -> Option<Resource> {
        self.0.spent
    }

    pub fn value(&self) -> Option<&ErrorValue> {
        self.0.value.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.name.uri() == ns::ERR {
            f.write_str(self.code())?;
        } else {
            write!(f, "{}", self.0.name)?;
        }
        if let Some((line, column)) = self.0.position {
            write!(f, " at line {line}, column {column}")?;
        }
        write!(f, ": {}", self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
