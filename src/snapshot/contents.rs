//! Checks a snapshot, and reads all its attachments but the bodies of files.

use std::collections::BTreeMap;
use std::fmt::Display;

use tokio::io::AsyncRead;
use worldtree_acme::Acme;
use worldtree_documents::Purge;
use worldtree_store::{Attachments, SnapshotSummary};

use super::{Error, Item, Snapshot};
use crate::security::tokens::TokenSet;

/// An attachment that is read into memory. The certificates of 10,000 sites take a quarter of this.
const MAX_ITEM_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(crate) struct Contents {
    summary: SnapshotSummary,
    pub topology: Option<String>,
    pub(super) tokens: TokenSet,
    /// The export, and the sites in it.
    pub(super) certificates: Option<(Vec<u8>, Vec<String>)>,
    pub(super) sites: BTreeMap<String, SiteContents>,
}

#[derive(Default)]
pub(super) struct SiteContents {
    pub purges: Vec<Purge>,
    pub files: BTreeMap<String, blake3::Hash>,
}

impl Contents {
    pub(crate) async fn read(input: impl AsyncRead + Unpin) -> Result<Self, Error> {
        let (mut attachments, mut contents) = (Attachments::open(input).await?, Self::default());
        while let Some(name) = attachments.next_name().await? {
            let item = Item::named(&name).ok_or_else(|| unreadable(&name, "it is unknown"))?;
            let (mut hasher, mut bytes) = (blake3::Hasher::new(), Vec::new());
            while let Some(piece) = attachments.next_bytes().await? {
                match item {
                    Item::File { .. } => drop(hasher.update(&piece)),
                    _ if bytes.len() + piece.len() > MAX_ITEM_BYTES => {
                        return Err(unreadable(&name, "it is too large"));
                    }
                    _ => bytes.extend_from_slice(&piece),
                }
            }
            let taken = contents.take(item, bytes, hasher.finalize());
            taken.map_err(|cause| unreadable(&name, cause))?;
        }
        contents.summary = attachments.summary();
        Ok(contents)
    }

    fn take(&mut self, item: Item, bytes: Vec<u8>, hash: blake3::Hash) -> anyhow::Result<()> {
        match item {
            Item::Topology => self.topology = Some(String::from_utf8(bytes)?),
            Item::Tokens => self.tokens = rmp_serde::from_slice(&bytes)?,
            Item::Certificates => {
                let sites = Acme::sites_in(&bytes)?;
                self.certificates = Some((bytes, sites));
            }
            Item::Purges { site } => self.site(site).purges = rmp_serde::from_slice(&bytes)?,
            Item::File { site, name } => drop(self.site(site).files.insert(name.to_owned(), hash)),
        }
        Ok(())
    }

    fn site(&mut self, name: &str) -> &mut SiteContents {
        self.sites.entry(name.to_owned()).or_default()
    }

    pub(crate) fn summary(&self) -> Snapshot {
        Snapshot {
            leaves: self.summary.leaves,
            records: self.summary.records,
            files: self
                .sites
                .values()
                .map(|site| site.files.len() as u64)
                .sum(),
            bytes: self.summary.bytes,
        }
    }
}

fn unreadable(name: &str, cause: impl Display) -> Error {
    Error::Unreadable {
        name: name.to_owned(),
        cause: cause.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, TryStreamExt, stream};
    use tokio_util::io::StreamReader;
    use worldtree_store::Attached;

    use super::*;
    use crate::testing::{Tree, run};

    #[test]
    fn an_item_may_have_256_mib() {
        run(async {
            let world = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {rome}";
            let tree = Tree::spawn(world).await.unwrap();
            let store = tree.internals("a").unwrap().store;
            for (size, is_read) in [(256 << 20, true), ((256 << 20) + 1, false)] {
                let item = [
                    Attached::Name(Item::Topology.name()),
                    Attached::Bytes(vec![0; size].into()),
                ];
                let file = store.save(stream::iter(item.map(Ok)).boxed()).await;
                let file = file.unwrap().map_err(std::io::Error::other);
                match Contents::read(StreamReader::new(Box::pin(file))).await {
                    Ok(read) => assert!(is_read && read.topology.unwrap().len() == size),
                    Err(error) => assert!(!is_read && error.to_string().contains("too large")),
                }
            }
        });
    }
}
