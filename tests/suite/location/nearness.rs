//! Which of several replicas is the nearest: by leaves, by a file, and by what hosts measure.

use worldtree_mesh::memory::Conditions;

use super::*;
use crate::process::{Cluster, eventually};

#[test]
fn a_node_chooses_by_the_leaves_that_have_the_object() {
    let world = "
version: 1
hosts: {a: {api: 127.0.0.1:7400}, b: {api: 127.0.0.1:7401}}
tree:
  world:
    children:
      cairo: {at: [30.0, 31.2]}
      asia: {hosts: [b], children: {haifa: {at: [32.8, 35.0]}, amman: {at: [31.9, 35.9]}, delhi: {at: [28.6, 77.2]}}}
      europe: {children: {athens: {at: [38.0, 23.7]}, oslo: {at: [59.9, 10.8]}, cork: {at: [51.9, -8.5]}}}
      america: {children: {boston: {at: [42.4, -71.1]}}}
";
    in_each_layout_of(world, async |tree| {
        let client = tree.client();
        for (leaf, expected) in [
            ("boston", "boston"),
            ("delhi", "delhi"),
            ("oslo", "oslo"),
            ("cork", "oslo"),
            ("athens", "athens"),
            ("amman", "amman"),
        ] {
            client.insert("web", leaf, leaf).await.unwrap();
            tree.advance(Duration::from_millis(20)).await;
            let [first, again] = [(); 2].map(|()| client.lookup("web").from("cairo"));
            let (first, again) = (first.await.unwrap(), again.await.unwrap());
            assert_eq!(
                (addresses(&first), path(&again)),
                (vec![expected], vec!["cairo", expected])
            );
            assert_eq!(path(&first).contains(&"america"), leaf == "boston");
        }
        let three = client.lookup("web").from("cairo").limit(3).await.unwrap();
        assert_eq!(addresses(&three), ["amman", "athens", "oslo"]);
    });
}

#[test]
fn without_coordinates_the_hosts_measure_and_jitter_changes_no_answer() {
    let world = "
version: 1
hosts: {a: {api: 127.0.0.1:7400}, b: {api: 127.0.0.1:7401}, c: {api: 127.0.0.1:7402}}
tree: {world: {hosts: [c], children: {home: {hosts: [a]}, old: {hosts: [b]}, new: {hosts: [c]}}}}
";
    testing::run(async {
        let tree = Tree::spawn_hosts(world, 1).await.unwrap();
        let client = tree.client_of("b").unwrap();
        let link = |other: &str, least: u64| {
            let conditions = Conditions {
                delay: Duration::from_millis(least)..=Duration::from_millis(least + 40),
                ..Conditions::default()
            };
            let network = tree.network().unwrap();
            network.set_link(&"a".into(), &other.into(), conditions.clone());
            network.set_link(&other.into(), &"a".into(), conditions);
        };
        for leaf in ["old", "new"] {
            client.insert("web", leaf, leaf).await.unwrap();
        }
        for (to_b, to_c, expected) in [(50, 20, "new"), (20, 50, "old")] {
            link("b", to_b);
            link("c", to_c);
            tree.advance(seconds(70)).await;
            for _ in 0..100 {
                assert_eq!(nearest(&client, "web", "home").await, expected);
                tree.advance(seconds(1)).await;
            }
        }
    });
}

#[tokio::test]
async fn the_file_decides_for_lookups_dns_and_queries_and_is_read_again_when_saved() {
    let mut cluster = Cluster::new("
version: 1
hosts: {a: {api: $a.api, dns: $a.dns}}
location: {round_trips: pings.csv}
tree: {world: {children: {cairo: {at: [30.0, 31.2]}, haifa: {at: [32.8, 35.0]}, milan: {at: [45.5, 9.2]}}}}
");
    let file = cluster.folder().join("pings.csv");
    std::fs::write(&file, "from,to,ms\ncairo,haifa,110\nmilan,cairo,45\n").unwrap();
    cluster.restart("a").await;
    let (api, dns) = (
        cluster.api("a"),
        crate::dns::Server(cluster.address("a.dns").to_owned()),
    );
    for (leaf, address) in [("haifa", "192.0.2.1"), ("milan", "192.0.2.2")] {
        api.run(&["insert", "web", address, "--in", leaf]).success();
        let route = format!("/api/v1/registry/publish?domain={leaf}");
        let tuple = format!("<tuple link='urn:web' type='web' ctx='{address}'/>");
        let published = api.request(reqwest::Method::POST, &route).body(tuple);
        assert_eq!(published.send().await.unwrap().status(), 200);
    }
    let all_give = async |expected: &str| {
        let query = [
            "query",
            "/tupleset/tuple[@type = 'web'][1]/string(@ctx)",
            "--scope",
            "world",
            "--from",
            "cairo",
        ];
        eventually(&format!("all give {expected}"), async || {
            let by_lookup =
                api.lookup("web", "cairo").await.1["addresses"][0]["address"] == expected;
            let by_name = dns
                .answers(
                    "web.service.cairo.worldtree.internal",
                    hickory_proto::rr::RecordType::A,
                )
                .await
                == [expected];
            (by_lookup && by_name && api.run(&query).success().trim() == expected).then_some(())
        })
        .await;
    };
    all_give("192.0.2.2").await;
    std::fs::write(&file, "from,to,ms\ncairo,haifa,soon\n").unwrap();
    eventually("the mistake is listed", async || {
        api.get("/api/v1/status").await.1["problems"]
            .to_string()
            .contains("pings.csv: line 2")
            .then_some(())
    })
    .await;
    all_give("192.0.2.2").await;
    std::fs::write(&file, "from,to,ms\ncairo,haifa,9\n").unwrap();
    all_give("192.0.2.1").await;
}
