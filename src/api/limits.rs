//! The API's limits on time and on what it holds, each just within and just past, on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use actix_web::test::TestRequest;
use actix_web::{FromRequest, HttpRequest, dev, web};
use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::lines;
use super::registry::Intake;
use crate::http::{Problem, input};

/// A request whose body comes after this many seconds.
async fn late(seconds: u64, body: impl Into<Bytes>) -> (HttpRequest, web::Payload) {
    let (request, body) = (TestRequest::default().to_http_request(), body.into());
    let chunks = stream::once(async move {
        sleep(Duration::from_secs(seconds)).await;
        Ok(body)
    });
    let mut payload = dev::Payload::from(chunks.boxed_local());
    let payload = web::Payload::from_request(&request, &mut payload).await;
    (request, payload.unwrap())
}

fn status<T>(outcome: &Result<T, Problem>) -> u16 {
    outcome
        .as_ref()
        .map_or_else(|problem| problem.status, |_| 200)
}

#[tokio::test(start_paused = true)]
async fn of_the_time_to_send_a_body() {
    for (more, expected) in [(0, 200), (2, 408)] {
        let (request, payload) = late(29 + more, "{}").await;
        let json = input::read_json::<serde_json::Value>(&request, payload).await;
        assert_eq!(status(&json), expected);
        let (request, payload) = late(149 + more, "{}").await;
        assert_eq!(
            status(&Intake::default().read(&request, payload, 2).await),
            expected
        );
        let batch: Vec<_> = lines::split(late(59 + more, "{}").await.1).collect().await;
        assert_eq!(status(&batch[0]), expected);
    }
}

#[tokio::test]
async fn of_the_bodies_that_a_host_holds() {
    let (intake, mut shares) = (Intake::default(), Vec::new());
    let (mut statuses, mib) = (Vec::new(), Bytes::from(vec![0; 1 << 20]));
    for body in std::iter::repeat_n(mib, 256).chain(["x".into()]) {
        let (request, payload) = late(0, body).await;
        let read = intake.read(&request, payload, 1 << 20).await;
        statuses.push(status(&read));
        shares.extend(read.map(|(_, share)| share));
    }
    assert_eq!(statuses[255..], [200, 503]);
}

#[test]
fn of_results_that_wait_for_their_client() {
    crate::testing::run(async {
        for (bytes, pause, stalls) in [
            (64 << 20, 61, false),
            ((64 << 20) + 1, 59, false),
            ((64 << 20) + 1, 61, true),
        ] {
            let results = stream::iter([bytes - 1, 1]).then(async |size| {
                sleep(Duration::from_millis(1)).await;
                vec![0; size]
            });
            let permit = Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap();
            let body = lines::relay(results, permit);
            sleep(Duration::from_secs(pause)).await;
            assert_eq!(body.count().await, 2 + usize::from(stalls));
        }
    });
}

#[test]
fn of_the_silence_in_an_upload() {
    crate::testing::run(async {
        for (seconds, arrives) in [(59, true), (61, false)] {
            let (request, payload) = late(seconds, "a").await;
            let chunks = super::bodies::upload(&request, payload).into_chunks();
            assert_eq!(chunks.boxed().next().await.unwrap().is_ok(), arrives);
        }
    });
}
