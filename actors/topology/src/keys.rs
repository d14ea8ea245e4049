//! Every key of the file, once: the reader checks against these tables, and the JSON Schema is made from them.

use Shape::*;

pub(crate) type Keys = &'static [Key];

/// One key of a mapping.
pub(crate) struct Key {
    pub name: &'static str,
    pub shape: Shape,
    pub help: &'static str,
    pub required: bool,
}

/// The form of a value, as far as an editor can check it.
pub(crate) enum Shape {
    Text,
    Flag,
    Duration,
    Size,
    Number(f64, f64),
    Whole(u64, u64),
    Numbers(&'static [u8]),
    Words(&'static [&'static str]),
    Coordinates,
    /// A list of texts, or one text.
    Texts,
    List(Keys),
    Fields(Keys),
    /// A mapping from names that the user picks.
    Named(Keys),
    /// A mapping from names that the user picks to texts.
    NamedTexts,
    /// Like `Named(DOMAIN)`, which a constant cannot say of itself.
    Domains,
    Either(&'static Shape, &'static Shape),
}

impl AsRef<str> for Key {
    fn as_ref(&self) -> &str {
        self.name
    }
}

const fn key(name: &'static str, shape: Shape, help: &'static str) -> Key {
    Key {
        name,
        shape,
        help,
        required: false,
    }
}

const fn required(name: &'static str, shape: Shape, help: &'static str) -> Key {
    Key {
        name,
        shape,
        help,
        required: true,
    }
}

#[rustfmt::skip]
mod tables {
    use super::*;

    pub const FILE: Keys = &[
        required("version", Numbers(&[1]), "The version of this format."),
        required("hosts", Named(HOST), "One process each. At least one needs `api`."),
        required("tree", Domains, "The root domain."),
        key("drop", Texts, "Removed leaves whose stored data is given up."),
        key("drop_hosts", Texts, "Removed hosts that are gone for good, with the data that only they hold."),
        key("location", Fields(LOCATION), "The location service."),
        key("registry", Fields(REGISTRY), "The registry."),
        key("outbound", Fields(OUTBOUND), "What pulls, doc() and health checks may contact."),
        key("sites", Named(SITE), "The sites to serve, by DNS name."),
        key("peers", Named(PEER), "Other clusters with which you trade disk space for sites."),
        key("acme", Fields(ACME), "The CA for sites with `tls: auto`."),
        key("dns", Fields(DNS), "The DNS server."),
        key("security", Fields(SECURITY), "Certificates, tokens and proxies."),
    ];

    pub const HOST: Keys = &[
        key("api", Either(&Text, &Fields(API)), "Where the HTTP API listens."),
        key("web", Either(&Text, &Fields(WEB)), "Where documents are served."),
        key("dns", Either(&Text, &Fields(LISTENER)), "Where DNS is served, over UDP and TCP."),
        key("mesh", Either(&Text, &Fields(LISTENER)), "Where the other hosts reach this one."),
        key("public", Texts, "The IP addresses that DNS and redirects hand out. Default: those of `web`."),
        key("partner", Flag, "The host belongs to another administrator, and runs only documents."),
    ];
    const LISTEN: Key = key("listen", Texts, "The IP addresses and ports to bind.");
    const ADVERTISE: Key = key("advertise", Text, "The HOST:PORT that others connect to. Default: the first of `listen`.");
    const CERTIFICATE: Key = key("tls", Fields(TLS), "The certificate for TLS.");
    pub const LISTENER: Keys = &[LISTEN, ADVERTISE];
    pub const API: Keys = &[LISTEN, ADVERTISE, CERTIFICATE];
    pub const WEB: Keys = &[LISTEN, ADVERTISE, CERTIFICATE, key("https", Texts, "The IP addresses and ports to bind with TLS.")];
    pub const TLS: Keys = &[
        required("cert", Text, "A PEM file with the certificate chain."),
        required("key", Text, "A PEM file with the private key."),
    ];

    pub const DOMAIN: Keys = &[
        key("children", Domains, "The subdomains. A domain without any is a leaf."),
        key("hosts", Texts, "Where this domain's actors run. Inherited; default: the first host."),
        key("place", Fields(PLACE), "Hosts for one role, in place of `hosts`."),
        key("partitions", Whole(1, 256), "How many parts share this domain's handles. Not inherited; default 1."),
        key("copies", Numbers(&[1, 3, 5]), "Leaves only: Raft copies of each partition. Default 1."),
        key("mobility", Fields(MOBILITY), "When the address of a moving object is kept here. Inherited."),
        key("at", Coordinates, "Latitude and longitude, in degrees."),
        key("networks", Texts, "Leaves only: the clients that belong here, in CIDR form."),
    ];
    pub const PLACE: Keys = &[
        key("directory", Texts, "The hosts of the location service."),
        key("registry", Texts, "The hosts of the registry."),
        key("documents", Texts, "The hosts of sites' servers; the first is used."),
    ];
    pub const MOBILITY: Keys = &[
        key("threshold", Duration, "Keep the address here when moves come more often than this. Default 10m."),
        key("alpha", Number(0.0, 1.0), "The weight of the latest move in the average. Default 0.5."),
        key("settle_after", Duration, "Hand the address back down after this long without a move. Default 1h."),
    ];

    pub const LOCATION: Keys = &[
        key("cache", Fields(CACHE), "The cache beside each partition."),
        key("round_trips", Text, "A CSV file with `from,to,ms` between leaves."),
    ];
    pub const CACHE: Keys = &[
        key("entries", Whole(0, 1_000_000_000), "Per partition; 0 turns caching off. Default 100000."),
        key("max_age", Duration, "How long an entry is kept. Default 24h."),
    ];

    pub const REGISTRY: Keys = &[
        key("mode", Words(&["push", "pull", "hybrid", "links"]), "How content reaches the registry. Default hybrid."),
        key("pull", Words(&["on_publish", "on_query"]), "When content is pulled. Default on_publish."),
        key("refresh_budget", Size, "Bytes per second that refreshes may use. Default 10MB."),
        key("access", List(ACCESS), "Who may read and push which tuples. The first rule that fits decides."),
    ];
    pub const ACCESS: Keys = &[
        key("identities", Texts, "The identities of tokens. Default: all but administrators."),
        key("types", Texts, "The types of tuples. Default: all."),
        key("contexts", Texts, "The contexts of tuples. Default: all."),
        key("links", Texts, "How the links of tuples start. Default: all."),
        key("read", Words(&["all", "links", "none"]), "Show the tuples whole, without content, or not at all."),
        key("push", Words(&["accept", "ignore", "refuse"]), "What becomes of pushed content."),
    ];
    pub const OUTBOUND: Keys = &[key("allow", Texts, "Addresses, networks, names and *.suffixes, each with an optional port.")];

    pub const SITE: Keys = &[
        required("primary", Text, "The leaf that holds the original."),
        key("aliases", Texts, "Other DNS names of the site."),
        key("tls", Either(&Words(&["auto"]), &Fields(TLS)), "The certificate: `auto` orders one by ACME."),
        key("root", Text, "The folder to serve. Give this or `origin`."),
        key("origin", ORIGIN, "The servers to cache: URLs, unix:PATH, or a service. Give this or `root`."),
        key("disk", Size, "The disk space of the primary's pool. Default 10GiB."),
        key("policy", POLICY, "How documents are replicated. Default adaptive."),
        key("cache", CACHING, "Which of the origin's responses are shared between clients. Default safe."),
        HEADERS, FALLBACK, NOT_FOUND, TIMEOUT, RATE,
        key("rules", List(RULE), "Other values for some paths or hosts. For each key, the first rule that fits and has it decides."),
        key("cost", Fields(COST), "The weights that the adaptive policy minimises."),
        key("max_stale", Duration, "How long a secondary serves without its primary. Default 1h."),
        key("redirect", Words(&["dns", "http", "both", "none"]), "How clients are sent to a near server. Default dns."),
        key("secondaries", Named(SECONDARY), "The leaves that keep replicas."),
        key("records", Texts, "Further DNS records under the site's names, each as a line of a zone file."),
    ];
    const POLICY: Shape = Either(
        &Words(&["adaptive", "proxy", "validate", "alex", "invalidate", "push", "mirror"]),
        &Fields(TTL),
    );
    pub const TTL: Keys = &[required("ttl", Duration, "How long a copy counts as fresh.")];
    const CACHING: Shape = Either(&Words(&["safe", "standard", "off"]), &Fields(CACHE_FOR));
    pub const CACHE_FOR: Keys = &[required("for", Duration, "The lifetime of a response that states none.")];
    const ORIGIN: Shape = Either(&Texts, &Fields(SERVICE));
    pub const SERVICE: Keys = &[required("service", Text, "The handle whose nearest passing addresses are used.")];
    const HEADERS: Key = key("headers", NamedTexts, "Fields to set on responses. null removes one.");
    const FALLBACK: Key = key("fallback", Text, "The page for a navigation to a path that has no file.");
    const NOT_FOUND: Key = key("not_found", Text, "The body of a folder's 404. Default: its 404.html, if there is one.");
    const TIMEOUT: Key = key("timeout", Duration, "How long an origin may be silent. Default 60s.");
    const RATE: Key = key("rate", Text, "The requests that a client may make at each server, such as 50/s. Default off.");
    pub const RULE: Keys = &[
        key("path", Text, "A path, in which * stands for any text."),
        key("host", Text, "The site's name or one of its aliases."),
        key("moved_to", Text, "Answer 308 with this URL, followed by the path and the query."),
        key("root", Text, "The folder for those paths."),
        key("origin", ORIGIN, "The servers for those paths."),
        key("strip", Text, "The start of the path, which this rule's `root` or `origin` is not told."),
        HEADERS, FALLBACK, NOT_FOUND, TIMEOUT, RATE,
        key("policy", POLICY, "The policy for those paths."),
        key("cache", CACHING, "What is shared for those paths."),
    ];
    pub const COST: Keys = &[
        key("latency", Number(0.0, 1e12), "Per second waited. Default 1."),
        key("traffic", Number(0.0, 1e12), "Per wide-area MB. Default 1."),
        key("staleness", Number(0.0, 1e12), "Per stale response. Without it, no policy is chosen that gives any."),
    ];
    pub const SECONDARY: Keys = &[
        key("disk", Size, "The disk space it grants the site. Default 1GiB."),
        key("loaded", Whole(1, 1_000_000_000), "How many replicas it keeps in memory. Default 10000."),
        key("url", Text, "Where an HTTP redirect to it goes. Default: LEAF.SITE."),
        key("standby", Flag, "It keeps all files, and leads the site while the primary is gone."),
        key("near", Text, "For `PEER/LEAF`: the leaf of yours whose place it has. Default: the one of the same name."),
    ];
    pub const PEER: Keys = &[
        required("ca", Text, "The certificate of the peer's CA."),
        key("mesh", Texts, "The mesh addresses of the peer's hosts that have primaries."),
        key("grant", NamedTexts, "The disk space that it may use at each of your leaves."),
        key("sites", Texts, "The names under which you serve for it."),
    ];

    pub const ACME: Keys = &[
        required("agree", Flag, "You agree to the CA's terms of service."),
        key("contact", Text, "An e-mail address for the CA."),
        key("directory", Text, "The URL of the CA's directory. Default: that of Let's Encrypt."),
        key("ca", Text, "A PEM file with the roots that `directory` is checked against. Default: the system's."),
    ];

    pub const DNS: Keys = &[
        key("zone", Text, "The zone of services and sites. Default worldtree.internal."),
        key("ttl", Duration, "The time to live of answers. Default 5s."),
        key("geoip", Text, "A MaxMind city database, for placing clients."),
        key("nameservers", Texts, "The names in NS and SOA records. Default: names under the zone."),
        key("contact", Text, "The e-mail address in the SOA record."),
        key("allow", Texts, "The senders that may ask about services. Default: loopback, private, link-local and shared ranges."),
        key("public", Texts, "The handles that anyone may ask about. `*` stands for any text."),
    ];

    pub const SECURITY: Keys = &[
        key("mesh", Text, "The folder written by `worldtree certs`, or `none`."),
        key("tokens", Text, "The file written by `worldtree token`, or `none`."),
        key("trusted_proxies", Texts, "Only these networks are believed on Forwarded and X-Forwarded-For."),
        key("allowed_hosts", Texts, "Further names that an API without tokens answers to."),
    ];
}

pub(crate) use tables::*;
