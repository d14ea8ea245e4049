//! The library for integration tests, used as a dependent crate would use it.

use std::time::Duration;

use worldtree::testing::{self, Client, Error, ErrorKind, Tree};

const MINUTE: Duration = Duration::from_secs(60);

/// Three hosts, and a world with these leaves.
fn world(leaves: &str) -> String {
    format!(
        "version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}, b, c}}\ntree: {{world: {{children: {{{leaves}}}}}}}\n"
    )
}

async fn found(client: &Client, handle: &str) -> Result<Vec<String>, Error> {
    let answer = client.lookup(handle).from("oslo").limit(9).await?;
    Ok(answer
        .addresses
        .into_iter()
        .map(|found| found.address)
        .collect())
}

fn kind<T: std::fmt::Debug>(outcome: Result<T, Error>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

#[test]
fn the_client_does_what_the_api_does() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn(&world("oslo, rome")).await?;
        let ada = tree.client().with_identity("ada");
        let mut watch = ada.lookup("printer").matching("01", "01").watch().await?;
        assert!(watch.next().await?.addresses.is_empty());
        ada.insert("printer", "colour", "rome")
            .properties("01")
            .await?;
        assert_eq!(watch.next().await?.addresses[0].domain, "world/rome");
        assert_eq!(
            ada.lookup("printer").prefer_stable().await?.visited[0],
            "world/oslo"
        );
        assert_eq!(
            kind(
                ada.with_identity("bob")
                    .delete("printer", "colour", "rome")
                    .await
            ),
            ErrorKind::Forbidden
        );

        ada.will_move("printer", "colour", "rome").await?;
        assert!(found(&ada, "printer").await?.is_empty());
        ada.move_completed("printer", ("colour", "rome"), ("moved", "oslo"))
            .await?;
        assert_eq!(found(&ada, "printer").await?, ["moved"]);
        assert_eq!(
            kind(ada.delete("printer", "colour", "rome").await),
            ErrorKind::NotFound
        );
        Ok(())
    })
}

#[test]
fn a_mistake_in_a_test_is_an_error_that_names_it() -> Result<(), Error> {
    let outside = futures::executor::block_on(Tree::spawn(&world("oslo")));
    assert!(outside.unwrap_err().to_string().contains("testing::run"));
    testing::run(async {
        assert!(
            Tree::spawn("verison: 1")
                .await
                .unwrap_err()
                .to_string()
                .contains("did you mean `version`?")
        );
        let tree = Tree::spawn(&world("oslo")).await?;
        assert_eq!(
            kind(tree.client().insert("x", "y", "world").await),
            ErrorKind::Invalid
        );
        assert_eq!(
            kind(tree.client().insert("worldtree:x", "y", "oslo").await),
            ErrorKind::Invalid
        );
        assert!(
            tree.crash("z")
                .unwrap_err()
                .to_string()
                .contains("no host `z`")
        );
        assert!(
            tree.cut("a", "b")
                .unwrap_err()
                .to_string()
                .contains("spawn_hosts")
        );
        Ok(())
    })
}

#[test]
fn a_crash_keeps_the_disk_and_a_wipe_does_not() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn(&world("oslo, rome")).await?;
        let client = tree.client();
        client.insert("printer", "x", "rome").await?;
        let mut watch = client.lookup("printer").watch().await?;
        watch.next().await?;
        tree.crash("a")?;
        assert_eq!(
            [
                kind(client.lookup("printer").await),
                kind(watch.next().await)
            ],
            [ErrorKind::Unavailable; 2]
        );
        tree.start("a").await?;
        tree.ready().await?;
        assert_eq!(found(&client, "printer").await?, ["x"]);
        tree.wipe("a")?;
        tree.start("a").await?;
        tree.ready().await?;
        assert!(found(&client, "printer").await?.is_empty());
        Ok(())
    })
}

#[test]
fn the_wall_clock_counts_only_while_a_host_is_down() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn(&world("oslo")).await?;
        tree.client()
            .insert("printer", "x", "oslo")
            .ttl(30 * MINUTE)
            .await?;
        tree.step_wall_clock("a", 3600)?;
        tree.advance(MINUTE).await;
        assert_eq!(found(&tree.client(), "printer").await?, ["x"]);
        tree.stop("a").await?;
        tree.step_wall_clock("a", 3600)?;
        tree.start("a").await?;
        tree.advance(2 * MINUTE).await;
        assert!(found(&tree.client(), "printer").await?.is_empty());
        Ok(())
    })
}

#[test]
fn links_can_be_delayed_cut_and_healed() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn_hosts(&world("oslo, rome: {hosts: b}"), 1).await?;
        let client = tree.client();
        tree.delay("a", "b", Duration::from_millis(100))?;
        let began = tokio::time::Instant::now();
        client.insert("printer", "x", "rome").await?;
        assert!(began.elapsed() >= Duration::from_millis(200));

        // Mail goes round one cut link, through `c`.
        tree.cut("a", "b")?;
        tree.advance(MINUTE / 4).await;
        client.insert("printer", "x", "rome").await?;

        let faults: [&dyn Fn() -> Result<(), Error>; 4] = [
            &|| tree.cut("c", "b"),
            &|| tree.cut_one_way("b", "a").and(tree.cut_one_way("b", "c")),
            &|| tree.isolate("b"),
            &|| tree.pause("b"),
        ];
        for fault in faults {
            fault()?;
            tree.advance(MINUTE / 4).await;
            assert_eq!(
                client
                    .insert("other", "x", "rome")
                    .await
                    .unwrap_err()
                    .unreachable(),
                ["world/rome"]
            );
            tree.heal();
            tree.resume("b")?;
            tree.advance(MINUTE / 4).await;
            assert_eq!(found(&tree.client_of("c")?, "printer").await?, ["x"]);
        }
        Ok(())
    })
}

#[test]
fn an_edit_can_add_a_host_and_cannot_lose_data_unconfirmed() -> Result<(), Error> {
    testing::run(async {
        let tree = Tree::spawn_hosts(&world("oslo, rome: {hosts: b}"), 2).await?;
        tree.client().insert("printer", "x", "rome").await?;
        assert!(
            tree.edit("c", &world("oslo"))
                .await
                .unwrap_err()
                .to_string()
                .contains("`drop: [rome]`")
        );

        let without_b = world("oslo, rome: {hosts: d}").replace(" b,", " d,");
        tree.crash("b")?;
        tree.advance(MINUTE / 4).await;
        assert!(
            tree.edit("a", &without_b)
                .await
                .unwrap_err()
                .to_string()
                .contains("`drop_hosts: [b]`")
        );
        tree.start("b").await?;
        tree.advance(MINUTE / 4).await;
        tree.edit("a", &without_b).await?;
        tree.start("d").await?;
        tree.advance(MINUTE).await;
        tree.crash("b")?;
        tree.advance(MINUTE / 4).await;
        assert_eq!(found(&tree.client_of("d")?, "printer").await?, ["x"]);
        Ok(())
    })
}
