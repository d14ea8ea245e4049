//! Tokens belong to the cluster, wherever they are made or revoked.

use reqwest::Method;

use super::*;

const SECURITY: &str = "security: {tokens: ./tokens.yaml}\n";

fn create(machines: &Machines, host: &str, grant: &str) -> String {
    let secret = machines.run(host, &format!("token create {grant}"));
    secret.success().trim().to_owned()
}

async fn answer(machines: &Machines, host: &str, token: &str) -> u16 {
    let request = machines.api(host).request(Method::GET, "/api/v1/status");
    request
        .bearer_auth(token)
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

async fn until_answered(machines: &Machines, hosts: &[&str], token: &str, expected: u16) {
    for host in hosts {
        eventually(&format!("{host} answers {expected}"), async || {
            (answer(machines, host, token).await == expected).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn a_token_is_made_on_one_host_and_revoked_on_another() {
    let mut machines = Machines::new(&[THREE, SECURITY].concat());
    let [ops, ada] = ["ops --right admin", "ada"].map(|grant| create(&machines, "a", grant));
    machines.start_all().await;
    let second_ada = create(&machines, "b", "ada");
    for token in [&ops, &ada, &second_ada] {
        until_answered(&machines, &HOSTS, token, 200).await;
    }
    eventually("c lists all three", async || {
        let listed = machines.run("c", "token list --json").json();
        (listed.as_array().unwrap().len() == 3).then_some(())
    })
    .await;
    let status = machines
        .run("c", &format!("status --json --token {ops}"))
        .json();
    assert_eq!(status["hosts"][2]["problems"], serde_json::json!([]));
    let rollback = machines.run("c", &format!("topology rollback 1 --token {ada}"));
    assert!(rollback.failure(1).contains("`admin`"));

    machines.run("c", "token revoke ada").success();
    let third_ada = create(&machines, "c", "ada");
    until_answered(&machines, &HOSTS, &third_ada, 200).await;
    for host in HOSTS {
        assert_eq!(answer(&machines, host, &ada).await, 401);
        assert_eq!(answer(&machines, host, &second_ada).await, 401);
        assert_eq!(answer(&machines, host, &ops).await, 200);
    }
}

#[tokio::test]
async fn neither_a_returning_host_nor_an_old_file_revives_a_token() {
    let mut machines = Machines::new(&[THREE, SECURITY].concat());
    let [ops, eve] = ["ops", "eve"].map(|grant| create(&machines, "a", grant));
    let old = machines.read("a", "tokens.yaml");
    let restore =
        |machines: &Machines, host| fs::write(machines.path(host, "tokens.yaml"), &old).unwrap();
    HOSTS.into_iter().for_each(|host| restore(&machines, host));
    machines.start_all().await;
    machines.kill("b");
    machines.run("a", "token revoke eve").success();
    let later = create(&machines, "a", "bob");
    until_answered(&machines, &["a", "c"], &later, 200).await;

    machines.restart("b").await;
    until_answered(&machines, &HOSTS, &eve, 401).await;
    restore(&machines, "a");
    machines.kill("c");
    fs::remove_file(machines.path("c", ".worldtree/c/tokens.state")).unwrap();
    machines.restart("c").await;
    // A token that is made after all that has spread after all that.
    let last = create(&machines, "c", "cy");
    until_answered(&machines, &HOSTS, &last, 200).await;
    machines.start_all().await;
    for host in HOSTS {
        assert_eq!(answer(&machines, host, &eve).await, 401);
        assert_eq!(answer(&machines, host, &ops).await, 200);
        assert_eq!(answer(&machines, host, &later).await, 200);
    }
}

#[tokio::test]
async fn a_partner_gets_no_token_and_gives_none() {
    let topology = THREE
        .replace("mesh: $c.mesh", "mesh: $c.mesh, partner: true")
        .replace("rome:", "bern: {hosts: c}, rome:");
    let mut machines = Machines::new(&[&topology, SECURITY].concat());
    let (ours, theirs) = (
        create(&machines, "a", "ops"),
        create(&machines, "c", "friend"),
    );
    machines.start_all().await;
    until_answered(&machines, &["a", "b"], &ours, 200).await;
    machines.restart("c").await;
    let later = create(&machines, "b", "ada");
    until_answered(&machines, &["a", "b"], &later, 200).await;
    assert_eq!(answer(&machines, "c", &theirs).await, 200);
    for (host, token) in [("c", &ours), ("c", &later), ("a", &theirs), ("b", &theirs)] {
        assert_eq!(answer(&machines, host, token).await, 401, "{host}");
    }
    let stored = fs::read(machines.path("c", ".worldtree/c/tokens.state")).unwrap();
    let has = |name: &[u8]| stored.windows(name.len()).any(|part| part == name);
    assert!(has(b"\xA6friend") && !has(b"\xA3ops"));
}

#[tokio::test]
async fn a_lost_file_costs_its_tokens_on_that_host_until_it_is_back() {
    let mut machines = Machines::new(&[THREE, SECURITY].concat());
    let (of_a, of_b) = (create(&machines, "a", "ops"), create(&machines, "b", "ada"));
    machines.start_all().await;
    until_answered(&machines, &HOSTS, &of_a, 200).await;
    until_answered(&machines, &HOSTS, &of_b, 200).await;
    let (path, text) = (
        machines.path("b", "tokens.yaml"),
        machines.read("b", "tokens.yaml"),
    );
    fs::write(&path, "").unwrap();
    until_answered(&machines, &["b"], &of_b, 401).await;
    fs::remove_file(&path).unwrap();
    machines.restart("b").await;
    assert_eq!(answer(&machines, "b", &of_b).await, 401);
    assert_eq!(answer(&machines, "a", &of_b).await, 200);
    let status = machines
        .run("b", &format!("status --token {of_a}"))
        .success();
    assert!(status.contains("tokens.yaml is gone or empty"), "{status}");
    fs::write(&path, text).unwrap();
    until_answered(&machines, &["b"], &of_b, 200).await;

    // Starting the file anew is meant, and holds everywhere.
    fs::remove_file(&path).unwrap();
    create(&machines, "b", "bob");
    until_answered(&machines, &HOSTS, &of_b, 401).await;
}
