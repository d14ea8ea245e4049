//! Leases on answers, with 100 ms between the hosts.

use tokio::time::Instant;

use super::*;

const FAR: &str = "
version: 1
hosts: {a: {api: 127.0.0.1:7400}, b: {api: 127.0.0.1:7401}}
tree:
  world:
    hosts: [b]
    children:
      europe: {hosts: [a], children: {paris: {at: [48.9, 2.4]}, oslo: {at: [59.9, 10.8]}}}
      asia: {children: {tokyo: {at: [35.7, 139.7]}, osaka: {at: [34.7, 135.5]}}}
";
const ROUND_TRIP: Duration = Duration::from_millis(100);

/// `web` and `quiet` have been in Tokyo for 20 s. The clients are of Paris's host and of Tokyo's.
fn far_apart(test: impl AsyncFn(&Tree, Client, Client)) {
    testing::run(async {
        let tree = Tree::spawn_hosts(FAR, 1).await.unwrap();
        tree.delay("a", "b", ROUND_TRIP / 2).unwrap();
        let [reader, owner] = ["a", "b"].map(|host| tree.client_of(host).unwrap());
        for handle in ["web", "quiet"] {
            owner.insert(handle, "far", "tokyo").await.unwrap();
        }
        tree.advance(seconds(20)).await;
        test(&tree, reader, owner).await;
    });
}

/// The mean time of this many lookups, which start `pause` apart.
async fn ask(client: &Client, handle: &str, count: u32, pause: Duration) -> Duration {
    let mut total = Duration::ZERO;
    for _ in 0..count {
        let began = Instant::now();
        assert_eq!(nearest(client, handle, "paris").await, "far");
        total += began.elapsed();
        tokio::time::sleep_until(began + pause).await;
    }
    total / count
}

async fn timed<T>(request: impl IntoFuture<Output = Result<T, testing::Error>>) -> Duration {
    let began = Instant::now();
    request.await.unwrap();
    began.elapsed()
}

async fn is_found(client: &Client) -> bool {
    let answer = client.lookup("web").from("paris").await;
    answer.is_ok_and(|answer| !answer.addresses.is_empty())
}

#[test]
fn a_steady_object_is_answered_here_and_its_delete_takes_one_round_trip_more() {
    far_apart(async |_, reader, owner| {
        let mean = ask(&reader, "web", 100, ROUND_TRIP).await;
        assert!(mean < Duration::from_millis(15), "{mean:?}");
        assert!(
            timed(owner.insert("web", "far", "tokyo")).await < ROUND_TRIP / 2,
            "a renewal recalls nothing"
        );
        let leased = timed(owner.delete("web", "far", "tokyo")).await;
        assert!(!is_found(&reader).await);
        let unleased = timed(owner.delete("quiet", "far", "tokyo")).await;
        assert!(
            (ROUND_TRIP..ROUND_TRIP * 11 / 10).contains(&(leased - unleased)),
            "{leased:?}"
        );
    });
}

#[test]
fn a_holder_that_is_cut_off_is_waited_out() {
    far_apart(async |tree, reader, owner| {
        ask(&reader, "web", 20, ROUND_TRIP).await;
        tree.cut("a", "b").unwrap();
        assert!(is_found(&reader).await);
        assert!(timed(owner.will_move("web", "far", "tokyo")).await < seconds(2));
        assert!(!is_found(&reader).await);
    });
}

#[test]
fn a_leaf_that_restarts_waits_out_the_leases_that_it_has_forgotten() {
    far_apart(async |tree, reader, owner| {
        ask(&reader, "web", 20, ROUND_TRIP).await;
        tree.start("b").await.unwrap();
        owner.delete("web", "far", "tokyo").await.unwrap();
        assert!(!is_found(&reader).await);
    });
}

#[test]
fn a_nearer_replica_and_a_second_address_are_used_at_once() {
    far_apart(async |_, reader, owner| {
        ask(&reader, "web", 20, ROUND_TRIP).await;
        owner
            .insert("web", "second", "tokyo")
            .properties("1")
            .await
            .unwrap();
        let second = reader.lookup("web").from("tokyo").limit(2).await.unwrap();
        assert_eq!(addresses(&second), ["far", "second"]);
        ask(&reader, "quiet", 20, ROUND_TRIP).await;
        reader.insert("quiet", "near", "oslo").await.unwrap();
        assert_eq!(nearest(&reader, "quiet", "paris").await, "near");
    });
}

#[test]
fn a_mover_and_a_rarely_read_object_get_no_lease() {
    far_apart(async |tree, reader, owner| {
        ask(&reader, "web", 20, seconds(1)).await;
        owner.insert("mover", "far", "tokyo").await.unwrap();
        for [from, to] in [["tokyo", "osaka"], ["osaka", "tokyo"]].repeat(3) {
            ask(&reader, "mover", 50, ROUND_TRIP).await;
            owner
                .move_completed("mover", ("far", from), ("far", to))
                .await
                .unwrap();
        }
        assert_eq!(
            tree.internals("a").unwrap().location.stats().leased_answers,
            0
        );
    });
}

#[test]
fn a_lease_ends_with_the_ttl_of_its_address() {
    far_apart(async |tree, reader, owner| {
        owner
            .insert("web", "far", "tokyo")
            .ttl(Duration::from_millis(2200))
            .await
            .unwrap();
        ask(&reader, "web", 20, ROUND_TRIP).await;
        tree.cut("a", "b").unwrap();
        tree.advance(Duration::from_millis(200)).await;
        assert!(!is_found(&reader).await);
    });
}
