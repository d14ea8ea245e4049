//! Addresses that go unless they are renewed.

use worldtree::testing::ErrorKind;

use super::*;

async fn count(client: &Client, handle: &str) -> usize {
    client
        .lookup(handle)
        .limit(1000)
        .await
        .unwrap()
        .addresses
        .len()
}

#[test]
fn those_that_are_not_renewed_go_at_their_deadline() {
    in_each_layout(async |tree| {
        let client = tree.client();
        let renew = async |count: usize| {
            for number in 0..count {
                client
                    .insert("web", &number.to_string(), "london")
                    .ttl(seconds(5))
                    .await
                    .unwrap();
            }
        };
        renew(20).await;
        for expected in [20, 20, 10, 10] {
            tree.advance(Duration::from_millis(1900)).await;
            renew(10).await;
            assert_eq!(count(&client, "web").await, expected);
        }
        tree.advance(seconds(6)).await;
        assert_eq!(records(tree, "web").await, []);
    });
}

#[test]
fn a_step_of_the_wall_clock_moves_no_deadline() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client
            .insert("web", "one", "paris")
            .ttl(seconds(60))
            .await
            .unwrap();
        tree.step_wall_clock("a", 3600).unwrap();
        tree.advance(seconds(30)).await;
        assert_eq!(count(&client, "web").await, 1);
        tree.step_wall_clock("a", -7200).unwrap();
        tree.advance(seconds(29)).await;
        assert_eq!(count(&client, "web").await, 1);
        tree.advance(seconds(2)).await;
        assert_eq!(count(&client, "web").await, 0);
    });
}

#[test]
fn an_insert_without_a_ttl_ends_the_lease() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client
            .insert("web", "one", "paris")
            .ttl(seconds(2))
            .await
            .unwrap();
        client.insert("web", "one", "paris").await.unwrap();
        tree.advance(seconds(10)).await;
        assert_eq!(count(&client, "web").await, 1);
    });
}

#[test]
fn a_restart_keeps_renewals_and_extends_each_lease_once() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let client = tree.client();
        client
            .insert("long", "one", "paris")
            .ttl(seconds(1000))
            .await
            .unwrap();
        tree.advance(seconds(900)).await;
        client
            .insert("long", "one", "paris")
            .ttl(seconds(1000))
            .await
            .unwrap();
        client
            .insert("short", "one", "paris")
            .ttl(seconds(5))
            .await
            .unwrap();
        tree.advance(seconds(1)).await;
        tree.crash("a").unwrap();
        tree.advance(seconds(99)).await;
        tree.start("a").await.unwrap();
        tree.ready().await.unwrap();
        for (wait, short, long) in [(4, 1, 1), (2, 0, 1), (953, 0, 1), (2, 0, 0)] {
            tree.advance(seconds(wait)).await;
            assert_eq!(
                (count(&client, "short").await, count(&client, "long").await),
                (short, long)
            );
        }
    });
}

#[test]
fn a_ttl_has_bounds() {
    in_each_layout(async |tree| {
        let (least, most, step) = (
            Duration::from_millis(100),
            seconds(3650 * 86_400),
            Duration::from_millis(1),
        );
        for ttl in [least, most] {
            tree.client()
                .insert("web", "one", "paris")
                .ttl(ttl)
                .await
                .unwrap();
        }
        for ttl in [least - step, most + step] {
            let refusal = tree
                .client()
                .insert("web", "one", "paris")
                .ttl(ttl)
                .await
                .unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Invalid);
        }
    });
}
