//! Linux's calls that fail where they would have to wait for a disk. They spare a hit its trips to another thread.

use std::fs::File;
use std::io::IoSliceMut;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::{ReadWriteFlags, preadv2};

pub(super) fn open(path: &Path) -> Option<File> {
    // Without `NONBLOCK`, a named pipe in the file's place would hold the thread.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let file = openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED);
    file.ok().map(File::from)
}

pub(super) fn read(file: &File, range: Range<u64>) -> Option<Bytes> {
    let mut bytes = vec![0; usize::try_from(range.end - range.start).ok()?];
    let buffers = &mut [IoSliceMut::new(&mut bytes)];
    let read = preadv2(file, buffers, range.start, ReadWriteFlags::NOWAIT).ok()?;
    (read == bytes.len()).then(|| bytes.into())
}
