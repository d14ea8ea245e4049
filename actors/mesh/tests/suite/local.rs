//! One process: clocks, mailboxes, supervision and taps.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use parking_lot::Mutex;
use worldtree_mesh::{
    Binding, Census, Clock, Envelope, Fate, Mesh, Seen, Supervised, Time, Undelivered, WallTime,
};

use crate::fixtures::*;

fn solo() -> Mesh {
    Mesh::solo(
        topology(&["a", "b"], "london"),
        Clock::simulated(WallTime(5000)),
        1,
    )
}

type Log = Rc<RefCell<Vec<u32>>>;

/// Answers with how much mail it has handled, and panics on zero.
struct Fragile {
    handled: u32,
    log: Log,
    _binding: Binding,
}

impl Actor for Fragile {
    type Context = Context<Self>;
}

impl Handler<Envelope<Echo>> for Fragile {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<Echo>, _: &mut Context<Self>) {
        assert_ne!(envelope.mail.number, 0, "told to panic");
        self.handled += 1;
        self.log.borrow_mut().push(envelope.mail.number);
        envelope.reply.send((self.handled, envelope.from));
    }
}

fn fragile(mesh: &Mesh) -> (Supervised<Fragile>, Log) {
    let (own, log) = (mesh.clone(), Log::default());
    let shared = Rc::clone(&log);
    let make = move |context: &mut Context<Fragile>| Fragile {
        handled: 0,
        log: Rc::clone(&shared),
        _binding: own.bind(KEY, context.address().recipient()),
    };
    (mesh.supervise("fragile", make), log)
}

#[test]
fn the_wall_clock_steps_and_monotonic_time_does_not() {
    on_virtual_clock(async {
        let clock = solo().clock().clone();
        clock.sleep_until(Time::ZERO + SECOND).await;
        clock.step_wall(-3000);
        assert_eq!(
            (clock.now(), clock.wall()),
            (Time::ZERO + SECOND, WallTime(3000))
        );
        assert_eq!(clock.now() + Duration::MAX, Time::NEVER);
        assert!(
            tokio::time::timeout(SECOND, clock.sleep_until(Time::NEVER))
                .await
                .is_err()
        );
    });
}

#[test]
fn a_solo_mesh_delivers_in_order_whatever_host_is_named() {
    on_virtual_clock(async {
        let mesh = solo();
        let (_actor, log) = fragile(&mesh);
        (1..100).for_each(|number| mesh.address(&name("b"), KEY).tell(Echo { number }));
        assert_eq!(echo(&mesh, "a", 100, Duration::MAX).await, Ok(100));
        assert_eq!(*log.borrow(), Vec::from_iter(1..=100));
    });
}

#[test]
fn an_old_binding_does_not_unbind_its_successor() {
    on_virtual_clock(async {
        let mesh = solo();
        let (old, new) = (Echoer::on(&mesh), Echoer::on(&mesh));
        drop(old);
        assert_eq!(echo(&mesh, "a", 1, SECOND).await, Ok(1));
        drop(new);
        assert_eq!(echo(&mesh, "a", 1, SECOND).await, Err(Undelivered::NoActor));
    });
}

#[test]
fn an_actor_that_panicked_handles_nothing_more_and_is_made_again() {
    on_virtual_clock(async {
        let mesh = solo();
        let (actor, log) = fragile(&mesh);
        let address = mesh.address(mesh.host(), KEY);
        let asks = [1, 0, 2].map(|number| address.ask(Echo { number }, SECOND));
        let replies = futures::future::join_all(asks).await;
        assert_eq!(
            replies,
            [
                Ok((1, name("a"))),
                Err(Undelivered::Lost),
                Err(Undelivered::Lost)
            ]
        );
        assert_eq!(echo(&mesh, "a", 3, SECOND).await, Ok(1));
        assert_eq!(*log.borrow(), [1, 3]);
        assert!(actor.addr().connected());
        assert_eq!(mesh.census()["fragile"], Census { live: 1, panics: 1 });
    });
}

#[test]
fn an_actor_that_always_fails_is_tried_about_once_a_second() {
    on_virtual_clock(async {
        let mesh = solo();
        let _actor =
            mesh.supervise::<Fragile>("broken", |_| std::panic::resume_unwind(Box::new(())));
        pass(60.0).await;
        assert!((55..75).contains(&mesh.census()["broken"].panics));
        let before = mesh.census()["broken"].panics;
        pass(100.0).await;
        assert_eq!(mesh.census()["broken"].panics - before, 100);
    });
}

#[test]
fn a_dropped_actor_finishes_its_mail_and_a_crashed_one_does_not() {
    on_virtual_clock(async {
        for (crash, expected) in [(false, vec![7]), (true, vec![])] {
            let mesh = solo();
            let (actor, log) = fragile(&mesh);
            pass(0.1).await;
            mesh.address(mesh.host(), KEY).tell(Echo { number: 7 });
            if crash {
                mesh.stop();
            }
            drop(actor);
            pass(0.1).await;
            assert_eq!(*log.borrow(), expected);
            assert_eq!(mesh.census()["fragile"].live, 0);
        }
    });
}

#[test]
fn a_tap_sees_delays_and_drops_mail_and_replies() {
    on_virtual_clock(async {
        let mesh = solo();
        let _echoer = Echoer::on(&mesh);
        let lines = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&lines);
        mesh.tap(Arc::new(move |seen: Seen<'_>| {
            log.lock().push(seen.is_reply);
            match seen.body.downcast_ref::<Echo>() {
                Some(Echo { number: 2 }) => Fate::Drop,
                _ => Fate::Delay(SECOND),
            }
        }));
        assert_eq!(echo(&mesh, "a", 1, 3 * SECOND).await, Ok(1));
        assert_eq!(mesh.clock().now(), Time::ZERO + 2 * SECOND);
        assert_eq!(echo(&mesh, "a", 2, SECOND).await, Err(Undelivered::Lost));
        assert_eq!(
            echo(&mesh, "a", 3, SECOND / 2).await,
            Err(Undelivered::Timeout)
        );
        assert_eq!(*lines.lock(), [false, true, false, false]);
    });
}

#[test]
fn only_a_changed_file_changes_the_view() {
    on_virtual_clock(async {
        let mesh = solo();
        let views = mesh.views();
        assert_eq!(mesh.reload(topology(&["a", "b"], "london")).unwrap(), None);
        assert!(!views.has_changed().unwrap());
        assert_eq!(
            mesh.reload(topology(&["a", "b"], "paris"))
                .unwrap()
                .unwrap()
                .number,
            2
        );
        assert!(views.has_changed().unwrap());
        assert_eq!(leaf_of(&mesh), "paris");
    });
}
