//! Counts replies, for `GET /metrics`.

use hickory_proto::op::ResponseCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use super::Dns;

const CODES: [(ResponseCode, &str); 7] = [
    (ResponseCode::NoError, "noerror"),
    (ResponseCode::NXDomain, "nxdomain"),
    (ResponseCode::ServFail, "servfail"),
    (ResponseCode::Refused, "refused"),
    (ResponseCode::FormErr, "formerr"),
    (ResponseCode::NotImp, "notimp"),
    (ResponseCode::BADVERS, "badvers"),
];

/// Replies over one transport, in the order of [`CODES`]. A family would hash its labels at each reply.
#[derive(Default)]
pub(super) struct Replies([Counter; CODES.len()]);

impl Replies {
    pub(super) fn count(&self, code: ResponseCode) {
        if let Some(index) = CODES.iter().position(|(known, _)| *known == code) {
            self.0[index].inc();
        }
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub udp: Replies,
    pub tcp: Replies,
    pub truncated: Counter,
    pub limited: Counter,
}

impl Dns {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let metrics = &self.0.metrics;
        let replies = Family::<[(&str, &str); 2], Counter>::default();
        for (transport, counts) in [("udp", &metrics.udp), ("tcp", &metrics.tcp)] {
            for ((_, code), count) in CODES.iter().zip(&counts.0) {
                replies
                    .get_or_create(&[("transport", transport), ("code", code)])
                    .inc_by(count.get());
            }
        }
        registry.register("dns_replies", "DNS questions answered", replies);
        registry.register(
            "dns_truncated",
            "Replies that sent the client to TCP",
            metrics.truncated.clone(),
        );
        registry.register(
            "dns_limited",
            "Replies that were truncated by the limit on amplification",
            metrics.limited.clone(),
        );
    }
}
