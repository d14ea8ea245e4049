//! A standby in paris, a plain secondary in brussels, and what happens to the primary in sydney.

use worldtree_topology::DomainId;

use super::rig::{Rig, SITE, answer, on_virtual_clock, own_topology, pass};
use crate::{AdminError, Body, Purge};

const STANDBY: &str =
    "primary: sydney, root: site, secondaries: {paris: {standby: true}, brussels: {disk: 1MB}},
    rules: [{path: '/app/*', origin: 'http://10.0.0.1'}]";
const PROMOTED: &str =
    "primary: paris, root: site, secondaries: {sydney: {standby: true}, brussels: {disk: 1MB}}";

async fn start() -> Rig {
    let rig = Rig::own((STANDBY, 1), async |_| answer("no-store", "app")).await;
    rig.write("p", "site/deep/edited", "edited");
    pass(3.0).await;
    rig.put("/put", "put").await;
    rig
}

impl Rig {
    async fn has_both_files(&self, host: &str) {
        for name in ["deep/edited", "put"] {
            let got = self.get(host, &format!("/{name}")).await;
            assert_eq!(Some(got.seen().0), name.rsplit('/').next(), "at {host}");
        }
    }
}

#[test]
fn within_three_seconds_of_the_primarys_death_all_is_served_again() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.crash("p");
        pass(2.9).await;
        for host in ["t", "s"] {
            rig.has_both_files(host).await;
            assert_eq!(rig.get(host, "/app/").await.seen().0, "app");
        }
        let put = rig.at("t").put(SITE, "/put", Body::EMPTY).await;
        assert_eq!(put, Err(AdminError::PrimaryUnreachable));
        let purged = rig.at("t").purge(SITE, Purge::Prefix("/".into())).await;
        assert_eq!(purged.unwrap().unreachable, [DomainId::of_leaf("sydney")]);
        pass(60.0).await;
        assert_eq!(rig.announced().await, ["paris", "brussels"]);

        rig.boot("p");
        pass(5.0).await;
        rig.put("/put", "again").await;
        assert_eq!(rig.get("t", "/put").await.seen().0, "again");
    });
}

#[test]
fn a_put_is_refused_while_no_standby_is_up() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.crash("s");
        pass(5.0).await;
        let put = rig.at("p").put(SITE, "/put", Body::EMPTY).await;
        assert_eq!(put, Err(AdminError::NoStandby));
        rig.has_both_files("t").await;
    });
}

#[test]
fn a_server_that_could_only_refuse_is_not_handed_out() {
    on_virtual_clock(async {
        let rig = start().await;
        pass(10.0).await;
        for other in ["p", "s", "u"] {
            rig.network.cut(&"t".into(), &other.into());
        }
        pass(20.0).await;
        assert_eq!(rig.get("t", "/put").await.status, 503);
        assert!(!rig.announced().await.contains(&"brussels"));
    });
}

#[test]
fn a_promoted_standby_fills_an_empty_root() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.destroy("p");
        rig.edit("s", own_topology(PROMOTED)).await;
        rig.has_both_files("t").await;
        assert_eq!(
            std::fs::read(rig.base("s").join("site/put")).unwrap(),
            b"put"
        );
        assert_eq!(rig.problems("s"), "");
    });
}

#[test]
fn a_promotion_overwrites_no_folder_of_the_users() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.write("s", "site/put", "the user's own");
        rig.edit("s", own_topology(PROMOTED)).await;
        rig.has_both_files("t").await;
        let body = Body::Full("new".into());
        rig.at("t").put(SITE, "/put", body).await.unwrap();
        let read = |host| std::fs::read_to_string(rig.base(host).join("site/put")).unwrap();
        assert_eq!([read("s"), read("p")], ["the user's own", "put"]);
        assert!(rig.problems("s").contains("has other files"));
    });
}

#[test]
fn a_primary_that_lost_its_disk_does_not_empty_the_standby() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.destroy("p");
        rig.boot("p");
        pass(10.0).await;
        rig.has_both_files("t").await;

        rig.write("p", "site/put", "from an old backup");
        pass(10.0).await;
        assert_eq!(rig.get("t", "/put").await.seen().0, "from an old backup");
        let problem = rig.problems("s");
        let (_, folder) = problem
            .split_once("in another version, in ")
            .expect(&problem);
        let mut histories = std::fs::read_dir(folder.split(';').next().unwrap()).unwrap();
        let kept = histories.next().unwrap().unwrap().path().join("root");
        assert_eq!(std::fs::read(kept.join("put")).unwrap(), b"put");
        assert_eq!(std::fs::read(kept.join("deep/edited")).unwrap(), b"edited");
    });
}

#[test]
fn the_files_can_be_listed_and_read_without_the_primary() {
    on_virtual_clock(async {
        let mut rig = start().await;
        rig.crash("p");
        pass(5.0).await;
        let files = rig.at("u").files(SITE).await.unwrap();
        let listed = Vec::from_iter(files.iter().map(|file| (&*file.name, file.length)));
        assert_eq!(listed, [("/deep/edited", 6), ("/put", 3)]);
        let body = rig.at("u").read_file(SITE, "/put").await.unwrap();
        assert_eq!(body.collect(10).await.unwrap(), "put");
    });
}
