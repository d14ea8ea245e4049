//! A drill for leases on answers: every host keeps asking for a steady object, and it is deleted under a fault.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::load;
use super::plan::LEAVES;
use super::recovery::{self, Check};
use super::world::World;
use super::{faults, recovery::all_serve};

const HANDLE: &str = "elk";
const STEADY: Duration = Duration::from_millis(10_500);

pub async fn delete_under_leases(world: &Rc<World>) -> Check {
    let (dice, hosts) = (&world.dice, recovery::members(world));
    let (writer, victim) = (dice.pick(&hosts), dice.pick(&hosts));
    let index = world.model.borrow_mut().add(HANDLE, dice.pick(&LEAVES));
    if hosts.len() < 2 || load::insert(world, writer, index, None).await.is_err() {
        return Ok(());
    }
    sleep(STEADY).await;
    let is_over = Cell::new(false);
    let read = async |host: &&'static str| {
        let from = dice.pick(&LEAVES);
        while !is_over.get() {
            if world.awake().any(|awake| awake == *host) {
                let _ = load::lookup(world, host, HANDLE, from, 1).await;
            }
            sleep(dice.millis(20..100)).await;
        }
    };
    let delete = async {
        sleep(dice.millis(1000..2000)).await;
        let held = |host: &&str| {
            world
                .tree
                .internals(host)
                .unwrap()
                .location
                .stats()
                .leased_answers
                > 0
        };
        if hosts.iter().any(held) {
            world.count("drills: a delete under a lease");
        }
        world.tell(format_args!(
            "== {HANDLE} is to be deleted, with a fault at {victim}"
        ));
        match dice.below(4) {
            0 => {}
            1 => faults::isolate(world, victim),
            2 => faults::start(world, victim).await,
            _ => {
                faults::isolate(world, victim);
                faults::start(world, writer).await;
            }
        }
        let _ = load::delete(world, writer, index).await;
        // Right after an acknowledgement is when a stale answer is most likely.
        let everywhere = hosts
            .iter()
            .flat_map(|host| LEAVES.map(|from| load::lookup(world, host, HANDLE, from, 1)));
        join_all(everywhere).await;
        is_over.set(true);
    };
    futures::join!(join_all(hosts.iter().map(read)), delete);
    faults::mend_all(world, &hosts).await;
    all_serve(world, "after a delete under leases").await
}
