//! Mail between hosts on the in-memory network.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::memory::Conditions;
use worldtree_mesh::{Envelope, Mail, Undelivered};
use worldtree_topology::HostName;

use crate::fixtures::*;

#[test]
fn tells_are_lost_and_repeated_but_an_ask_is_handled_at_most_once() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        let echoer = Echoer::on(&b);
        network.set_conditions(Conditions {
            delay: Duration::ZERO..=SECOND / 10,
            loss: 0.1,
            duplication: 0.5,
        });
        let address = a.address(b.host(), KEY);
        (0..200).for_each(|number| address.tell(Echo { number }));
        let replies =
            futures::future::join_all((200..400).map(|number| echo(&a, "b", number, SECOND))).await;
        let (tells, asks): (Vec<u32>, Vec<u32>) =
            echoer.seen().into_iter().partition(|number| *number < 200);
        let distinct = |numbers: &[u32]| BTreeSet::from_iter(numbers).len();
        assert!(distinct(&tells) < 200 && tells.len() > distinct(&tells) && !tells.is_sorted());
        assert_eq!(asks.len(), distinct(&asks));
        assert!(replies.contains(&Err(Undelivered::Timeout)));
        assert!(
            replies
                .iter()
                .flatten()
                .filter(|number| asks.contains(number))
                .count()
                > 100
        );
    });
}

#[test]
fn a_one_way_cut_loses_the_reply_to_mail_that_was_handled() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        let echoer = Echoer::on(&b);
        network.cut_one_way(b.host(), a.host());
        assert_eq!(echo(&a, "b", 1, SECOND).await, Err(Undelivered::Timeout));
        assert_eq!(echoer.seen(), [1]);
    });
}

#[test]
fn mail_for_a_paused_host_waits_and_its_asker_does_not() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        let echoer = Echoer::on(&b);
        pass(3.0).await;
        network.pause(b.host());
        let asked = a.clock().now();
        assert_eq!(echo(&a, "b", 1, 60 * SECOND).await, Err(Undelivered::Lost));
        assert!(a.clock().now().since(asked) < 3 * SECOND);
        assert_eq!(echo(&a, "b", 2, SECOND).await, Err(Undelivered::Down));
        assert_eq!(echoer.seen(), [0; 0]);
        network.resume(b.host());
        pass(0.1).await;
        assert_eq!(echoer.seen(), [1]);
    });
}

#[test]
fn a_restart_keeps_the_wall_clock_and_draws_other_numbers() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        network.step_wall(b.host(), 3_600_000);
        network.crash(b.host());
        assert_eq!(echo(&a, "b", 1, SECOND).await, Err(Undelivered::Down));
        let again = network.start(b.host(), b.view().topology.clone()).unwrap();
        assert_eq!(echo(&a, "b", 1, SECOND).await, Err(Undelivered::NoActor));
        assert_eq!(again.clock().wall().since(a.clock().wall()), 3600 * SECOND);
        let draws: BTreeSet<u64> = (0..10).flat_map(|_| [b.random(), again.random()]).collect();
        assert_eq!(draws.len(), 20);
    });
}

/// [`Echo`] as a later version might send it, to partners too.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum NewerEcho {
    MoreFields {
        colour: Vec<Vec<String>>,
        number: u32,
    },
    Reshaped {
        words: String,
    },
}

impl Mail for NewerEcho {
    const KIND: &'static str = Echo::KIND;
    const PARTNER: bool = true;
    type Reply = (u32, HostName);
}

#[test]
fn new_fields_are_skipped_and_unreadable_mail_is_refused() {
    on_virtual_clock(async {
        let (_network, [a, b]) = cluster(["a", "b"]);
        let _echoer = Echoer::on(&b);
        let address = a.address(b.host(), KEY);
        let more = NewerEcho::MoreFields {
            colour: vec![vec!["red".into()]],
            number: 4,
        };
        assert_eq!(address.ask(more, SECOND).await, Ok((4, name("a"))));
        let reshaped = NewerEcho::Reshaped {
            words: "four".into(),
        };
        assert_eq!(
            address.ask(reshaped, SECOND).await,
            Err(Undelivered::Refused)
        );
    });
}

#[test]
fn a_partner_exchanges_only_the_kinds_marked_for_partners() {
    on_virtual_clock(async {
        let (_network, [a, b, friend]) = cluster(["a", "b", "friend"]);
        let echoers = [&a, &friend].map(Echoer::on);
        let _binding = b.serve(KEY, |envelope: Envelope<NewerEcho>| {
            envelope.reply.send((9, envelope.from))
        });
        pass(10.0).await;
        assert_eq!(
            echo(&friend, "a", 1, SECOND).await,
            Err(Undelivered::Refused)
        );
        assert_eq!(
            echo(&a, "friend", 1, SECOND).await,
            Err(Undelivered::Refused)
        );
        // The receiver's marking counts, whatever the sender's says.
        let marked = || NewerEcho::MoreFields {
            colour: Vec::new(),
            number: 1,
        };
        assert_eq!(
            friend.address(a.host(), KEY).ask(marked(), SECOND).await,
            Err(Undelivered::Refused)
        );
        assert_eq!(
            friend.address(b.host(), KEY).ask(marked(), SECOND).await,
            Ok((9, name("friend")))
        );
        assert!(echoers.iter().all(|echoer| echoer.seen().is_empty()));
    });
}
