//! Has the linker pack the program's relocations, where the C library can read that form.
//!
//! Unpacked they take 1.5 MB, which every start reads and every process keeps in its resident set.

use std::env;
use std::process::Command;

/// The first version of glibc that reads them.
const OLDEST: (u32, u32) = (2, 36);

/// Of the machine that builds. `None` if it has another C library.
fn glibc() -> Option<(u32, u32)> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output();
    let text = String::from_utf8(output.ok()?.stdout).ok()?;
    let mut numbers = text.trim().strip_prefix("glibc ")?.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

fn main() {
    println!("cargo::rerun-if-changed=src/build.rs");
    if env::var("HOST") == env::var("TARGET") && glibc() >= Some(OLDEST) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}
