//! The signals that a process answers to. Each is caught from the call on, not from the first poll.

use futures::stream::{self, LocalBoxStream, StreamExt};

/// Ends at SIGTERM or Ctrl-C.
pub(crate) fn stop_signal() -> impl Future<Output = ()> {
    #[cfg(unix)]
    let mut signals = {
        use tokio::signal::unix::SignalKind;
        stream::select(
            caught(SignalKind::terminate()),
            caught(SignalKind::interrupt()),
        )
    };
    #[cfg(not(unix))]
    let mut signals = stream::once(tokio::signal::ctrl_c()).boxed_local();
    async move {
        signals.next().await;
    }
}

/// Yields at each SIGHUP, and never ends. Unless it is `wanted`, the signal is left alone.
pub(crate) fn hangups(wanted: bool) -> LocalBoxStream<'static, ()> {
    match wanted {
        #[cfg(unix)]
        true => caught(tokio::signal::unix::SignalKind::hangup()),
        _ => stream::pending().boxed_local(),
    }
}

#[cfg(unix)]
fn caught(kind: tokio::signal::unix::SignalKind) -> LocalBoxStream<'static, ()> {
    match tokio::signal::unix::signal(kind) {
        Ok(mut signal) => stream::poll_fn(move |cx| signal.poll_recv(cx))
            .chain(stream::pending())
            .boxed_local(),
        Err(error) => {
            tracing::warn!("cannot catch signal {}: {error}", kind.as_raw_value());
            stream::pending().boxed_local()
        }
    }
}
