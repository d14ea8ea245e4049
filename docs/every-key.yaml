# Every key of the format. The addresses are made up: this file is for `check`, not for `run`.
version: 1

hosts:
  one:
    api: 127.0.0.1:7400
    web: 127.0.0.1:7480
    dns: 127.0.0.1:7453
    mesh: 127.0.0.1:7447
    public: [192.0.2.10]
  two: {api: 127.0.0.1:7401, mesh: 127.0.0.1:7448, web: 127.0.0.1:7481}
  three:
    api:
      listen: ["0.0.0.0:7400", "[::]:7400"]
      advertise: three.example.org:7400
      tls: {cert: ./three.crt, key: ./three.key}
    web: {listen: ["0.0.0.0:80"], https: ["0.0.0.0:443"]}
    mesh: {listen: ["0.0.0.0:7447"], advertise: three.example.org:7447}
  guest: {mesh: guest.example.net:7447, web: 0.0.0.0:80, public: [203.0.113.5], partner: true}

tree:
  earth:
    hosts: [one, two]
    partitions: 4
    mobility: {threshold: 5m, alpha: 0.25, settle_after: 2h}
    children:
      lisbon: {at: [38.72, -9.14], hosts: [two]}
      bergen: {hosts: [guest], mobility: {alpha: 1}}
      madrid:
        at: [40.42, -3.70]
        networks: [192.0.2.0/24, "2001:db8:1::/48"]
        hosts: [one, two, three]
        copies: 3
        place: {registry: [three, two, one], directory: [one, two, three], documents: [three]}

drop: [porto]
drop_hosts: [four]

location:
  cache: {entries: 5000, max_age: 1h}
  round_trips: ./pings.csv

registry:
  mode: pull
  pull: on_query
  refresh_budget: 2MB
  access:
    - {identities: [guest], types: [service], contexts: [child], links: ["http://10."], read: links, push: refuse}

outbound:
  allow: ["127.0.0.1:9000", "10.1.0.0/16", "*.example.org"]

sites:
  www.example.org:
    primary: lisbon
    aliases: [example.org]
    tls: {cert: ./www.crt, key: ./www.key}
    root: ./public
    policy: invalidate
    fallback: /index.html
    not_found: /missing.html
    headers: {Strict-Transport-Security: max-age=31536000, Server: null}
    rules:
      - {path: "/scores/*", policy: {ttl: 2s}}
      - {host: example.org, moved_to: "https://www.example.org"}
      - {path: "/api/*", origin: {service: api}, timeout: 5m, rate: 50/s}
      - {path: "/blog/*", origin: ["http://10.0.0.5:8000", "unix:/run/blog.sock"], strip: /blog}
    cost: {latency: 2, traffic: 0.5, staleness: 10}
    max_stale: 30m
    redirect: both
    records: ["@ MX 10 mail.example.net.", '_dmarc TXT "v=DMARC1; p=reject"']
    secondaries:
      madrid: {disk: 2GiB, loaded: 500, standby: true}
      bergen: {url: "https://mirror.example.net"}
      friend/porto: {url: "https://example.friend.example", near: lisbon}
  shop.example.org:
    primary: madrid
    tls: auto
    origin: "http://127.0.0.1:8000/"
    disk: 5GiB
    cache: standard
    rules: [{path: "/static/*", cache: {for: 10m}}, {path: "/basket", cache: off}]

peers:
  friend: {ca: ./friend-ca.crt, mesh: [friend.example:7447], grant: {lisbon: 5GiB}, sites: [www.friend.example]}

acme: {agree: true, contact: ops@example.org, directory: "https://ca.example.org/dir", ca: ./ca.pem}

dns:
  zone: tree.example.org
  ttl: 10s
  geoip: ./cities.mmdb
  allow: [10.0.0.0/8, 192.0.2.53]
  public: [mirror, "cdn-*"]
  nameservers: [ns1.example.org, ns2.example.org]
  contact: hostmaster@example.org

security:
  mesh: ./certs
  tokens: ./tokens.yaml
  trusted_proxies: [10.0.0.0/8]
  allowed_hosts: [discovery.example.org]
