//! Counts the API's requests as they are answered.

use std::time::Duration;

use actix_web::http::{Method, StatusCode};
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

/// Every label comes from a fixed set, so that no client can make the families grow.
#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Answered {
    route: &'static str,
    method: &'static str,
    status: u16,
}

pub(crate) struct RequestMetrics {
    requests: Family<Answered, Counter>,
    durations: Family<[(&'static str, &'static str); 1], Histogram>,
}

impl Default for RequestMetrics {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.0001, 4.0, 10))
            }),
        }
    }
}

impl RequestMetrics {
    pub(super) fn count_request(
        &self,
        route: &'static str,
        method: &Method,
        status: StatusCode,
        took: Duration,
    ) {
        let known = ["GET", "HEAD", "PUT", "POST", "DELETE"]
            .into_iter()
            .find(|known| method == known);
        let answered = Answered {
            route,
            method: known.unwrap_or("other"),
            status: status.as_u16(),
        };
        self.requests.get_or_create(&answered).inc();
        self.durations
            .get_or_create(&[("route", route)])
            .observe(took.as_secs_f64());
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register(
            "http_requests",
            "API requests answered",
            self.requests.clone(),
        );
        registry.register(
            "http_request_duration_seconds",
            "Time until an answer began",
            self.durations.clone(),
        );
    }
}
