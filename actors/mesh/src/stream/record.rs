//! What the two pumps of a stream write to each other: a tag, a length of four bytes, and a body.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::mail::{Outcome, Undelivered};
use crate::wire::{failure_named, name_of_failure};

/// The largest body. Streams take turns in pieces of this size.
pub(super) const MAX_PIECE_BYTES: usize = 64 << 10;

const HEAD_BYTES: usize = 5;

/// Added to the tag of a piece whose sender wants an ack.
const PACED: u8 = 0x80;

/// The values are tags on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Data = 1,
    /// More of this message follows.
    MessageStart = 2,
    MessageEnd = 3,
}

const FINISH: u8 = 4;
const ABORT: u8 = 5;
const STOP: u8 = 6;
const CREDIT: u8 = 7;
const ACK: u8 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Record {
    Piece {
        part: Part,
        bytes: Bytes,
        paced: bool,
    },
    /// The writer sends no more pieces. Each side says so exactly once.
    End(Outcome<()>),
    /// The writer wants no more pieces.
    Stop(Undelivered),
    /// The reader may send frames until their weight, from the stream's start, reaches this.
    Credit(u64),
    /// This many more paced pieces have arrived, whether or not anyone has read them.
    Ack(u64),
}

impl Record {
    pub fn write(&self, out: &mut BytesMut) {
        let mut put = |tag: u8, body: &[u8]| {
            out.reserve(HEAD_BYTES + body.len());
            out.put_u8(tag);
            out.put_u32(body.len() as u32);
            out.put_slice(body);
        };
        match self {
            Self::Piece { part, bytes, paced } => {
                put(*part as u8 | if *paced { PACED } else { 0 }, bytes)
            }
            Self::End(Ok(())) => put(FINISH, &[]),
            Self::End(Err(why)) => put(ABORT, name_of_failure(*why).as_bytes()),
            Self::Stop(why) => put(STOP, name_of_failure(*why).as_bytes()),
            Self::Credit(weight) => put(CREDIT, &weight.to_be_bytes()),
            Self::Ack(count) => put(ACK, &count.to_be_bytes()),
        }
    }

    /// `None` for a tag of a newer version, which is skipped.
    fn parse(tag: u8, mut body: Bytes) -> Outcome<Option<Self>> {
        let piece = |part, bytes| Self::Piece {
            part,
            bytes,
            paced: tag & PACED != 0,
        };
        let failure = |word: &[u8]| failure_named(&String::from_utf8_lossy(word));
        Ok(Some(match tag & !PACED {
            tag if tag == Part::Data as u8 => piece(Part::Data, body),
            tag if tag == Part::MessageStart as u8 => piece(Part::MessageStart, body),
            tag if tag == Part::MessageEnd as u8 => piece(Part::MessageEnd, body),
            FINISH => Self::End(Ok(())),
            ABORT => Self::End(Err(failure(&body))),
            STOP => Self::Stop(failure(&body)),
            CREDIT => Self::Credit(body.try_get_u64().or(Err(Undelivered::Lost))?),
            ACK => Self::Ack(body.try_get_u64().or(Err(Undelivered::Lost))?),
            _ => return Ok(None),
        }))
    }
}

/// Finds the records in bytes that arrive in any pieces.
///
/// Each body is copied to memory of its own size. A slice would keep the connection's whole buffer
/// alive for as long as a slow reader holds it, and that is memory which no window counts.
#[derive(Default)]
pub(super) struct Parser {
    head: Vec<u8>,
    body: Vec<u8>,
}

impl Parser {
    /// The next record that `input` completes. `None` once it is used up.
    pub fn next(&mut self, input: &mut &[u8]) -> Outcome<Option<Record>> {
        while fill(&mut self.head, HEAD_BYTES, input) {
            let (tag, length) = (self.head[0], (&self.head[1..]).get_u32() as usize);
            if length > MAX_PIECE_BYTES {
                return Err(Undelivered::Lost);
            }
            if !fill(&mut self.body, length, input) {
                break;
            }
            self.head.clear();
            if let Some(record) = Record::parse(tag, std::mem::take(&mut self.body).into())? {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}

/// Moves bytes from `input` until `buffer` has `length`, and says whether it has.
fn fill(buffer: &mut Vec<u8>, length: usize, input: &mut &[u8]) -> bool {
    let missing = length - buffer.len();
    let (taken, rest) = input.split_at(missing.min(input.len()));
    buffer.reserve_exact(missing);
    buffer.extend_from_slice(taken);
    *input = rest;
    buffer.len() == length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_read_however_their_bytes_are_split_and_unknown_ones_are_skipped() {
        let piece = |part, bytes: &'static [u8], paced| Record::Piece {
            part,
            bytes: bytes.into(),
            paced,
        };
        let records = [
            piece(Part::Data, b"body", true),
            piece(Part::MessageStart, b"he", false),
            piece(Part::MessageEnd, b"", true),
            Record::Credit(1 << 40),
            Record::Ack(3),
            Record::Stop(Undelivered::NoActor),
            Record::End(Err(Undelivered::Busy)),
            Record::End(Ok(())),
        ];
        let mut bytes = BytesMut::from(&b"\x7f\0\0\0\x02??"[..]);
        records.iter().for_each(|record| record.write(&mut bytes));
        for size in 1..=bytes.len() {
            let (mut parser, mut read) = (Parser::default(), Vec::new());
            for mut chunk in bytes.chunks(size) {
                read.extend(std::iter::from_fn(|| parser.next(&mut chunk).unwrap()));
            }
            assert_eq!(read, records);
        }
    }

    #[test]
    fn a_body_past_the_limit_is_refused_at_its_head() {
        let parse = |mut head: &[u8]| Parser::default().next(&mut head);
        assert_eq!(parse(b"\x01\0\x01\0\0"), Ok(None));
        assert_eq!(parse(b"\x01\0\x01\0\x01"), Err(Undelivered::Lost));
    }
}
