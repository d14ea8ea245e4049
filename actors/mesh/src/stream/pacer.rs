//! Limits the bytes that all streams together have on their way to one host, and gives the streams turns.
//!
//! TCP takes whatever the buffers along a path hold, which on a slow link is many seconds' worth, and a new
//! stream would wait behind all of it. So pieces wait here, where a new one can pass. The limit follows
//! the delay of acks, as in TCP Vegas: it grows while they come about as fast as on an idle link, and
//! falls once they show a queue. An ack does not wait for a reader, so a stalled stream holds no room.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// The limit on a link that was idle. Its speed may have changed meanwhile.
const FIRST_LIMIT: usize = 384 << 10;
/// A body of 200 KB still crosses in one go. At 1 MB/s this is a queue of a quarter of a second.
const MIN_LIMIT: usize = 256 << 10;
/// Enough for 300 MB/s over a round trip of 100 ms.
pub(crate) const MAX_IN_FLIGHT_BYTES: usize = 32 << 20;
/// The delay above an idle link's that counts as a queue.
const QUEUE: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(1);
/// A link that is never idle is let run empty this often, since its path may have become longer.
const REMEASURE: Duration = Duration::from_secs(30);

pub(super) struct Pacer {
    state: Mutex<State>,
    /// Held by the piece that is next. tokio's mutex serves in order of arrival.
    turn: tokio::sync::Mutex<()>,
    /// Running streams queue for this before they queue for the turn, so a new stream waits for one of them at most.
    running: tokio::sync::Mutex<()>,
    room: Notify,
}

struct State {
    in_flight: usize,
    limit: usize,
    /// The shortest round trip since the link was last empty.
    base: Duration,
    /// When a piece last left on an empty link.
    measured: Instant,
    last_ack: Instant,
}

impl State {
    fn admits(&mut self, bytes: usize, now: Instant) -> bool {
        if self.in_flight == 0 {
            (self.base, self.measured) = (Duration::MAX, now);
            if now - self.last_ack >= IDLE {
                self.limit = FIRST_LIMIT;
            }
        } else if self.in_flight >= self.limit || now - self.measured >= REMEASURE {
            return false;
        }
        self.in_flight += bytes;
        true
    }

    fn take_ack(&mut self, piece: &InFlight, now: Instant) {
        let round_trip = now - piece.sent;
        self.base = self.base.min(round_trip);
        self.last_ack = now;
        // Under a full limit, that halves it or triples it in a round trip.
        if round_trip - self.base > QUEUE {
            self.limit = (self.limit - piece.bytes / 2).max(MIN_LIMIT);
        } else if self.limit < 3 * piece.peak.max(self.in_flight) {
            self.limit = (self.limit + 2 * piece.bytes).min(MAX_IN_FLIGHT_BYTES);
        }
    }
}

impl Default for Pacer {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            state: Mutex::new(State {
                in_flight: 0,
                limit: FIRST_LIMIT,
                base: Duration::MAX,
                measured: now,
                last_ack: now,
            }),
            turn: Default::default(),
            running: Default::default(),
            room: Notify::new(),
        }
    }
}

impl Pacer {
    /// Waits until a piece may leave.
    pub async fn admit(self: Arc<Self>, bytes: usize, is_new_stream: bool) -> InFlight {
        let _running = match is_new_stream {
            true => None,
            false => Some(self.running.lock().await),
        };
        let _turn = self.turn.lock().await;
        loop {
            let sent = Instant::now();
            let admitted = {
                let mut state = self.state.lock();
                state.admits(bytes, sent).then_some(state.in_flight)
            };
            match admitted {
                None => self.room.notified().await,
                Some(peak) => {
                    return InFlight {
                        pacer: Arc::clone(&self),
                        bytes,
                        sent,
                        peak,
                    };
                }
            }
        }
    }
}

/// A piece on its way. Dropping it gives its room back.
pub(super) struct InFlight {
    pacer: Arc<Pacer>,
    bytes: usize,
    sent: Instant,
    /// What was in flight once it had left. A limit that is not used is not raised.
    peak: usize,
}

impl InFlight {
    pub fn arrived(self) {
        self.pacer.state.lock().take_ack(&self, Instant::now());
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.pacer.state.lock().in_flight -= self.bytes;
        self.pacer.room.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, sleep_until};

    use super::*;

    const PIECE: usize = 64 << 10;

    /// A link whose buffer takes whatever it is given.
    struct Link {
        pacer: Arc<Pacer>,
        bytes_a_second: f64,
        round_trip: Duration,
        /// When the buffer will be empty, and the bytes that it has taken.
        load: Mutex<(Instant, usize)>,
    }

    impl Link {
        /// Sends a piece, and says when its ack is back.
        async fn send(&self, is_new_stream: bool) -> Instant {
            let piece = Arc::clone(&self.pacer).admit(PIECE, is_new_stream).await;
            let (empty_at, bytes) = &mut *self.load.lock();
            let time = Duration::from_secs_f64(PIECE as f64 / self.bytes_a_second);
            *empty_at = Instant::now().max(*empty_at) + time;
            *bytes += PIECE;
            let back = *empty_at + self.round_trip;
            tokio::spawn(async move {
                sleep_until(back).await;
                piece.arrived();
            });
            back
        }
    }

    #[tokio::test(start_paused = true)]
    async fn downloads_fill_a_link_and_a_new_stream_passes_them() {
        for (bytes_a_second, millis, seconds) in [(1e6, 100, 70), (1e6, 2, 70), (1e8, 100, 10)] {
            let link = Arc::new(Link {
                pacer: Arc::default(),
                bytes_a_second,
                round_trip: Duration::from_millis(millis),
                load: Mutex::new((Instant::now(), 0)),
            });
            let (start, mut downloads) = (Instant::now(), tokio::task::JoinSet::new());
            for link in vec![Arc::clone(&link); 16] {
                downloads.spawn(async move {
                    loop {
                        link.send(false).await;
                    }
                });
            }
            while start.elapsed().as_secs() < seconds {
                sleep(Duration::from_millis(700)).await;
                let began = Instant::now();
                let wait = link.send(true).await - began;
                assert!(wait < Duration::from_millis(800), "{wait:?}");
            }
            let rate = link.load.lock().1 as f64 / start.elapsed().as_secs_f64();
            assert!(rate > 0.9 * bytes_a_second, "{rate}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_limit_starts_at_384_kib_and_stays_between_256_kib_and_32_mib() {
        let pacer = Arc::<Pacer>::default();
        let fill = || {
            let admit = || tokio::task::unconstrained(Arc::clone(&pacer).admit(8 << 10, true));
            Vec::from_iter(std::iter::from_fn(|| {
                futures::FutureExt::now_or_never(admit())
            }))
        };
        assert_eq!(fill().len() * 8, 384);
        for (queue, kib) in [(0, 32 << 10), (100, 256)] {
            for _ in 0..12 {
                let mut pieces = fill().into_iter();
                pieces.next().unwrap().arrived();
                sleep(Duration::from_millis(queue)).await;
                pieces.for_each(InFlight::arrived);
            }
            assert_eq!(fill().len() * 8, kib);
        }
    }
}
