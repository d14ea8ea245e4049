//! Pools by themselves: on a volume whose size the test decides, and with files of an earlier version.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use tempfile::TempDir;
use worldtree_caching::Selector;
use worldtree_policies::PolicyId;
use worldtree_topology::Caching;

use super::volume::Room;
use super::*;
use crate::copy::{FileBody, Grant};
use crate::disk::SystemDisk;

const MIB: u64 = 1 << 20;
const NOW: WallTime = WallTime(1_000_000);

/// A volume of 40 MiB and 400 files, of which 10 MiB and 100 files are to stay free.
struct Small {
    folder: Arc<TempDir>,
    volume: Arc<Volume>,
    /// The bytes that the store takes.
    store: Arc<AtomicU64>,
}

/// The bytes and the files in the pools under `folder`.
fn taken(folder: &TempDir) -> (u64, u64) {
    let pools = folder.path().read_dir().unwrap();
    let files = pools.flat_map(|pool| pool.unwrap().path().read_dir().unwrap());
    let rooms = files.map(|file| footprint(file.unwrap().metadata().unwrap().len()));
    rooms.fold((0, 0), |(bytes, files), room| (bytes + room, files + 1))
}

impl Small {
    fn new() -> Self {
        let (folder, store) = (
            Arc::new(TempDir::new().unwrap()),
            Arc::<AtomicU64>::default(),
        );
        let (measured, beside) = (Arc::clone(&folder), Arc::clone(&store));
        let volume = Volume::measured_by(move || {
            let (bytes, files) = taken(&measured);
            [
                (40 * MIB, bytes + beside.load(Ordering::Relaxed)),
                (400, files),
            ]
            .map(|(total, used)| Room {
                total,
                free: total.saturating_sub(used),
            })
        });
        Self {
            folder,
            volume,
            store,
        }
    }

    fn pool(&self, name: &str, quota: u64) -> Arc<Pool> {
        let (folder, volume) = (self.folder.path().join(name), Arc::clone(&self.volume));
        let pool = Pool::new(
            folder,
            quota,
            volume,
            Arc::new(SystemDisk),
            Clock::simulated(NOW),
        );
        pool.open().unwrap();
        pool
    }
}

fn record(document: &str, body: &[u8]) -> Record {
    Record {
        document: document.into(),
        status: 200,
        fields: Default::default(),
        selector: Selector::Any,
        grant: Grant {
            policy: PolicyId::Invalidate,
            session: 0,
            purges: Default::default(),
            cache: Caching::Safe,
        },
        checked: NOW,
        age: Duration::ZERO,
        digest: Some(Digest::of(body)),
        checksums: Default::default(),
        sliced: None,
    }
}

fn published(document: &str) -> Arc<Published> {
    Arc::new(Published::new(document.into(), Arc::default()))
}

/// Stores a copy that takes `room` with its record.
fn store(pool: &Arc<Pool>, document: &str, room: u64) -> Option<FileBody> {
    let body = vec![7; room as usize - 2000];
    let (draft, record) = (
        pool.draft(Some(body.len() as u64))?,
        record(document, &body),
    );
    let committed = draft.commit(vec![body.into()], record, &published(document), 0);
    committed.ok().map(|(_, content)| content)
}

fn holds(pool: &Pool, document: &str) -> bool {
    pool.holds(DocumentKey::of(document))
}

#[tokio::test(start_paused = true)]
async fn pools_leave_a_quarter_of_the_bytes_and_of_the_files_and_the_largest_gives_way() {
    let small = Small::new();
    let [quiet, busy] = ["quiet", "busy"].map(|name| small.pool(name, u64::MAX));
    store(&quiet, "/kept", MIB).unwrap();
    for (room, count, full) in [
        (MIB, 40, (30 * MIB, 30)),
        (4096, 400, (MIB + 299 * 4096, 300)),
    ] {
        for number in 0..count {
            store(&busy, &format!("/{room}/{number}"), room).unwrap();
            let (bytes, files) = taken(&small.folder);
            assert!(bytes <= 30 * MIB && files <= 300);
        }
        assert_eq!(taken(&small.folder), full);
        assert!(holds(&quiet, "/kept"));
        // One that could never fit costs no other its place.
        assert!(store(&busy, "/huge", 31 * MIB).is_none());
        assert_eq!(taken(&small.folder), full);
        busy.clear();
        busy.sweep();
    }
}

#[tokio::test(start_paused = true)]
async fn copies_give_way_as_the_store_grows_and_come_back_when_there_is_room() {
    let small = Small::new();
    let pool = small.pool("site", u64::MAX);
    for number in 0..20 {
        store(&pool, &format!("/{number}"), MIB).unwrap();
    }
    for (beside, left, is_short) in [
        (10, 20, false),
        (20, 10, false),
        (25, 5, false),
        (35, 0, true),
        (0, 0, false),
    ] {
        small.store.store(beside * MIB, Ordering::Relaxed);
        small.volume.give_way();
        assert_eq!(
            (taken(&small.folder).1, small.volume.is_short()),
            (left, is_short)
        );
        assert_eq!(store(&pool, "/next", 4096).is_none(), is_short);
        pool.remove(DocumentKey::of("/next"));
        pool.sweep();
    }
}

#[tokio::test(start_paused = true)]
async fn expired_copies_go_first_for_the_quota_and_for_the_volume() {
    let small = Small::new();
    let (tight, other) = (small.pool("tight", 3 * MIB), small.pool("other", u64::MAX));
    for (document, expires) in [
        ("/old", NOW.0 + 1),
        ("/expired", NOW.0),
        ("/expired too", NOW.0),
    ] {
        store(&tight, document, MIB).unwrap();
        tight.expires(DocumentKey::of(document), WallTime(expires));
    }
    store(&tight, "/new", MIB).unwrap();
    assert!(holds(&tight, "/old") && !holds(&tight, "/expired"));
    for number in 0..28 {
        store(&other, &format!("/{number}"), MIB).unwrap();
    }
    assert!(holds(&tight, "/old") && !holds(&tight, "/expired too") && holds(&other, "/0"));
}

#[tokio::test(start_paused = true)]
async fn damage_in_a_large_body_is_found_at_loading_or_else_at_its_block() {
    for (room, has_checksums, is_loaded) in [
        (16 * MIB + 2000, true, false),
        (16 * MIB + 2001, true, true),
        (17 * MIB, false, false),
    ] {
        let small = Small::new();
        let pool = small.pool("site", u64::MAX);
        let Some(FileBody { path, length, .. }) = store(&pool, "/a", room) else {
            panic!("the copy is stored");
        };
        let file = File::options().read(true).write(true).open(&*path).unwrap();
        if !has_checksums {
            let trailer = layout::trailer(record("/a", &vec![7; length as usize]), None).unwrap();
            file.set_len(length).unwrap();
            file.write_all_at(&trailer, length).unwrap();
        }
        let last_byte = |content: &Content| {
            let read = |blocks| crate::disk::read_range(&file, blocks);
            content.checksums().unwrap().read(length - 1..length, read)
        };
        assert_eq!(
            last_byte(&pool.load(&published("/a"))[0].2).unwrap(),
            [7][..]
        );

        file.write_all_at(&[6], length - 1).unwrap();
        let loaded = pool.load(&published("/a"));
        assert_eq!(loaded.len(), usize::from(is_loaded));
        for (_, _, content) in loaded {
            assert!(last_byte(&content).is_err() && !content.is_readable());
        }
        assert_eq!(pool.damage.found().unwrap().0, 1);
    }
}

#[test]
fn on_a_large_volume_pools_leave_1_gib_and_10_000_files() {
    let has_room = |free: [u64; 2]| {
        let volume = Volume::measured_by(move || {
            free.map(|free| Room {
                total: 1 << 40,
                free,
            })
        });
        volume.reserve(MIB, 0).is_some()
    };
    let bytes = (1 << 30) + MIB;
    assert_eq!(
        [[bytes, 10_001], [bytes - 1, 10_001], [bytes, 10_000]].map(has_room),
        [true, false, false]
    );
}
