//! A tuple whose actor panics costs nothing but itself. In tests, a tuple's type can ask for a panic.

use std::time::Duration;

use tokio::time::sleep;
use worldtree_topology::DomainId;

use crate::query::limits::with_a_tuple;
use crate::{RegistryError, read_tuples};

pub const WHEN_PUBLISHED: &str = "panics-when-published";
pub const WHEN_AGED: &str = "panics-when-aged";

pub fn if_asked(kind: Option<&str>, now: &str) {
    assert_ne!(kind, Some(now), "a test has asked for this panic");
}

#[test]
fn the_shard_and_its_other_tuples_go_on() {
    worldtree_mesh::memory::on_virtual_clock_with_sockets(async {
        let ((local, read), rome) = (with_a_tuple().await, DomainId::of_leaf("rome"));
        let served = local.served_tables.find(rome, |_| true).unwrap();
        let publish = async |link: &str, kind: &str, life: &str| {
            let xml = format!("<tuple link='{link}' type='{kind}' TS3='{life}'/>");
            let tuples = read_tuples(&xml.into(), None).unwrap();
            local.publish(&read.caller, rome, tuples).await
        };
        let kind_of = |link: &str| {
            let table = served.snapshot().unwrap();
            let mut alive = table
                .with_link(link)
                .filter(|tuple| tuple.is_alive(local.mesh.clock().now()));
            alive.next().map(|tuple| tuple.kind().to_owned())
        };

        // All three reach the shard in one turn.
        publish("urn:b", "old", "+1h").await.unwrap();
        let (known, new, sound) = tokio::join!(
            publish("urn:b", WHEN_PUBLISHED, "+1h"),
            publish("urn:c", WHEN_PUBLISHED, "+1h"),
            publish("urn:d", "sound", "+1h"),
        );
        assert!(matches!(
            (known, new, sound),
            (
                Err(RegistryError::Storage(_)),
                Err(RegistryError::Storage(_)),
                Ok(())
            )
        ));
        assert_eq!(
            ["urn:b", "urn:c", "urn:d"].map(kind_of),
            [Some("old".into()), None, Some("sound".into())]
        );

        publish("urn:b", WHEN_AGED, "+1s").await.unwrap();
        sleep(Duration::from_secs(5)).await;
        assert_eq!(kind_of("urn:b"), None);
        publish("urn:b", "mended", "+1h").await.unwrap();
        // A shard that had started again would have another table.
        assert_eq!(kind_of("urn:b").as_deref(), Some("mended"));
    });
}
