//! The 302, and how a site's `redirect` shares the work between it and DNS.

use reqwest::Method;

use super::*;

const PARIS: &str = "192.0.2.7";
const TOKYO: &str = "198.51.100.7";
/// Its leaf has no server, and lies as far from Paris as from London.
const BETWEEN: &str = "203.0.113.7";

const TWO_HOSTS: &str = "
version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh, web: $a.web, dns: $a.dns, public: [10.0.0.1]}
  b: {api: $b.api, mesh: $b.mesh, web: $b.web, public: [10.0.0.2]}
tree:
  world:
    children:
      london: {at: [50, -1], hosts: [a]}
      between: {at: [50, 0], hosts: [a], networks: [203.0.113.0/24]}
      paris: {at: [50, 1], hosts: [b], networks: [192.0.2.0/24]}
      tokyo: {at: [35.68, 139.69], hosts: [b], networks: [198.51.100.0/24]}
sites:
  http.test:
    primary: london
    root: ./site
    redirect: http
    aliases: [mirror.test]
    secondaries: {paris: {}, tokyo: {url: 'http://mirror.test:8080'}}
  both.test: {primary: london, root: ./site, redirect: both, secondaries: {paris: {}, tokyo: {url: 'https://far.test'}}}
  dns.test: {primary: london, root: ./site, secondaries: {paris: {}}}
  none.test: {primary: london, root: ./site, redirect: none, secondaries: {paris: {}}}
security: {trusted_proxies: [127.0.0.1/32]}
";

struct Visitor<'a> {
    cluster: &'a Cluster,
    http: reqwest::Client,
}

impl Visitor<'_> {
    fn request(
        &self,
        method: Method,
        host: &str,
        name: &str,
        client: &str,
    ) -> reqwest::RequestBuilder {
        let url = format!(
            "http://{}/page.txt?a=%2F&b=c+d",
            self.cluster.address(&format!("{host}.web"))
        );
        self.http
            .request(method, url)
            .header("host", name)
            .header("x-forwarded-for", client)
    }

    async fn get(&self, host: &str, name: &str, client: &str) -> String {
        outcome(self.request(Method::GET, host, name, client)).await
    }

    async fn until(&self, host: &str, name: &str, client: &str, wanted: &str) {
        eventually(&format!("{name} on {host} gives {wanted}"), async || {
            (self.get(host, name, client).await == wanted).then_some(())
        })
        .await;
    }
}

/// The leaf that served, or the start of the URL that the client was sent to, or else the status.
async fn outcome(request: reqwest::RequestBuilder) -> String {
    let response = request.send().await.unwrap();
    let field = |name| response.headers()[name].to_str().unwrap();
    match response.status().as_u16() {
        200 => field("worldtree-served-by").replace("world/", ""),
        302 => {
            assert_eq!(field("cache-control"), "no-store");
            field("location")
                .strip_suffix("/page.txt?a=%2F&b=c+d")
                .expect("path and query are kept")
                .to_owned()
        }
        status => status.to_string(),
    }
}

#[tokio::test]
async fn a_client_is_redirected_once_to_its_nearest_live_server() {
    let mut cluster = start(TWO_HOSTS, &["a", "b"]).await;
    let visitor = Visitor {
        cluster: &cluster,
        http: browser("127.0.0.1"),
    };
    let url = |name: &str, host: &str| {
        format!(
            "http://{}",
            cluster.address(host).replace("127.0.0.1", name)
        )
    };
    let paris = url("paris.http.test", "b.web");
    visitor.until("a", "HTTP.test:80", PARIS, &paris).await;
    visitor
        .until("a", "mirror.test", TOKYO, "http://mirror.test:8080")
        .await;
    visitor
        .until("a", "both.test", TOKYO, "https://far.test")
        .await;
    visitor.until("b", "http.test", "10.9.9.9", "paris").await;
    // Wherever a redirect leads, the next request is served, even for a client that is nearer elsewhere.
    for (host, name, client, leaf) in [
        ("b", "paris.http.test", TOKYO, "paris"),
        ("a", "london.http.test", PARIS, "london"),
        ("a", "mirror.test:8080", TOKYO, "london"),
        ("a", "dns.test", PARIS, "london"),
        ("a", "none.test", PARIS, "london"),
    ] {
        assert_eq!(visitor.get(host, name, client).await, leaf, "{name}");
    }
    assert_eq!(
        outcome(visitor.request(Method::POST, "a", "http.test", PARIS)).await,
        "405"
    );
    // The name in a `url` leads to its server. That is given no document, so no audit goes to the made-up URL.
    let mirrored = visitor.request(Method::POST, "b", "far.test", PARIS);
    assert_eq!(outcome(mirrored).await, "405");
    let secure = visitor
        .request(Method::GET, "a", "http.test", PARIS)
        .header("x-forwarded-proto", "https");
    assert_eq!(outcome(secure).await, "london");

    // Equally near servers share the load.
    visitor.until("a", "http.test", BETWEEN, &paris).await;
    visitor.until("a", "http.test", BETWEEN, "london").await;
    let server = Server::of(&cluster, "a");
    server
        .until("dns.test", "203.0.113.0/24", &["10.0.0.1", "10.0.0.2"])
        .await;
    for (site, address) in [
        ("dns.test", "10.0.0.2"),
        ("both.test", "10.0.0.2"),
        ("http.test", "10.0.0.1"),
        ("none.test", "10.0.0.1"),
    ] {
        server.until(site, "192.0.2.0/24", &[address]).await;
    }

    cluster.kill("b");
    Visitor {
        cluster: &cluster,
        http: browser("127.0.0.1"),
    }
    .until("a", "http.test", PARIS, "london")
    .await;
}
