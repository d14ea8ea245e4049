//! The hosts that an agent talks to: one at a time, and the next when that fails.

use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, Url};
use tokio::sync::watch;

use crate::http::Problem;

pub(crate) struct Servers {
    http: Client,
    urls: Vec<Url>,
    /// The agent's own `Authorization`.
    token: Option<HeaderValue>,
    current: watch::Sender<usize>,
}

impl Servers {
    /// `urls` is not empty.
    pub(crate) fn new(http: Client, urls: Vec<Url>, token: Option<HeaderValue>) -> Self {
        let current = watch::Sender::default();
        Self {
            http,
            urls,
            token,
            current,
        }
    }

    /// A request without a token, for a path with its query.
    pub(super) fn request(&self, server: &Url, method: Method, target: &str) -> RequestBuilder {
        let base = server.as_str().trim_end_matches('/');
        self.http.request(method, format!("{base}{target}"))
    }

    /// A request in the agent's own name, under `/api/v1/`.
    pub(super) fn own_request(
        &self,
        server: &Url,
        method: Method,
        segments: &[&str],
    ) -> RequestBuilder {
        let mut url = server.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "v1"]).extend(segments);
        }
        let request = self.http.request(method, url);
        (self.token.iter()).fold(request, |request, token| {
            request.header(AUTHORIZATION, token)
        })
    }

    /// Tries each host once at most. Unless the request `may_repeat`, it goes on only if it was not sent.
    ///
    /// A 503 may mean that this host is cut off or stopping, so another is asked before it counts.
    pub(super) async fn send(
        &self,
        may_repeat: bool,
        mut build: impl FnMut(&Url) -> Option<RequestBuilder>,
    ) -> Result<Response, Problem> {
        let (mut current, mut refusal, mut cause) = (self.current.subscribe(), None, String::new());
        let first = *current.borrow();
        for index in (0..self.urls.len()).map(|step| (first + step) % self.urls.len()) {
            let Some(request) = build(&self.urls[index]) else {
                break;
            };
            // A request without a time limit learns from the heartbeats that its host is gone.
            let is_in_use = *current.borrow_and_update() == index;
            let sent = tokio::select! {
                sent = request.send() => sent,
                _ = current.changed(), if may_repeat && is_in_use => continue,
            };
            match sent {
                Ok(response)
                    if may_repeat && response.status() == StatusCode::SERVICE_UNAVAILABLE =>
                {
                    refusal = Some(response)
                }
                Ok(response) => {
                    self.go_on_with(first, index);
                    return Ok(response);
                }
                Err(error) => {
                    let inner =
                        std::iter::successors(Some(&error as &dyn std::error::Error), |it| {
                            it.source()
                        })
                        .last();
                    cause = format!("{}: {}", self.urls[index], inner.unwrap_or(&error));
                    if !may_repeat && !error.is_connect() {
                        break;
                    }
                }
            }
        }
        refusal.ok_or_else(|| {
            Problem::new(
                actix_web::http::StatusCode::SERVICE_UNAVAILABLE,
                "unreachable",
                format!("the agent reaches no host; {cause}"),
            )
        })
    }

    fn go_on_with(&self, failed: usize, working: usize) {
        let has_moved = self.current.send_if_modified(|current| {
            let moves = *current == failed && failed != working;
            *current = if moves { working } else { *current };
            moves
        });
        if has_moved {
            tracing::warn!(
                "{} does not serve, so the agent goes on with {}",
                self.urls[failed],
                self.urls[working]
            );
        }
    }

    /// Sends a request that is safe to repeat, and turns a refusal into an error.
    pub(super) async fn ask(
        &self,
        build: impl Fn(&Url) -> RequestBuilder,
    ) -> Result<Response, Problem> {
        let response = self.send(true, |server| Some(build(server))).await?;
        let (status, url) = (
            response.status(),
            response.url().origin().ascii_serialization(),
        );
        if status.is_success() {
            return Ok(response);
        }
        Err(response
            .json()
            .await
            .unwrap_or_else(|_| unreadable(format_args!("{url} answered {status}"))))
    }
}

pub(super) fn unreadable(cause: impl std::fmt::Display) -> Problem {
    let detail = format!("that is no answer of a worldtree host: {cause}");
    Problem::new(
        actix_web::http::StatusCode::BAD_GATEWAY,
        "unreachable",
        detail,
    )
}
