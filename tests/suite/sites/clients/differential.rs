//! Sends the same exchanges through nginx and through a secondary, and compares what each end receives.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Nginx;
use crate::sites::Site;
use crate::sites::wire::{Message, Notes, Wire, in_front_of, listen};

/// What may differ: in which case (or in any), what, and the words by which docs/from-nginx.md says so.
const DELIBERATE: &str = r#"
    any | request via | `Via`
    any | request x-request-id | `X-Request-Id`
    any | response x-request-id | `X-Request-Id`
    any | response via | `Via`
    any | response age | `Age`
    any | response cache-status | `Cache-Status`
    any | response worldtree-served-by | `Worldtree-Served-By`
    any | response server | `Server`
    /<a> | status | `<`, `>` or
    /a?b="c" | status | `"` in a query
    /a#b | request line | A fragment
    /a%00b | status | `%00`
    /a%zz | status | `%zz`
    /a/%2e%2e/b | status | `.` or `..` segment
    /a/../b | status | `.` or `..` segment
    /a/./b | status | `.` or `..` segment
    TRACE | status | `TRACE`
    a 304 | request if-none-match | `If-None-Match`
    a request's if-none-match | request if-none-match | `If-None-Match`
    a request's if-modified-since | request if-modified-since | `If-Modified-Since`
    a range that is ignored | status | ignores `Range`
    a length and chunks | status | `Content-Length` and chunks
    a request's connection | request x-hop | that `Connection` names
    a response's connection | response x-hop | that `Connection` names
    a request's forwarded | request forwarded | `Forwarded`
    a request's forwarded | request x-forwarded-port | `X-Forwarded-Port`
    a request's forwarded | request x-real-ip | `X-Real-IP`
    a request's proxy-authorization | request proxy-authorization | `Proxy-Authorization`
    a request's proxy-authorization | request proxy-connection | `Proxy-Connection`
    a request's te | request te | `TE: trailers`
    a response's trailer | request te | `TE: trailers`
    a request's trailer | request trailers | Trailers
    a response's trailer | response trailers | Trailers
    a request's x_underscore | request x_underscore | an underscore
    a response's x-accel-expires | response x-accel-expires | `X-Accel-
    a response's x-folded | status | folded
    a response's x-long | status | A response's head of
"#;

/// As nginx is usually set up in front of an application.
const PROXY: &str = "client_max_body_size 0; location / {
    proxy_http_version 1.1; proxy_buffering off; proxy_request_buffering off;
    proxy_set_header Host $http_host; proxy_set_header X-Forwarded-Host $http_host;
    proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Proto $scheme;";

const OK: &str = "200 OK\ncontent-type: text/plain\ncontent-length: 2\n\nok";

/// In both texts a blank line ends the head, whose lines end in a bare `\n`. `Host` is added to the request.
struct Case {
    name: String,
    request: Vec<u8>,
    response: Vec<u8>,
}

fn on_the_wire(text: &str, more_fields: &str) -> Vec<u8> {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let head = format!("{head}{more_fields}\n\n").replace('\n', "\r\n");
    // `¤` stands for a byte that is not UTF-8.
    let parts = Vec::from_iter(head.split('¤').map(str::as_bytes));
    [parts.join(&0xe9), body.into()].concat()
}

fn cases() -> Vec<Case> {
    let large = "0123456789".repeat(150_000);
    let sized =
        |head: &str, body: &str| format!("{head}\ncontent-length: {}\n\n{body}", body.len());
    let mut all: Vec<(String, String, String)> = Vec::new();
    let mut add = |name: &str, request: &str, response: &str| {
        all.push((name.into(), request.into(), response.into()));
    };
    let targets = "/ /a/b.html /a/ /a?b=c&d=e /a? /a?b=1&a=2&b=1 /a?b=c+d%20e /a%20b /a%2Fb /a%2fb /%41 /%7Euser \
        /a//b //a /a/./b /a/../b /a/%2e%2e/b /a;b=c /a:b@c /~!$&'()*+,= /a[0]|^ /a?b[]={c}|^` /a?b=/../?c /a\\b \
        /m%C3%BCnchen /münchen?ö /%E9 /.well-known/a /.env /a?100% /a%zz /a%00b /../a /a#b /a?b=\"c\" /<a> \
        http://www.test/absolute";
    for target in targets
        .split(' ')
        .chain([&*format!("/{}", "a".repeat(8000))])
    {
        for method in ["GET", "DELETE"] {
            add(
                &target[..target.len().min(30)],
                &format!("{method} {target} HTTP/1.1"),
                OK,
            );
        }
    }
    for method in "POST PUT PATCH DELETE OPTIONS PROPFIND REPORT QUERY PURGE GET".split(' ') {
        let start = format!("{method} /method HTTP/1.1");
        add(&format!("{method} without a body"), &start, OK);
        add(
            &format!("{method} with an empty body"),
            &sized(&start, ""),
            OK,
        );
        add(
            &format!("{method} with a body"),
            &sized(&start, "a=1&b=2"),
            OK,
        );
    }
    add("TRACE", "TRACE /method HTTP/1.1", OK);
    add("OPTIONS *", "OPTIONS * HTTP/1.1", OK);
    add("HTTP/1.0", "GET /old HTTP/1.0", OK);
    add("a large upload", &sized("PUT /large HTTP/1.1", &large), OK);
    let chunked = "transfer-encoding: chunked";
    let chunks = "3;a=b\r\none\r\nA\r\n0123456789\r\n0\r\n";
    add(
        "a chunked upload",
        &format!("POST / HTTP/1.1\n{chunked}\n\n{chunks}\r\n"),
        OK,
    );
    let trailed = format!("{chunked}\ntrailer: x-sum\n\n{chunks}x-sum: 1\r\n\r\n");
    add(
        "a request's trailer",
        &format!("POST / HTTP/1.1\n{trailed}"),
        OK,
    );
    add(
        "two lengths",
        &sized("POST / HTTP/1.1\ncontent-length: 2", "a"),
        OK,
    );
    add(
        "a length and chunks",
        &format!("POST / HTTP/1.1\ncontent-length: 3\n{chunked}\n\n{chunks}\r\n"),
        OK,
    );
    let date = "Sun, 06 Nov 1994 08:49:37 GMT";
    for fields in [
        "accept: text/html,application/xml;q=0.9,*/*;q=0.8\naccept-language: de-CH, en;q=0.5\nuser-agent: Mozilla/5.0 (X11)",
        "accept-encoding: gzip, deflate, br, zstd",
        "cookie: a=1; b=\"2\"",
        "cookie: a=1\ncookie: b=2",
        "authorization: Basic YTpi",
        "authorization: NTLM TlRMTVNTUAAB",
        "origin: https://other.test\nreferer: https://other.test/a?b\nsec-fetch-mode: cors",
        "cache-control: no-cache\npragma: no-cache",
        "if-none-match: \"a\", W/\"b\"",
        &format!("if-modified-since: {date}"),
        "x-twice: 1\nx-other: 2\nx-twice: 3",
        "x-empty:",
        "x-spaces:   a   b  ",
        "x-utf8: grüezi\nx-latin1: caf¤",
        "x_underscore: 1",
        &format!("x-long: {}", "a".repeat(7000)),
        "x-forwarded-for: 192.0.2.1\nx-forwarded-host: other.test\nx-forwarded-proto: https",
        "forwarded: for=192.0.2.1\nx-real-ip: 192.0.2.1\nx-forwarded-port: 1",
        "via: 1.1 other",
        "connection: keep-alive\nkeep-alive: timeout=5",
        "connection: x-hop\nx-hop: 1",
        "proxy-authorization: Basic YTpi\nproxy-connection: keep-alive",
        "te: trailers\nconnection: TE",
        "upgrade: h2c\nconnection: upgrade",
        "host: second.test",
        "x-folded: a\n b",
    ] {
        let name = fields.split([':', '\n']).next().unwrap();
        for method in ["GET", "POST"] {
            add(
                &format!("a request's {name}"),
                &format!("{method} /{name} HTTP/1.1\n{fields}"),
                OK,
            );
        }
    }
    let whole = "200 OK\netag: \"a\"\ncontent-length: 10\n\n0123456789";
    let part =
        "206 Partial Content\netag: \"a\"\ncontent-range: bytes 2-4/10\ncontent-length: 3\n\n234";
    for (name, request, response) in [
        (
            "a range",
            "GET /1 HTTP/1.1\nrange: bytes=2-4\ncookie: a=1",
            part,
        ),
        (
            "a range that is ignored",
            "GET /2 HTTP/1.1\nrange: bytes=2-4\ncookie: a=1",
            whole,
        ),
        (
            "a 304",
            "GET /3 HTTP/1.1\nif-none-match: \"a\"\ncookie: a=1",
            "304 Not Modified\netag: \"a\"",
        ),
        (
            "a 412",
            "PUT /4 HTTP/1.1\nif-match: \"b\"",
            "412 Precondition Failed\ncontent-length: 0",
        ),
        ("HEAD", "HEAD /5 HTTP/1.1", "200 OK\ncontent-length: 1234"),
        ("HEAD without a length", "HEAD /6 HTTP/1.1", "200 OK"),
        (
            "a response's trailer",
            "GET /7 HTTP/1.1\nte: trailers",
            &format!("200 OK\n{trailed}"),
        ),
    ] {
        add(name, request, response);
    }
    let mut responses = Vec::new();
    for status in "200 201 202 203 300 301 302 303 307 308 400 401 403 404 405 409 410 418 422 429 451 499 500 502 503 504 599".split(' ') {
        responses.push((status.into(), sized(&format!("{status} Some Reason"), "why")));
    }
    for fields in [
        "content-type: text/html; charset=ISO-8859-1\ncontent-language: de\ncontent-disposition: attachment; filename=\"ü.txt\"",
        "set-cookie: a=1; Path=/; HttpOnly\nset-cookie: b=2; Expires=Sun, 06 Nov 2094 08:49:37 GMT",
        "cache-control: private, max-age=5\nvary: cookie, accept-encoding",
        &format!("expires: {date}\nlast-modified: {date}\netag: W/\"a\""),
        "age: 7",
        "content-encoding: gzip",
        "location: /relative?a=b",
        "location: https://other.test/a",
        "www-authenticate: Basic realm=\"a\"\nwww-authenticate: Bearer",
        "access-control-allow-origin: *\ncontent-security-policy: default-src 'self'\nstrict-transport-security: max-age=1",
        "link: </a>; rel=preload\nlink: </b>; rel=next\nretry-after: 5\nrefresh: 5",
        "x-empty:\nx_underscore: 1\nx-latin1: caf¤",
        "server: origin/1.0",
        "x-accel-expires: 0",
        "keep-alive: timeout=5",
        "connection: x-hop\nx-hop: 1",
        "x-folded: a\n b",
        &format!("x-long: {}", "a".repeat(20_000)),
    ] {
        let name = format!("a response's {}", fields.split(':').next().unwrap());
        responses.push((name, sized(&format!("200 OK\n{fields}"), "ok")));
    }
    for (name, response) in [
        ("204", "204 No Content"),
        ("an empty body", "200 OK\ncontent-length: 0"),
        ("a large body", &sized("200 OK", &large)),
        (
            "a chunked body",
            &format!("200 OK\n{chunked}\n\n{chunks}\r\n"),
        ),
        ("a body that ends by closing", "200 OK\n\nall of it"),
        (
            "a body that is too short",
            "200 OK\ncontent-length: 10\n\nshort",
        ),
        (
            "chunks that break off",
            &format!("200 OK\n{chunked}\n\n3\r\none\r\n"),
        ),
    ] {
        responses.push((name.into(), response.into()));
    }
    for (number, (name, response)) in responses.iter().enumerate() {
        for method in ["GET", "POST"] {
            add(
                name,
                &format!("{method} /responses/{number} HTTP/1.1"),
                response,
            );
        }
    }
    let number = |(number, (name, request, response)): (usize, (String, String, String))| Case {
        name,
        request: on_the_wire(&request, &format!("\nhost: www.test\nx-case: {number}")),
        response: on_the_wire(&format!("HTTP/1.1 {response}"), "\nconnection: close"),
    };
    all.into_iter().enumerate().map(number).collect()
}

/// All that an end received, by aspect. How a body is framed belongs to one hop.
type Received = BTreeMap<String, String>;

fn describe(end: &str, message: &Message, into: &mut Received) {
    for (name, value) in &message.fields {
        let value = match name.as_str() {
            "connection" | "transfer-encoding" => continue,
            "content-length" if end == "request" => continue,
            "date" => "",
            _ => value,
        };
        *into.entry(format!("{end} {name}")).or_default() += &format!("{value};");
    }
    let body = match message.is_cut_short {
        true => "cut short".into(),
        false => format!(
            "{} bytes, {}",
            message.body.len(),
            blake3::hash(&message.body)
        ),
    };
    into.insert(format!("{end} body"), body);
    into.insert(format!("{end} trailers"), format!("{:?}", message.trailers));
}

async fn observe(proxy: &str, case: &Case, arrived: &Notes<Message>) -> Received {
    let mut wire = Wire::to(proxy).await;
    wire.write(&case.request).await;
    let response = match wire.head().await {
        Some(head) if case.request.starts_with(b"HEAD") => head,
        Some(head) => wire.finish(head).await,
        None => Message {
            is_cut_short: true,
            ..Message::default()
        },
    };
    let requests = std::mem::take(&mut *arrived.lock());
    // A response that breaks off may do so before its head has left, and a proxy's own pages are its own.
    if response.is_cut_short {
        return [("status".into(), "cut short".into())].into();
    }
    let mut received = Received::from([("status".into(), response.subject().into())]);
    if requests.is_empty() || response.subject() == "502" && response.body != b"why" {
        return received;
    }
    assert_eq!(requests.len(), 1, "{}", case.name);
    received.insert("request line".into(), requests[0].start.clone());
    describe("request", &requests[0], &mut received);
    describe("response", &response, &mut received);
    received
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn each_end_receives_what_it_does_through_nginx_but_for_what_the_manual_lists() {
    let (cases, arrived) = (Arc::new(cases()), Notes::default());
    let (scripts, notes) = (cases.clone(), arrived.clone());
    let origin = listen(move |mut wire| {
        let (scripts, notes) = (scripts.clone(), notes.clone());
        async move {
            let request = wire.message().await?;
            let number: usize = request.field("x-case")?.parse().ok()?;
            notes.lock().push(request);
            Some(wire.write(&scripts[number].response).await)
        }
    });
    let origin = origin.await;
    let nginx = Nginx::start(&format!("{PROXY} proxy_pass http://{origin}; }}")).await;
    let site = Site::start(&in_front_of(&origin)).await;

    let rows = DELIBERATE.trim().lines();
    let deliberate = Vec::from_iter(rows.map(|row| Vec::from_iter(row.trim().split(" | "))));
    let (mut unlisted, mut met) = (BTreeSet::new(), BTreeSet::new());
    for case in cases.iter() {
        let theirs = observe(&nginx.address, case, &arrived).await;
        let ours = observe(site.cluster.address("b.web"), case, &arrived).await;
        let mut aspects = BTreeSet::from_iter(theirs.keys().chain(ours.keys()));
        // If one of them refuses, there is nothing else to compare.
        aspects.retain(|aspect| *aspect == "status" || theirs["status"] == ours["status"]);
        for aspect in aspects
            .into_iter()
            .filter(|it| theirs.get(*it) != ours.get(*it))
        {
            let fits = |row: &&Vec<&str>| ["any", &case.name].contains(&row[0]) && row[1] == aspect;
            let (theirs, ours) = (theirs.get(aspect), ours.get(aspect));
            match deliberate.iter().find(fits) {
                Some(difference) => met.insert(difference),
                None => unlisted.insert(format!(
                    "{}, {aspect}: nginx {theirs:.80?}, here {ours:.80?}",
                    case.name
                )),
            };
        }
    }
    println!("compared {} exchanges", cases.len());
    assert!(
        unlisted.is_empty(),
        "{}",
        Vec::from_iter(unlisted).join("\n")
    );
    let manual = include_str!("../../../../docs/from-nginx.md");
    for difference in &deliberate {
        assert!(met.contains(difference), "{difference:?} no longer differs");
        assert!(
            manual.contains(difference[2]),
            "the manual lacks {difference:?}"
        );
    }
}
