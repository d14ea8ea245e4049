//! Static analysis: turns syntax trees into a program, and raises the static errors.

mod calls;
mod constructors;
mod expressions;
mod flwor;
mod modules;
mod scope;
mod settings;
mod statics;
mod types;

pub use modules::program;
pub use statics::Statics;

use crate::error::Result;
use crate::name::{QName, ns};
use crate::syntax;
use crate::types::Signature;

/// Reads a signature such as `fn:head(item()*) as item()?`.
pub fn signature(text: &str, statics: &Statics) -> Result<(QName, Signature)> {
    let (name, parameters, result) = syntax::parse_signature(text)?;
    let (parameters, result) = (
        statics.sequence_types(&parameters)?,
        statics.sequence_type(&result)?,
    );
    Ok((
        statics.name(&name, ns::FN)?,
        Signature { parameters, result },
    ))
}
