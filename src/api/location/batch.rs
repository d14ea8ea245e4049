//! `POST /api/v1/batch`: many operations in one request, concurrent but in order for each handle.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::future::ready;
use std::rc::Rc;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::{HttpResponse, web};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;
use worldtree_location::Handle;
use worldtree_mesh::Backoff;

use super::operations;
use super::wire::{Answer, Lookup, Place, Registration};
use crate::api::lines;
use crate::http::input::{self, NoParameters};
use crate::http::objects::{BUSY, parse_handle};
use crate::http::{Call, Problem};

/// Each may hold the unread results of its client, so this bounds their sum.
pub(in crate::api) const MAX_BATCHES: usize = 64;
/// Operations of one batch under way at once: enough to share each disk commit among many.
const WINDOW: usize = 1024;
/// A batch waits for a busy service instead of failing lines, up to about ten seconds for each.
const BUSY_RETRIES: u32 = 10;
const BUSY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::MAX);

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Op {
    Insert,
    Delete,
    Lookup,
}

/// One line of a batch. Its other fields are the body or parameters of the matching route.
#[derive(Deserialize, ToSchema)]
struct BatchLine {
    op: Op,
    handle: String,
    #[serde(flatten)]
    #[schema(value_type = HashMap<String, Value>)]
    fields: Map<String, Value>,
}

/// The result of one line. A lookup adds the fields of its answer, and a line that fails those of a problem.
#[derive(Serialize, ToSchema)]
struct BatchResult {
    /// What the matching route would have answered.
    status: u16,
    #[serde(flatten)]
    #[schema(value_type = HashMap<String, Value>)]
    answer: Option<Answer>,
}

enum Operation {
    Insert(Registration),
    Delete(Place),
    Lookup(Lookup),
}

/// Carry out many operations
///
/// Lines run concurrently, but those of one handle run in the order given. There is one result for
/// each line that is not blank, in order, and a line that fails does not stop the others.
#[utoipa::path(
    post, path = "/api/v1/batch", tag = "location",
    request_body(content = BatchLine, content_type = "application/jsonl"),
    responses((status = 200, description = "A result for each line", body = BatchResult, content_type = "application/jsonl"))
)]
pub(super) async fn batch(call: Call, body: web::Payload) -> Result<HttpResponse, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    input::refuse_compression(&call.request)?;
    let permit = call.api().batches.take()?;
    let lines = until_closing(lines::split(body), call.services.closing.clone());
    let (request, turns) = (call.request, Turns::default());
    let results = lines.map(move |line| {
        let parsed = line
            .and_then(parse)
            .map(|(handle, operation)| (turns.join(handle), operation));
        // A batch can outlast a token or a topology, so each line is admitted anew.
        let call = Call::admit(&request);
        async move {
            let result = async {
                let (mut turn, operation) = parsed?;
                turn.wait_for(&operation).await;
                let result = async { patiently(&call?, &turn, &operation).await }.await;
                turn.end().await;
                result
            };
            match result.await {
                Ok(result) => lines::line(&result),
                Err(problem) => lines::line(&problem),
            }
        }
    });
    let body = lines::relay(results.buffered(WINDOW), permit);
    Ok(HttpResponse::Ok()
        .content_type("application/jsonl")
        .streaming(body))
}

/// Ends early when the host stops, and says so, lest the results be taken for complete.
fn until_closing<T>(
    lines: impl Stream<Item = Result<T, Problem>>,
    closing: CancellationToken,
) -> impl Stream<Item = Result<T, Problem>> {
    let lines = lines.take_until(closing.clone().cancelled_owned());
    let detail = "the host is stopping; this line and the later ones were not run";
    let notice = Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail);
    lines.chain(stream::iter([Err(notice)]).filter(move |_| ready(closing.is_cancelled())))
}

fn parse(line: Bytes) -> Result<(Handle, Operation), Problem> {
    let BatchLine { op, handle, fields } = input::json_object(&line)?;
    let operation = match op {
        Op::Insert => Operation::Insert(input::json_fields(fields.into())?),
        Op::Delete => Operation::Delete(input::json_fields(fields.into())?),
        Op::Lookup => Operation::Lookup(input::json_fields(fields.into())?),
    };
    Ok((parse_handle(&handle)?, operation))
}

async fn patiently(
    call: &Call,
    turn: &Turn,
    operation: &Operation,
) -> Result<BatchResult, Problem> {
    for failures in 1..=BUSY_RETRIES {
        match perform(call, turn, operation).await {
            Err(problem) if problem.code == BUSY => {
                tokio::time::sleep(BUSY_BACKOFF.pause_after(failures)).await;
            }
            result => return result,
        }
    }
    perform(call, turn, operation).await
}

async fn perform(call: &Call, turn: &Turn, operation: &Operation) -> Result<BatchResult, Problem> {
    let handle = &turn.handle;
    let (status, answer) = match operation {
        Operation::Insert(body) => {
            operations::insert(call, handle, body, || turn.let_updates_pass())
                .await
                .map(|_| (200, None))?
        }
        Operation::Delete(place) => operations::delete(call, handle, place)
            .await
            .map(|()| (204, None))?,
        Operation::Lookup(lookup) => (200, Some(operations::lookup(call, handle, lookup).await?)),
    };
    Ok(BatchResult { status, answer })
}

/// For each handle with lines under way: how many, and the signals of the last.
#[derive(Clone, Default)]
struct Turns(Rc<RefCell<HashMap<Handle, Queue>>>);

type Queue = (usize, Signals);

/// Each fires when its sender is dropped.
#[derive(Default)]
struct Signals {
    /// The line has made its change.
    stored: Option<oneshot::Receiver<()>>,
    /// The line has its result, and so have all before it.
    ended: Option<oneshot::Receiver<()>>,
}

impl Turns {
    fn join(&self, handle: Handle) -> Turn {
        let ((stored, on_stored), (ended, on_ended)) = (oneshot::channel(), oneshot::channel());
        let own = Signals {
            stored: Some(on_stored),
            ended: Some(on_ended),
        };
        let mut queues = self.0.borrow_mut();
        let (length, last) = queues.entry(handle.clone()).or_default();
        *length += 1;
        Turn {
            handle,
            before: std::mem::replace(last, own),
            stored: Cell::new(Some(stored)),
            _ended: ended,
            turns: self.clone(),
        }
    }
}

/// A line's place among those of its handle.
///
/// An insert waits for the first try of its check. Later updates do not wait with it, or a hundred
/// checks that hang would take a hundred timeouts. A later lookup does, so that it sees the verdicts.
struct Turn {
    handle: Handle,
    before: Signals,
    stored: Cell<Option<oneshot::Sender<()>>>,
    _ended: oneshot::Sender<()>,
    turns: Turns,
}

impl Turn {
    async fn wait_for(&mut self, operation: &Operation) {
        fired(match operation {
            Operation::Lookup(_) => &mut self.before.ended,
            Operation::Insert(_) | Operation::Delete(_) => &mut self.before.stored,
        })
        .await;
    }

    fn let_updates_pass(&self) {
        self.stored.take();
    }

    async fn end(mut self) {
        self.let_updates_pass();
        fired(&mut self.before.ended).await;
    }
}

async fn fired(signal: &mut Option<oneshot::Receiver<()>>) {
    if let Some(signal) = signal.take() {
        let _ = signal.await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Entry::Occupied(mut queue) = self.turns.0.borrow_mut().entry(self.handle.clone()) {
            queue.get_mut().0 -= 1;
            if queue.get().0 == 0 {
                queue.remove();
            }
        }
    }
}
