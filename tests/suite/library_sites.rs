//! The test library's sites, and its hosts on real ports, used as a dependent crate would use them.

use std::time::Duration;

use serde_json::{Value, json};
use worldtree::testing::{self, Cluster, Error, ErrorKind, Page, Tree};

const SITE: &str = "www.example.org";

fn world(source: &str) -> String {
    format!(
        "version: 1
hosts: {{a: {{api: 127.0.0.1:7400, web: 127.0.0.1:8001}}, b: {{web: 127.0.0.2:8001}}, c}}
tree:
  world:
    hosts: [a]
    children: {{paris: {{hosts: [a]}}, no: {{hosts: [b]}}, rome: {{hosts: [a, b, c], copies: 3}}}}
sites:
  {SITE}: {{primary: paris, {source}, policy: invalidate, redirect: none, secondaries: {{no: {{}}}}}}
dns: {{zone: wt.test}}"
    )
}

#[test]
fn a_secondary_follows_the_folder_and_outlives_its_primary() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn_hosts(&world("root: site"), 1).await?;
        let (a, b) = (tree.client(), tree.client_of("b")?);
        assert_eq!(b.get(SITE, "/a.txt").await?.status, 404);
        for text in ["one", "two"] {
            assert_eq!(a.put(SITE, "/a.txt", text).await?, [""; 0]);
            assert_eq!(b.get(SITE, "/a.txt").await?.text(), text);
        }
        let part = b.get(SITE, "/a.txt").header("Range", "bytes=1-").await?;
        assert_eq!((part.status, part.text()), (206, "wo".to_owned()));
        assert_eq!(part.header("Cache-Status"), Some("worldtree; hit"));

        tree.crash("a")?;
        tree.advance(Duration::from_secs(30)).await;
        assert_eq!(b.get(SITE, "/a.txt").await?.text(), "two");
        let refused = b.put(SITE, "/a.txt", "three").await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::Unavailable);

        tree.start("a").await?;
        tree.advance(Duration::from_secs(10)).await;
        assert_eq!(a.get(SITE, "/a.txt").await?.text(), "two");
        b.remove(SITE, "/a.txt").await?;
        assert_eq!(b.get(SITE, "/a.txt").await?.status, 404);
        let elsewhere = b.get(SITE, "/").at("paris").await.unwrap_err();
        assert_eq!(
            elsewhere.to_string(),
            format!("the host b has no server of {SITE} in paris")
        );

        a.put(SITE, "/b.txt", "lost").await?;
        tree.wipe("a")?;
        tree.start("a").await?;
        tree.advance(Duration::from_secs(10)).await;
        assert_eq!(a.get(SITE, "/b.txt").await?.status, 404);
        Ok(())
    })
}

#[test]
fn a_function_stands_for_the_origin() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn(&world("origin: 'http://app.test'")).await?;
        let client = tree.client();
        assert_eq!(client.get(SITE, "/down").await?.status, 502);
        let mut asked = 0;
        tree.origin(move |request| {
            asked += 1;
            let page = Page::new(200, format!("{} {asked}", request.target));
            Some(page.with_header("Cache-Control", "max-age=3600"))
        })
        .await?;
        tree.advance(Duration::from_secs(10)).await;
        let news = async || Ok::<_, Error>(client.get(SITE, "/news?a").at("no").await?.text());
        assert_eq!([news().await?, news().await?], ["/news?a 1"; 2]);
        client.purge(SITE, "/news?a").await?;
        assert_eq!(news().await?, "/news?a 2");
        tree.advance(Duration::from_secs(3601)).await;
        assert_eq!(news().await?, "/news?a 3");
        Ok(())
    })
}

#[tokio::test]
async fn real_clients_reach_hosts_on_free_ports() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("index.html"), "hello")?;
    let world = world(&format!("root: '{}'", folder.path().display()));
    let (mut cluster, other) = tokio::try_join!(Cluster::start(&world), Cluster::start(&world))?;
    let (a, b) = (cluster.addresses("a")?, cluster.addresses("b")?);
    let http = crate::sites::client().build()?;

    let page = http.get(format!("http://{}/", b.web)).header("host", SITE);
    assert_eq!(page.send().await?.text().await?, "hello");

    let service = json!({"Name": "db", "Address": "192.0.2.7", "Port": 5432});
    let register = format!("http://{}/v1/agent/service/register", a.api);
    http.put(register)
        .json(&service)
        .send()
        .await?
        .error_for_status()?;
    let ports = async |api| {
        let listed = http
            .get(format!("http://{api}/v1/catalog/service/db?dc=paris"))
            .send();
        let listed: Vec<Value> = listed.await.unwrap().json().await.unwrap();
        Vec::from_iter(listed.iter().map(|one| one["ServicePort"].clone()))
    };
    assert_eq!(ports(b.api).await, [5432]);
    assert_eq!(ports(other.addresses("a")?.api).await, [0; 0]);

    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await?;
    let question = b"\0\x01\0\0\0\x01\0\0\0\0\0\0\x02db\x07service\x02wt\x04test\0\0\x01\0\x01";
    socket.send_to(question, b.dns).await?;
    let mut answer = [0; 512];
    let length = tokio::time::timeout(Duration::from_secs(20), socket.recv(&mut answer)).await??;
    assert!(
        answer[..length]
            .windows(4)
            .any(|bytes| bytes == [192, 0, 2, 7])
    );

    cluster.stop("a")?;
    assert!(std::net::TcpStream::connect(a.api).is_err());
    cluster.restart("a").await?;
    assert_eq!(ports(a.api).await, [5432]);
    assert_eq!(
        cluster.addresses("d").unwrap_err().kind(),
        ErrorKind::Invalid
    );
    drop(cluster);
    assert!(std::net::TcpStream::connect(b.web).is_err());
    Ok(())
}
