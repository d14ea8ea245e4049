//! Finds out what there is: the objects in a scope, page by page, and the leaves that have one object.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::{DomainId, Slice};

use crate::api::{AddressView, LocationError};
use crate::directory::Directory;
use crate::search::mail::Inspect;
use crate::service::{LOOKUP_WITHIN, Location};
use crate::values::Handle;

/// Leaves that are asked at the same time.
const CONCURRENT_LEAVES: usize = 64;

/// Asks for the first objects, in the order of their handles' text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Survey {
    pub after: String,
    /// A part of the handle, in lower case.
    pub search: String,
    /// If there are any, the handle starts with one of these.
    pub prefixes: Vec<String>,
    pub sought: Sought,
    pub limit: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Sought {
    Any,
    /// Those with an address that is handed out.
    Passing,
    /// Those with one that is not.
    Failing,
    These(BTreeSet<Handle>),
}

impl Mail for Survey {
    const KIND: &'static str = "location.survey";
    const BULK: bool = true;
    /// Each object with its passing and its failing addresses.
    type Reply = (Slice, Vec<(Handle, u64, u64)>);
}

/// The addresses of one object.
#[derive(Debug, Default)]
pub struct Census {
    pub passing: u64,
    pub failing: u64,
    pub leaves: Vec<DomainId>,
}

#[derive(Debug, Default)]
pub struct Surveyed {
    pub objects: BTreeMap<String, Census>,
    pub unreachable: BTreeSet<DomainId>,
}

impl Survey {
    /// One pass over a leaf's partition, which keeps no more than a page.
    pub(crate) fn of(&self, directory: &Directory) -> <Self as Mail>::Reply {
        let mut first: BTreeMap<&str, (&Handle, u64, u64)> = BTreeMap::new();
        for handle in directory.handles_in_any_order() {
            let text = handle.as_str();
            let is_past = first.len() >= self.limit
                && first.last_key_value().is_none_or(|(last, _)| text > *last);
            let is_allowed = || {
                self.prefixes.is_empty()
                    || self.prefixes.iter().any(|prefix| text.starts_with(prefix))
            };
            if is_past
                || *text <= *self.after
                || handle.is_reserved()
                || !text.contains(&self.search)
                || !is_allowed()
            {
                continue;
            }
            let contacts = directory.contacts(handle);
            let failing = contacts.iter().filter(|contact| contact.disabled).count() as u64;
            let passing = contacts.len() as u64 - failing;
            let is_sought = match &self.sought {
                Sought::Any => passing + failing > 0,
                Sought::Passing => passing > 0,
                Sought::Failing => failing > 0,
                Sought::These(handles) => handles.contains(handle),
            };
            if is_sought {
                first.insert(text, (handle, passing, failing));
            }
            if first.len() > self.limit {
                first.pop_last();
            }
        }
        let found = first
            .into_values()
            .map(|(handle, passing, failing)| (handle.clone(), passing, failing));
        (directory.position().key.slice, found.collect())
    }
}

impl Location {
    /// An object of the whole page is on the page of each leaf that has it, so its counts are complete.
    pub async fn survey(
        &self,
        leaves: &[DomainId],
        survey: Survey,
    ) -> Result<Surveyed, LocationError> {
        let mut first = self.survey_once(leaves, &survey).await?;
        if survey.sought == Sought::Any || first.objects.is_empty() {
            return Ok(first);
        }
        // The leaves where an object is otherwise have left it out.
        let handles = first
            .objects
            .keys()
            .filter_map(|text| Handle::parse(text).ok());
        let sought = Sought::These(handles.collect());
        let mut all = self
            .survey_once(leaves, &Survey { sought, ..survey })
            .await?;
        all.unreachable.append(&mut first.unreachable);
        // One that has gone meanwhile stays, or the page would seem to be the last.
        for (handle, census) in first.objects {
            all.objects.entry(handle).or_insert(census);
        }
        Ok(all)
    }

    async fn survey_once(
        &self,
        leaves: &[DomainId],
        survey: &Survey,
    ) -> Result<Surveyed, LocationError> {
        let ask = async |leaf: &DomainId| {
            let mut found = Vec::new();
            let ask = |slot| self.ask_partition(*leaf, slot, survey.clone());
            let visited = self.visit_partitions(*leaf, None, ask, |(slice, objects), is_new| {
                found.extend(
                    objects
                        .into_iter()
                        .filter(|(handle, ..)| is_new(handle.slot())),
                );
                Ok(slice)
            });
            (*leaf, visited.await.map(|()| found))
        };
        let (mut all, mut answers) = (
            Surveyed::default(),
            stream::iter(leaves).map(ask).buffered(CONCURRENT_LEAVES),
        );
        while let Some((leaf, answer)) = answers.next().await {
            if let Err(LocationError::Unreachable(_)) = answer {
                all.unreachable.insert(leaf);
                continue;
            }
            for (handle, passing, failing) in answer? {
                let census = all.objects.entry(handle.to_string()).or_default();
                census.passing += passing;
                census.failing += failing;
                census.leaves.push(leaf);
            }
            while all.objects.len() > survey.limit {
                all.objects.pop_last();
            }
        }
        Ok(all)
    }

    /// All addresses of an object under these domains, disabled ones too, and the domains that did not answer.
    pub async fn addresses_under(
        &self,
        handle: &Handle,
        domains: &[DomainId],
    ) -> Result<(Vec<AddressView>, Vec<DomainId>), LocationError> {
        let _place = self.admit_read()?;
        let (mut addresses, mut silent, mut level) = (Vec::new(), Vec::new(), domains.to_vec());
        let inspect = async |domain| {
            let inspect = Inspect {
                handle: handle.clone(),
                with_lifted: true,
            };
            (
                domain,
                self.router()
                    .read(None, domain, handle.slot(), inspect, LOOKUP_WITHIN)
                    .await,
            )
        };
        while !level.is_empty() {
            for (domain, inspection) in
                join_all(std::mem::take(&mut level).into_iter().map(inspect)).await
            {
                let Some(inspection) = inspection else {
                    silent.push(domain);
                    continue;
                };
                // A field whose subdomain has not vouched for it may be out of date.
                let fields = inspection
                    .record
                    .into_iter()
                    .flat_map(|record| record.fields);
                let fields = fields.filter(|field| !inspection.below.contains(&field.subdomain));
                addresses.extend(fields.flat_map(|field| field.addresses));
                level.extend(inspection.below);
            }
        }
        Ok((addresses, silent))
    }
}
