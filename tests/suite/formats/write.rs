//! Stores one of everything with the present version, and packs it.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::{CA, Caller, FOLDER_SITE, HOSTS, SITE, document, tar, topology, with_folder_site};
use crate::agent::Agent;
use crate::process::{Cluster, Finished, command, eventually, free_address};
use crate::sites::origin::{Exchange, Origin};

pub async fn everything(archive: &Path) {
    // The reader listens there again, so it is an address on loopback that no other test uses.
    let [.., high, low] = std::process::id().to_be_bytes();
    let address = free_address().replace("127.0.0.1", &format!("127.77.{high}.{}", low | 1));
    let origin = Origin::at(address, async |exchange: Exchange| {
        let path = exchange.head.split(' ').nth(1).unwrap().to_owned();
        let head = format!(
            "200 OK\ncache-control: public, max-age=2147483648\netag: \"v\"\nvary: accept-language\ncache-tag: {}",
            &path[1..]
        );
        exchange.answer(&head, format!("body of {path}")).await;
    })
    .await;
    let mut cluster = Cluster::new(&with_folder_site(&topology(&origin.address)));
    tokens(&cluster);
    start(&mut cluster).await;
    let (root, ann) = (Caller::new(&cluster, "root"), Caller::new(&cluster, "ann"));
    addresses(&root, &ann).await;
    machines(&cluster, &root).await;
    tuples(&ann).await;
    let put = format!("PUT /api/v1/sites/{FOLDER_SITE}/files/page");
    root.expect(204, &put, "a file").await;
    certificate(&cluster, &root).await;
    for path in ["/kept", "/by-path", "/by-prefix/a", "/by-tag"] {
        eventually("the secondary has the document", async || {
            document(&cluster, "paris", path, "public").await;
            (document(&cluster, "paris", path, "only-if-cached").await.0 == 200).then_some(())
        })
        .await;
    }
    let log = format!("GET /api/v1/sites/{SITE}/log");
    root.expect(200, &log, "").await;

    // Copies that are not in memory stay on disk when they are purged, so only the stored purges hide them.
    stop(&mut cluster).await;
    start(&mut cluster).await;
    for purge in [
        ["--", "/by-path"],
        ["--prefix", "/by-prefix/"],
        ["--tag", "by-tag"],
    ] {
        root.run(&["purge", SITE, purge[0], purge[1]]).await;
    }
    root.snapshot("save", &cluster).await;
    let revision = root.get("/api/v1/status").await["revision"].clone();
    let notes = json!({"origin": origin.address, "revision": revision});
    fs::write(cluster.folder().join("notes.json"), notes.to_string()).unwrap();
    stop(&mut cluster).await;
    let members =
        ".worldtree agent files.crt notes.json secrets snapshot tokens.yaml topology.yaml";
    tar(
        &cluster,
        "-czf",
        archive,
        &Vec::from_iter(members.split(' ')),
    );
}

/// It comes in by a snapshot that is written here as the manual describes the format, so no CA is needed.
async fn certificate(cluster: &Cluster, root: &Caller) {
    #[derive(serde::Serialize)]
    #[serde(rename_all = "lowercase")]
    enum Part {
        Attachment(&'static str),
        Bytes(bytes::Bytes),
        End,
    }
    let names = ["", "london.", "paris."].map(|leaf| format!("{leaf}{FOLDER_SITE}"));
    let made = rcgen::generate_simple_self_signed(names.clone()).unwrap();
    fs::write(cluster.folder().join("files.crt"), made.cert.pem()).unwrap();
    let issued = json!({"site": FOLDER_SITE, "directory": CA, "obtained": 1, "asked": names,
        "chain": made.cert.pem(), "key": made.signing_key.serialize_pem()});
    let account = json!({"created": 1, "key": rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem()});
    let export = json!({"format": 1, "account": account, "certificates": [issued]});
    let mut file = b"worldtree snapshot\n\0\0\0\x03".to_vec();
    let mut hasher = blake3::Hasher::new();
    hasher.update(&file);
    for part in [
        Part::Attachment("certificates"),
        Part::Bytes(export.to_string().into()),
        Part::End,
    ] {
        let body = rmp_serde::to_vec_named(&part).unwrap();
        let framed = [&(body.len() as u32).to_be_bytes(), &body[..]].concat();
        file.extend([&framed, &hasher.update(&framed).finalize().as_bytes()[..]].concat());
    }
    fs::write(cluster.folder().join("snapshot"), file).unwrap();
    root.snapshot("restore", cluster).await;
}

async fn start(cluster: &mut Cluster) {
    for host in HOSTS {
        cluster.spawn(host, &[]);
    }
    for host in HOSTS {
        cluster.ready(host).await;
    }
}

async fn stop(cluster: &mut Cluster) {
    for host in HOSTS {
        cluster.process(host).signal("TERM");
    }
    for host in HOSTS {
        cluster.process(host).finished().await.success();
    }
}

fn tokens(cluster: &Cluster) {
    let secrets = cluster.folder().join("secrets");
    fs::create_dir(&secrets).unwrap();
    for (identity, options) in [
        ("root", "--right admin"),
        ("ann", "--right write --expires 36500d"),
        ("bob", "--right write --domain london"),
        ("printers", "--handle-prefix print --site www.test"),
    ] {
        let mut create = command(&["token", "create", identity]);
        create
            .args(options.split(' '))
            .current_dir(cluster.folder());
        fs::write(secrets.join(identity), Finished::of(&mut create).success()).unwrap();
    }
}

async fn addresses(root: &Caller, ann: &Caller) {
    for (handle, domain, ttl) in [
        ("printer", "london", None),
        ("printer", "paris", None),
        ("leased", "paris", Some("3650d")),
        ("moving", "london", None),
        ("deleted", "london", None),
    ] {
        let address = format!("{handle} à {domain}");
        let body = json!({"domain": domain, "address": address, "properties": "0101", "ttl": ttl});
        let line = format!("PUT /api/v1/objects/{handle}/addresses");
        ann.expect(200, &line, body).await;
    }
    let moving = json!({"domain": "london", "address": "moving à london"});
    ann.expect(200, "POST /api/v1/objects/moving/will-move", moving)
        .await;
    let delete = "DELETE /api/v1/objects/deleted/addresses?domain=london&address=deleted à london";
    ann.expect(204, delete, "").await;
    let service = json!({"Name": "web", "Port": 8080, "Tags": ["v1"], "Meta": {"os": "linux"},
        "Check": {"TTL": "24h", "Status": "passing"}});
    root.expect(200, "PUT /v1/agent/service/register?dc=london", service)
        .await;
}

async fn machines(cluster: &Cluster, root: &Caller) {
    let tagged = json!({"domain": "paris", "address": "x", "tags": ["blue"], "weight": 9, "meta": {"os": "linux"}});
    root.expect(200, "PUT /api/v1/objects/tagged/addresses", tagged)
        .await;
    let machine = json!({"Node": "rds", "Address": "192.0.2.7", "Datacenter": "london", "NodeMeta": {"rack": "b"}, "Service": {"Service": "db"}});
    root.expect(200, "PUT /v1/catalog/register", machine).await;
    root.expect(200, "PUT /api/v1/machines/rds/drain?reason=kernel", "")
        .await;
    let agent = Agent::alone(cluster.folder().join("agent")).await;
    let check = json!({"HTTP": "http://127.0.0.1:1/", "Interval": "1h", "Method": "POST", "FailuresBeforeCritical": 3});
    crate::consul::register(
        &agent.api,
        json!({"Name": "local", "Port": 80, "Check": check}),
    )
    .await;
}

async fn tuples(ann: &Caller) {
    for set in [
        r#"<tupleset>
          <tuple link="urn:xml" type="service" ctx="child" TS1="1000" TS3="infinity">
            <content><s:service xmlns:s="urn:s" city="Zürich"/></content>
            <metadata><owner name="cms"/></metadata>
          </tuple>
          <tuple link="urn:json" type="load" TS1="1000" TS3="infinity"><content type="application/json">[0.20]</content></tuple>
          <tuple link="urn:png" type="icon" TS1="1000" TS3="infinity"><content type="image/png" encoding="base64">iVBORw==</content></tuple>
          <tuple link="urn:renewed" type="note" TS1="1000" TS3="+1h"><content>text</content></tuple>
          <tuple link="urn:deleted" TS3="infinity"/>
        </tupleset>"#,
        // A renewal is stored apart from its tuple.
        r#"<tuple link="urn:renewed" TS3="infinity"/>"#,
        r#"<tuple link="urn:deleted" TS3="0"/>"#,
    ] {
        for leaf in ["london", "paris"] {
            let line = format!("POST /api/v1/registry/publish?domain={leaf}");
            ann.expect(200, &line, set).await;
        }
    }
}
