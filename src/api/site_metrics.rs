//! The metrics of this host's primaries and secondaries.

use std::fmt;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use worldtree_documents::{Histogram, OriginStats};

use super::site_servers::SiteServer;

type Labels = Vec<(&'static str, String)>;

/// The series of one metric, as they were at the scrape.
#[derive(Debug)]
struct Series<M>(MetricType, Vec<(Labels, M)>);

impl<M: EncodeMetric> EncodeMetric for Series<M> {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        (self.1.iter()).try_for_each(|(labels, value)| value.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        self.0
    }
}

#[derive(Debug)]
struct Times(Histogram);

impl EncodeMetric for Times {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let Histogram { buckets, seconds } = &self.0;
        let bounds = Histogram::BOUNDS.into_iter().chain([f64::INFINITY]);
        let counts = Vec::from_iter(bounds.zip(buckets.iter().copied()));
        encoder.encode_histogram::<NoLabelSet>(*seconds, buckets.iter().sum(), &counts, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

fn labels(server: &SiteServer, further: Option<(&'static str, String)>) -> Labels {
    let own = [
        ("site", server.site.clone()),
        ("domain", server.domain.clone()),
    ];
    Vec::from_iter(own.into_iter().chain(further))
}

fn gauges(values: Vec<(Labels, u64)>) -> Series<ConstGauge> {
    let gauge = |(labels, value)| (labels, ConstGauge::new(value as i64));
    Series(MetricType::Gauge, values.into_iter().map(gauge).collect())
}

fn counters(values: impl IntoIterator<Item = (Labels, u64)>) -> Series<ConstCounter> {
    let counter = |(labels, value)| (labels, ConstCounter::new(value));
    Series(
        MetricType::Counter,
        values.into_iter().map(counter).collect(),
    )
}

fn of_servers<T>(servers: &[SiteServer], value: fn(&SiteServer) -> T) -> Vec<(Labels, T)> {
    Vec::from_iter(
        servers
            .iter()
            .map(|server| (labels(server, None), value(server))),
    )
}

fn of_origins<T>(servers: &[SiteServer], value: fn(&OriginStats) -> T) -> Vec<(Labels, T)> {
    let series = servers.iter().flat_map(|server| {
        let origins = server.traffic.origins.iter();
        origins.map(move |it| {
            (
                labels(server, Some(("origin", it.address.clone()))),
                value(it),
            )
        })
    });
    series.collect()
}

pub(super) fn register(registry: &mut Registry, servers: &[SiteServer]) {
    let mut gauge = |name, help, value: fn(&SiteServer) -> u64| {
        registry.register(name, help, gauges(of_servers(servers, value)));
    };
    gauge("pool_bytes", "Disk that a site's copies take", |it| {
        it.disk_bytes
    });
    gauge("pool_documents", "Documents in a site's pool", |it| {
        it.stored
    });
    gauge(
        "site_in_touch",
        "Whether a server is in touch with its primary",
        |it| it.in_touch.into(),
    );
    gauge(
        "site_distrusted",
        "Secondaries that failed an audit",
        |it| it.distrusted.len() as u64,
    );

    let outcomes = servers.iter().flat_map(|server| {
        let counts = server.responses.iter();
        counts.map(|(outcome, count)| (labels(server, Some(("outcome", outcome.clone()))), *count))
    });
    let statuses = servers.iter().flat_map(|server| {
        let counts = server.traffic.statuses.iter();
        counts.map(|(status, count)| (labels(server, Some(("status", status.to_string()))), *count))
    });
    for (name, help, series) in [
        (
            "web_responses",
            "Responses on the web address",
            counters(outcomes),
        ),
        (
            "web_requests",
            "Requests on the web address, by status",
            counters(statuses),
        ),
        (
            "web_sent_bytes",
            "Bytes of bodies sent to clients",
            counters(of_servers(servers, |it| it.sent_bytes)),
        ),
        (
            "origin_requests",
            "Requests sent to an origin",
            counters(of_origins(servers, |it| it.requests)),
        ),
        (
            "origin_failures",
            "Requests to an origin that got no response",
            counters(of_origins(servers, |it| it.failures)),
        ),
    ] {
        registry.register(name, help, series);
    }
    for (name, help, series) in [
        (
            "web_request_duration_seconds",
            "Time until a response ended",
            of_servers(servers, |it| Times(it.traffic.latency.clone())),
        ),
        (
            "origin_request_duration_seconds",
            "Time until an origin's response began",
            of_origins(servers, |it| Times(it.latency.clone())),
        ),
    ] {
        registry.register(name, help, Series(MetricType::Histogram, series));
    }
}
