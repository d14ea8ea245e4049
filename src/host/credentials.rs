//! Keeps the API's tokens and certificate in step with their files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use worldtree_topology::{Protection, TlsFiles, TopologyError};

use super::files::{Saves, off_thread};
use crate::security::Gate;
use crate::security::tls::{self, CurrentCertificate, TlsError};
use crate::security::tokens::{self, Keyring};

#[derive(Debug, thiserror::Error)]
pub(crate) enum TokensError {
    #[error("there is no tokens file {}; make it with `worldtree token create`, or copy it from another host", .0.display())]
    Missing(PathBuf),
    #[error(transparent)]
    Broken(TopologyError),
}

/// The tokens of the file that `security.tokens` names.
#[derive(Default)]
pub(super) struct TokensFile {
    path: Option<PathBuf>,
    saves: Saves,
    keyring: Arc<Keyring>,
}

impl TokensFile {
    /// Reads the file if it is another one, was saved, or `force` is set. `None`: there was no need.
    ///
    /// A file with a mistake leaves the tokens as they were. One that is gone leaves none.
    pub(super) async fn refresh(
        &mut self,
        path: Option<PathBuf>,
        force: bool,
    ) -> Option<Result<(), TokensError>> {
        let paths = Vec::from_iter(path.clone());
        if self.path != path {
            *self = TokensFile {
                path: path.clone(),
                ..TokensFile::default()
            };
        } else if !force && !self.saves.settled(paths.clone()).await {
            return None;
        }
        self.saves.mark_read(paths).await;
        let Some(path) = path else {
            return Some(Ok(()));
        };
        let loaded = off_thread(move || match path.try_exists() {
            Ok(false) => Err(TokensError::Missing(path)),
            _ => tokens::load(&path).map_err(TokensError::Broken),
        });
        Some(match loaded.await {
            Ok(tokens) => {
                tracing::info!(tokens = tokens.len(), "read the API's tokens");
                self.keyring = Arc::new(Keyring::new(tokens));
                Ok(())
            }
            Err(error @ TokensError::Missing(_)) => {
                self.keyring = Arc::default();
                Err(error)
            }
            Err(error) => Err(error),
        })
    }

    /// An edit from another host can leave a listener exposed without tokens. Then nobody gets in.
    pub(super) fn gate(&self, protection: &Protection, exposed: bool) -> Gate {
        match protection {
            Protection::Path(_) => Gate::Tokens(self.keyring.clone()),
            Protection::Unset if exposed => Gate::default(),
            Protection::Unset | Protection::Waived => Gate::Open,
        }
    }
}

/// The certificate of the files that a listener's `tls` names.
#[derive(Default)]
pub(super) struct CertificateFiles {
    files: Option<TlsFiles>,
    saves: Saves,
    pub current: Arc<CurrentCertificate>,
}

impl CertificateFiles {
    /// As [`TokensFile::refresh`]. Until a whole, matching pair is there, the old one stays in use.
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
        Some(loaded.map(|certificate| self.current.set(certificate)))
    }
}
