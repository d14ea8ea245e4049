//! Keeps a certificate in step with its files.

use std::path::Path;
use std::sync::Arc;

use worldtree_acme::{NearEnd, Validity};
use worldtree_topology::{TlsFiles, WallTime};

use super::files::{Saves, off_thread};
use crate::security::tls::{self, CurrentCertificate, TlsError};

/// The subject under which the end of a certificate from files is listed.
pub(super) fn end_of(owner: &str) -> String {
    format!("certificate file of {owner}")
}

/// The certificate of the files that a listener's `tls` names.
#[derive(Default)]
pub(super) struct CertificateFiles {
    files: Option<TlsFiles>,
    saves: Saves,
    validity: Option<Validity>,
    pub current: Arc<CurrentCertificate>,
}

impl CertificateFiles {
    /// Reads the files if they are others, were saved, or `force` is set. `None`: there was no need.
    ///
    /// Until a whole, matching pair is there, the old one stays in use.
    pub(super) async fn refresh(
        &mut self,
        folder: &Path,
        files: Option<&TlsFiles>,
        force: bool,
    ) -> Option<Result<(), TlsError>> {
        let paths: Vec<_> = files
            .iter()
            .flat_map(|files| [folder.join(&files.cert), folder.join(&files.key)])
            .collect();
        if self.files.as_ref() == files && !force && !self.saves.settled(paths.clone()).await {
            return None;
        }
        self.files = files.cloned();
        self.saves.mark_read(paths).await;
        let (folder, Some(files)) = (folder.to_owned(), files.cloned()) else {
            return Some(Ok(()));
        };
        let loaded = off_thread(move || tls::load(&folder, &files)).await;
        Some(loaded.map(|certificate| {
            self.validity = Validity::of(&certificate);
            self.current.set(certificate);
        }))
    }

    /// Fails if the files' certificate has to be replaced.
    pub(super) fn check_end(&self, now: WallTime) -> Result<(), NearEnd> {
        let validity = self.files.as_ref().and(self.validity);
        validity.map_or(Ok(()), |validity| validity.check(now))
    }
}
