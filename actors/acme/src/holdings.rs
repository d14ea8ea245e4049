//! The keys and certificates that this host has, in memory and in its data directory.
//!
//! The folder has the file `account`, and a file in `sites` for each site. All are sealed files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{WallTime, sealed};

use crate::certificate::{Certificate, Issued, Secret};

const FORMAT: u32 = 1;
const ACCOUNT: &str = "account";
const SITES: &str = "sites";

/// The cluster's key at every CA, which finds the account by it. Of two, every host keeps the earlier.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct AccountKey {
    pub created: WallTime,
    pub key: Secret,
}

#[derive(Serialize, Deserialize)]
struct File<T> {
    format: u32,
    content: T,
}

#[derive(Default)]
pub(crate) struct Held {
    account: Option<AccountKey>,
    certificates: BTreeMap<String, Arc<Certificate>>,
    /// The sites for which this host runs an order, or is about to.
    pub ordering: BTreeSet<String>,
    /// Counts the changes.
    version: u64,
    account_is_unsaved: bool,
    unsaved: BTreeSet<String>,
}

impl Held {
    pub fn account(&self) -> Option<&AccountKey> {
        self.account.as_ref()
    }

    pub fn certificates(&self) -> &BTreeMap<String, Arc<Certificate>> {
        &self.certificates
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Returns the key that stays.
    pub fn offer_account(&mut self, offered: AccountKey) -> AccountKey {
        if let Some(own) = self.account.as_ref().filter(|own| **own <= offered) {
            return own.clone();
        }
        self.version += 1;
        self.account_is_unsaved = true;
        self.account.insert(offered).clone()
    }

    /// Whether it was later than the one held, and so was taken.
    pub fn offer(&mut self, offered: Certificate) -> bool {
        let site = offered.issued.site.clone();
        let own = self.certificates.get(&site);
        let is_later = own.is_none_or(|own| own.issued.obtained < offered.issued.obtained);
        if is_later {
            self.version += 1;
            self.unsaved.insert(site.clone());
            self.certificates.insert(site, Arc::new(offered));
        }
        is_later
    }

    pub fn remove_if(&mut self, mut is_spare: impl FnMut(&Certificate) -> bool) {
        for (site, _) in self.certificates.extract_if(.., |_, it| is_spare(it)) {
            self.version += 1;
            self.unsaved.insert(site);
        }
    }
}

pub(crate) struct Holdings {
    held: Mutex<Held>,
    folder: PathBuf,
    /// Keeps an older state from being written over a newer one.
    saving: tokio::sync::Mutex<()>,
}

impl Holdings {
    /// A file that cannot be used is passed over: another holder or the CA replaces it.
    pub fn open(folder: PathBuf) -> Self {
        let mut held = Held {
            account: read(&folder.join(ACCOUNT)),
            ..Held::default()
        };
        let files = fs::read_dir(folder.join(SITES)).into_iter().flatten();
        // A name with a dot in front is a draft that a crash left behind.
        let is_whole = |file: &fs::DirEntry| !file.file_name().as_encoded_bytes().starts_with(b".");
        for file in files.flatten().filter(is_whole) {
            match read::<Issued>(&file.path()).map(Certificate::new) {
                Some(Ok(certificate)) => drop(held.offer(certificate)),
                Some(Err(error)) => tracing::warn!("{error}"),
                None => {}
            }
        }
        held.unsaved.clear();
        Self {
            held: Mutex::new(held),
            folder,
            saving: tokio::sync::Mutex::default(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Held> {
        self.held.lock()
    }

    /// Writes what has changed. After a failure it is still served, and the next call tries again.
    pub async fn save(&self) -> io::Result<()> {
        let _saving = self.saving.lock().await;
        let (version, account, sites) = {
            let held = self.lock();
            let now = |site: &String| (site.clone(), held.certificates.get(site).cloned());
            let account = held.account.clone().filter(|_| held.account_is_unsaved);
            let sites: Vec<_> = held.unsaved.iter().map(now).collect();
            (held.version, account, sites)
        };
        if account.is_none() && sites.is_empty() {
            return Ok(());
        }
        let folder = self.folder.clone();
        tokio::task::spawn_blocking(move || {
            let mut builder = DirBuilder::new();
            (builder.recursive(true).mode(0o700)).create(folder.join(SITES))?;
            if account.is_some() {
                write(&folder.join(ACCOUNT), account)?;
            }
            sites.iter().try_for_each(|(site, certificate)| {
                let issued = certificate.as_ref().map(|it| &it.issued);
                write(&folder.join(SITES).join(site), issued)
            })
        })
        .await??;
        let mut held = self.lock();
        if held.version == version {
            held.account_is_unsaved = false;
            held.unsaved.clear();
        }
        Ok(())
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let file = sealed::read::<File<T>>(path, FORMAT)
        .inspect_err(|error| tracing::warn!("{} is passed over: {error}", path.display()));
    Some(file.ok()??.content)
}

/// Without content, the file is removed.
fn write(path: &Path, content: Option<impl Serialize>) -> io::Result<()> {
    let format = FORMAT;
    match content {
        Some(content) => sealed::write(path, &File { format, content }),
        None if path.exists() => fs::remove_file(path),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::certificate::tests::{DAY, START, issued};

    #[tokio::test]
    async fn the_later_certificate_and_the_earlier_account_are_stored_for_their_owner_alone() {
        let data = tempfile::tempdir().unwrap();
        let folder = data.path().join("acme");
        let holdings = Holdings::open(folder.clone());
        for (site, day) in [("a.test", 2), ("a.test", 3), ("a.test", 1), ("b.test", 1)] {
            let (mut issued, time) = (issued(site, &[site]), START + DAY * day);
            issued.obtained = time;
            let (key, mut held) = (issued.key.clone(), holdings.lock());
            held.offer_account(AccountKey { created: time, key });
            held.offer(Certificate::new(issued).unwrap());
        }
        holdings.save().await.unwrap();
        let mode = |name| folder.join(name).metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(
            ["", ACCOUNT, "sites/a.test"].map(mode),
            [0o700, 0o600, 0o600]
        );

        fs::write(folder.join("sites/b.test"), "damaged").unwrap();
        let holdings = Holdings::open(folder.clone());
        {
            let mut held = holdings.lock();
            assert_eq!(held.account().unwrap().created, START + DAY);
            let times = held.certificates().values().map(|it| it.issued.obtained);
            assert_eq!(Vec::from_iter(times), [START + DAY * 3]);
            held.remove_if(|_| true);
        }
        holdings.save().await.unwrap();
        assert!(!folder.join("sites/a.test").exists());
    }
}
