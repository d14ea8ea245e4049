//! A certificate with its key: as it is stored and sent, and as it is served.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use instant_acme::CertificateIdentifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, Der, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use worldtree_mesh::WallTime;
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::prelude::X509Certificate;
use x509_parser::time::ASN1Time;

/// The end is near in the last sixth of a lifetime, but for no longer than this.
const LONGEST_WARNING: Duration = Duration::from_secs(14 * 86_400);

/// A private key in PEM form. No log or error shows it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(a key)")
    }
}

/// The result of an order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Issued {
    pub site: String,
    pub directory: String,
    /// Of two certificates of a site, every host keeps the later.
    pub obtained: WallTime,
    /// Also the optional names that could not be proved, so that their lack causes no further order.
    pub asked: Vec<String>,
    /// In PEM form.
    pub chain: String,
    pub key: Secret,
}

#[derive(Debug, thiserror::Error)]
#[error("the certificate of {site} cannot be used: {cause}")]
pub(crate) struct Unusable {
    site: String,
    cause: Box<dyn std::error::Error + Send + Sync>,
}

/// A chain that has been checked against its key.
pub struct Certificate {
    pub(crate) issued: Issued,
    pub(crate) validity: Validity,
    /// Its name in requests for renewal information (RFC 9773, section 4.1).
    pub(crate) id: Option<CertificateIdentifier<'static>>,
    names: Vec<String>,
    served: Arc<CertifiedKey>,
}

pub(crate) fn provider() -> CryptoProvider {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    rustls::crypto::ring::default_provider()
}

impl Certificate {
    pub(crate) fn new(issued: Issued) -> Result<Self, Unusable> {
        let site = issued.site.clone();
        Self::parse(issued).map_err(|cause| Unusable { site, cause })
    }

    fn parse(issued: Issued) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let chain = CertificateDer::pem_slice_iter(issued.chain.as_bytes());
        let key = PrivateKeyDer::from_pem_slice(issued.key.0.as_bytes())?;
        let served = CertifiedKey::from_der(chain.collect::<Result<_, _>>()?, key, &provider())?;
        let served = Arc::new(served);
        let (_, leaf) = x509_parser::parse_x509_certificate(served.end_entity_cert()?)?;
        let alternatives = leaf.subject_alternative_name()?;
        let names = (alternatives.iter())
            .flat_map(|extension| &extension.value.general_names)
            .filter_map(|name| match name {
                GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
                _ => None,
            });
        Ok(Self {
            names: names.collect(),
            validity: Validity::read(&leaf),
            id: renewal_id(&leaf),
            served: served.clone(),
            issued,
        })
    }

    pub fn served(&self) -> Arc<CertifiedKey> {
        self.served.clone()
    }

    /// Whether a client accepts it for this name, which is in lower case.
    pub fn covers(&self, name: &str) -> bool {
        let parent = name.split_once('.').map(|(_, parent)| parent);
        let fits =
            |own: &String| own == name || parent.is_some() && own.strip_prefix("*.") == parent;
        self.names.iter().any(fits)
    }
}

fn renewal_id(leaf: &X509Certificate) -> Option<CertificateIdentifier<'static>> {
    let authority =
        leaf.iter_extensions()
            .find_map(|extension| match extension.parsed_extension() {
                ParsedExtension::AuthorityKeyIdentifier(id) => id.key_identifier.as_ref(),
                _ => None,
            })?;
    let [authority, serial] = [authority.0, leaf.raw_serial()].map(Der::from_slice);
    Some(CertificateIdentifier::new(authority, serial))
}

/// The time in which a certificate is valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub(crate) start: WallTime,
    pub(crate) end: WallTime,
}

/// A certificate has to be replaced. The text stays the same from day to day, so it is logged once.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NearEnd {
    #[error("it expires soon, at {}", date(*.0))]
    Soon(WallTime),
    #[error("it expired at {}", date(*.0))]
    Past(WallTime),
}

pub(crate) fn date(time: WallTime) -> jiff::Timestamp {
    jiff::Timestamp::from_second((time.0 / 1000).cast_signed()).unwrap_or(jiff::Timestamp::MAX)
}

impl Validity {
    /// That of the first certificate of a chain.
    pub fn of(served: &CertifiedKey) -> Option<Self> {
        let (_, leaf) = x509_parser::parse_x509_certificate(served.cert.first()?).ok()?;
        Some(Self::read(&leaf))
    }

    fn read(leaf: &X509Certificate) -> Self {
        let time = |time: ASN1Time| WallTime(time.timestamp().max(0).cast_unsigned() * 1000);
        Self {
            start: time(leaf.validity().not_before),
            end: time(leaf.validity().not_after),
        }
    }

    pub(crate) fn lifetime(self) -> Duration {
        self.end.since(self.start)
    }

    pub fn check(self, now: WallTime) -> Result<(), NearEnd> {
        if now > self.end {
            Err(NearEnd::Past(self.end))
        } else if self.end.since(now) < LONGEST_WARNING.min(self.lifetime() / 6) {
            Err(NearEnd::Soon(self.end))
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub const DAY: Duration = Duration::from_secs(86_400);
    /// 2030-01-01.
    pub const START: WallTime = WallTime(1_893_456_000_000);

    /// It is valid for 90 days from [`START`].
    pub fn issued(site: &str, names: &[&str]) -> Issued {
        let asked: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let mut params = rcgen::CertificateParams::new(asked.clone()).unwrap();
        params.not_before = rcgen::date_time_ymd(2030, 1, 1);
        params.not_after = rcgen::date_time_ymd(2030, 4, 1);
        params.use_authority_key_identifier_extension = true;
        params.key_identifier_method = rcgen::KeyIdMethod::PreSpecified(vec![0xfb, 0xff]);
        params.serial_number = Some(vec![0x87, 0x65, 0x43, 0x21].into());
        let key = rcgen::KeyPair::generate().unwrap();
        Issued {
            site: site.to_owned(),
            directory: "https://ca.test/".to_owned(),
            obtained: START,
            asked,
            chain: params.self_signed(&key).unwrap().pem(),
            key: Secret(key.serialize_pem()),
        }
    }

    #[test]
    fn a_certificate_is_read_and_needs_its_own_key() {
        let one = issued("a.test", &["a.test", "*.a.test"]);
        assert!(!format!("{one:?}").contains("PRIVATE"));
        let read = Certificate::new(one.clone()).unwrap();
        let covered = ["a.test", "x.a.test", "x.y.a.test", "test"].map(|name| read.covers(name));
        assert_eq!(covered, [true, true, false, false]);
        // The serial number keeps the zero that makes it positive.
        assert_eq!(read.id.unwrap().to_string(), "-_8.AIdlQyE");
        let key = issued("a.test", &["a.test"]).key;
        assert!(Certificate::new(Issued { key, ..one }).is_err());
    }

    #[test]
    fn the_end_is_near_for_a_sixth_of_the_lifetime_or_two_weeks() {
        for (days, warned) in [(6, 1), (90, 14), (3650, 14)] {
            let end = START + DAY * days;
            let validity = Validity { start: START, end };
            let from = START + DAY * (days - warned);
            assert_eq!(validity.check(from), Ok(()));
            assert_eq!(validity.check(from + DAY / 24), Err(NearEnd::Soon(end)));
            assert_eq!(validity.check(end + DAY), Err(NearEnd::Past(end)));
        }
    }
}
