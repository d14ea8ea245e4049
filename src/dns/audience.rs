//! Decides who may ask about what: `dns.allow` and `dns.public`.

use std::net::IpAddr;

use ipnet::IpNet;
use regex::{RegexSet, RegexSetBuilder};
use worldtree_location::Handle;
use worldtree_topology::DnsSettings;

pub(super) struct Audience {
    allow: Vec<IpNet>,
    public: RegexSet,
}

impl Audience {
    pub fn new(settings: &DnsSettings) -> Self {
        let patterns = settings.public.iter().map(|pattern| {
            let parts: Vec<String> = pattern.split('*').map(regex::escape).collect();
            format!("^{}$", parts.join(".*"))
        });
        // The topology limits the patterns, and escaped text is always a valid one.
        let public = RegexSetBuilder::new(patterns)
            .size_limit(usize::MAX)
            .build();
        Self {
            allow: settings.allow.clone(),
            public: public.unwrap_or_default(),
        }
    }

    /// Only the sender counts. Anyone can put any network in a Client Subnet.
    pub fn is_insider(&self, sender: IpAddr) -> bool {
        let sender = sender.to_canonical();
        self.allow.iter().any(|network| network.contains(&sender))
    }

    pub fn is_public(&self, handle: &Handle) -> bool {
        self.public.is_match(handle.as_str())
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::Topology;

    use super::*;

    fn audience(dns: &str) -> Audience {
        let text =
            format!("version: 1\nhosts: {{a: {{api: 127.0.0.1:1}}}}\ntree: {{w}}\ndns: {dns}");
        Audience::new(Topology::parse(&text).unwrap().dns())
    }

    #[test]
    fn by_default_only_private_senders_are_insiders() {
        let inside = "127.0.0.53 ::1 10.255.0.1 172.16.0.1 172.31.255.255 192.168.1.1 169.254.0.1 \
                      100.64.0.1 100.127.255.255 fd12::1 fe80::1 ::ffff:10.0.0.1";
        let outside = "192.0.2.1 11.0.0.1 172.15.255.255 172.32.0.1 100.63.255.255 100.128.0.1 \
                       2001:db8::1 ::ffff:192.0.2.1 64:ff9b::10.0.0.1 2002:a00:1:: 0.0.0.0";
        let (default, nobody) = (audience("{ttl: 1s}"), audience("{allow: []}"));
        for (senders, expected) in [(inside, true), (outside, false)] {
            for sender in senders.split_whitespace().map(|ip| ip.parse().unwrap()) {
                assert_eq!(default.is_insider(sender), expected, "{sender}");
                assert!(!nobody.is_insider(sender));
            }
        }
    }

    #[test]
    fn a_pattern_covers_the_whole_handle_and_only_its_star_is_special() {
        let audience = audience("{public: [Web, 'cdn-*', '*.v2', 'a+b']}");
        let is_public = |handle: &str| audience.is_public(&Handle::parse(handle).unwrap());
        for handle in ["web", "WEB", "cdn-", "cdn-a.b", "api.v2", "a+b"] {
            assert!(is_public(handle), "{handle}");
        }
        for handle in ["web2", "my-web", "my-cdn-1", "api-v2", "aab"] {
            assert!(!is_public(handle), "{handle}");
        }
    }
}
