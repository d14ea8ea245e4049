//! Gathers what the cluster has besides the rows of its leaves.

use std::io;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use worldtree_documents::{AdminError, Body, Documents, require_puttable};
use worldtree_store::{Attached, SnapshotError};

use super::{Error, Item, Snapshots, of_site};

type Attaching = BoxStream<'static, io::Result<Attached>>;

impl Snapshots {
    /// It fails before the first byte if a leaf, a site or the holders of a certificate cannot be reached.
    pub(crate) async fn save(
        &self,
        with_files: bool,
    ) -> Result<impl Stream<Item = Result<Bytes, SnapshotError>> + use<>, Error> {
        let topology = self.documents.mesh().view().topology.clone();
        let mut items = vec![
            whole(Item::Topology, topology.source().into()),
            whole(Item::Tokens, packed(&self.tokens.known())?),
            whole(Item::Certificates, self.acme.export().await?),
        ];
        for site in topology.sites().map(|site| &site.name) {
            let purges = match self.documents.purges(site).await {
                Err(AdminError::OtherAdministrator) => continue,
                purges => purges.map_err(of_site(site))?,
            };
            items.push(whole(Item::Purges { site }, packed(&purges)?));
            if with_files {
                items.push(self.files(site).await.map_err(of_site(site))?);
            }
        }
        Ok(self
            .store
            .save(stream::iter(items).flatten().boxed())
            .await?)
    }

    async fn files(&self, site: &str) -> Result<Attaching, AdminError> {
        let files = self.documents.files(site).await?;
        // A larger file could be saved, but not put back.
        files
            .iter()
            .try_for_each(|file| require_puttable(file.length))?;
        let (documents, site) = (self.documents.clone(), site.to_owned());
        let read = move |file: worldtree_documents::SiteFile| {
            one_file(documents.clone(), site.clone(), file.name)
        };
        Ok(stream::iter(files).then(read).try_flatten().boxed())
    }
}

async fn one_file(documents: Documents, site: String, name: String) -> io::Result<Attaching> {
    let (site, name) = (&site, &name);
    match documents.read_file(site, name).await {
        Ok(body) => Ok(attached(Item::File { site, name }, body)),
        // It has been deleted since the list was made.
        Err(AdminError::NoSuchFile) => Ok(stream::empty().boxed()),
        Err(cause) => Err(io::Error::other(of_site(site)(cause))),
    }
}

fn attached(item: Item, body: Body) -> Attaching {
    let name = stream::iter([Ok(Attached::Name(item.name()))]);
    name.chain(body.into_chunks().map_ok(Attached::Bytes))
        .boxed()
}

fn whole(item: Item, bytes: Vec<u8>) -> Attaching {
    attached(item, Body::Full(bytes.into()))
}

fn packed(value: &impl Serialize) -> io::Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(io::Error::other)
}
