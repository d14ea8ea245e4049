//! Parses the text of a query into a syntax tree.
//!
//! XQuery has no reserved words and embeds XML, so what a token is depends on where it stands.
//! The parser therefore reads characters directly and has no separate lexer.

pub mod ast;
mod clauses;
mod direct;
mod operators;
mod paths;
mod primaries;
mod prolog;
mod scanner;
mod sources;
mod types;

use crate::atomic::collapse_whitespace;
use crate::error::{Result, bail};
use ast::{Module, Offset, SequenceType};
use scanner::Parser;
pub use sources::Sources;

/// Which spellings a query may use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Grammar {
    Standard,
    /// Also upper-case keywords and a bare `RETURN`, as the hyper registry paper writes them.
    Paper,
}

/// The longest URI that a query can declare. Each name and static context keeps a copy.
const MAX_URI_BYTES: usize = 1024;

/// The URI that a literal stands for.
pub fn uri_literal(text: &str) -> Result<String> {
    if text.len() > MAX_URI_BYTES {
        bail!(
            XPDY0130,
            "a URI in a declaration or a name is longer than {MAX_URI_BYTES} bytes"
        );
    }
    Ok(collapse_whitespace(text).into_owned())
}

/// Parses the module that `sources` holds at `start`.
pub fn parse_module(sources: &Sources, start: Offset, grammar: Grammar) -> Result<Module> {
    Parser::new(sources, start, grammar).module()
}

pub fn parse_type(text: &str) -> Result<SequenceType> {
    parse_whole(text, |parser| parser.sequence_type())
}

fn parse_whole<T>(text: &str, parse: impl FnOnce(&mut Parser) -> Result<T>) -> Result<T> {
    let mut sources = Sources::default();
    let start = sources.add(text)?;
    let mut parser = Parser::new(&sources, start, Grammar::Standard);
    let parsed = parse(&mut parser)?;
    parser.expect_end()?;
    Ok(parsed)
}

/// Parses `name(type, ...) as type`, the form in which functions are registered.
pub fn parse_signature(text: &str) -> Result<(ast::Name, Vec<SequenceType>, SequenceType)> {
    parse_whole(text, |parser| {
        let name = parser.name()?;
        parser.expect("(")?;
        let parameters = parser.list_until(")", Parser::sequence_type)?;
        parser.expect_keyword("as")?;
        Ok((name, parameters, parser.sequence_type()?))
    })
}
