//! Who gets through mutual TLS, and replacing certificates while hosts run.

use std::fs;

use worldtree_mesh::Mesh;
use worldtree_mesh::certs::{self, CertsError};

use crate::fixtures::*;
use crate::processes::*;

#[test]
fn a_host_without_our_certificate_gets_nothing_and_is_sent_nothing() {
    real(async {
        for (extra, complaint) in [(TLS, "certificate"), ("", "security.mesh")] {
            let mut site = Site::new(&["a", "b"], TLS);
            let a = site.start("a");
            fs::remove_dir_all(site.certs("b")).unwrap();
            certs::issue(&site.certs("b"), &[name("b")]).unwrap();
            // It trusts us, so only our own checks keep it out.
            let both =
                ["b", "a"].map(|host| fs::read_to_string(site.certs(host).join("ca.crt")).unwrap());
            fs::write(site.certs("b").join("ca.crt"), both.concat()).unwrap();
            site.extra = extra;
            let b = site.start("b");
            let echoers = [&a, &b].map(Echoer::on);
            assert!(
                echo(&b, "a", 1, PATIENCE).await.is_err()
                    && echo(&a, "b", 1, PATIENCE).await.is_err()
            );
            complains(&b, complaint).await;
            assert!(echoers.iter().all(|echoer| echoer.seen().is_empty()));
        }
    });
}

#[test]
fn a_certified_host_that_the_topology_lacks_is_refused() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let b = site.start("b");
        site.addresses.pop();
        site.start("a");
        complains(&b, "has no other host `b`").await;
    });
}

/// Asks between all hosts for longer than they take to see new files.
async fn every_ask_is_answered(meshes: &[Mesh]) {
    let start = std::time::Instant::now();
    while start.elapsed() < SECOND * 5 / 4 {
        for (from, to) in meshes
            .iter()
            .flat_map(|from| meshes.iter().map(move |to| (from, to)))
        {
            assert_eq!(echo(from, to.host().as_str(), 1, PATIENCE).await, Ok(1));
        }
        pass(0.005).await;
    }
}

#[test]
fn the_ca_is_replaced_host_by_host_and_old_certificates_are_refused_at_the_end() {
    real(async {
        let mut site = Site::new(&["a", "b", "stale"], TLS);
        let meshes = ["a", "b", "stale"].map(|host| site.start(host));
        let _echoers = meshes.each_ref().map(Echoer::on);
        for (from, to) in meshes
            .iter()
            .flat_map(|from| ["a", "b", "stale"].map(|to| (from, to)))
        {
            reaches(from, to).await;
        }
        certs::replace_ca(&site.certs("admin"), &site.hosts()).unwrap();
        assert!(matches!(
            certs::replace_ca(&site.certs("admin"), &[]),
            Err(CertsError::Replacing)
        ));
        for host in ["a", "b"] {
            site.hand_out(host);
            every_ask_is_answered(&meshes).await;
        }
        certs::drop_old_ca(&site.certs("admin")).unwrap();
        for host in ["a", "b"] {
            site.hand_out(host);
            every_ask_is_answered(&meshes[..2]).await;
        }
        let [a, _, stale] = &meshes;
        complains(stale, "cannot reach `a`").await;
        complains(a, "cannot reach `stale`").await;
        assert!(
            echo(stale, "a", 1, PATIENCE).await.is_err()
                && echo(a, "stale", 1, PATIENCE).await.is_err()
        );
        site.hand_out("stale");
        reaches(stale, "a").await;
    });
}

#[test]
fn broken_files_are_reported_and_the_last_good_ones_stay_in_use() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let a = site.start("a");
        fs::copy(site.certs("b").join("b.key"), site.certs("a").join("a.key")).unwrap();
        complains(&a, "a.key: it does not fit").await;
        let _echoer = Echoer::on(&site.start("b"));
        reaches(&a, "b").await;
        a.stop();
        fs::copy(site.certs("b").join("b.crt"), site.certs("a").join("a.crt")).unwrap();
        complains(&site.start("a"), "not valid for `a`").await;
    });
}

#[test]
fn issuing_again_adds_only_what_is_missing() {
    let root = tempfile::tempdir().unwrap();
    let (folder, hosts) = (root.path(), ["a", "ca", "010"].map(name));
    assert_eq!(certs::issue(folder, &hosts[..1]).unwrap().len(), 4);
    assert_eq!(certs::issue(folder, &hosts).unwrap().len(), 4);
    assert_eq!(certs::issue(folder, &hosts).unwrap().len(), 0);
    hosts
        .iter()
        .for_each(|host| certs::check(folder, host).unwrap());
    #[cfg(unix)]
    for key in ["ca.key", "a.key"] {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(
            fs::metadata(folder.join(key)).unwrap().permissions().mode() & 0o077,
            0
        );
    }
    let trusted = fs::read(folder.join("ca.crt")).unwrap();
    fs::remove_file(folder.join("ca.key")).unwrap();
    assert!(
        certs::issue(folder, &[name("b")])
            .unwrap_err()
            .to_string()
            .contains("ca.key")
    );
    assert_eq!(fs::read(folder.join("ca.crt")).unwrap(), trusted);
}

#[test]
fn files_saved_on_windows_are_read() {
    let root = tempfile::tempdir().unwrap();
    for (index, file) in certs::issue(root.path(), &[name("a")])
        .unwrap()
        .iter()
        .enumerate()
    {
        let text = format!(
            "\u{feff}{}",
            fs::read_to_string(file).unwrap().replace('\n', "\r\n")
        );
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(
            file,
            if index % 2 == 0 {
                utf16
            } else {
                text.into_bytes()
            },
        )
        .unwrap();
    }
    certs::check(root.path(), &name("a")).unwrap();
    certs::renew(root.path(), &[name("a")]).unwrap();
    certs::check(root.path(), &name("a")).unwrap();
}
