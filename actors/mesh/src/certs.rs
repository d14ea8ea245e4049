//! Makes the mesh's CA and a certificate for each host.
//!
//! A host needs `ca.crt`, `HOST.crt` and `HOST.key`. `ca.key` makes certificates, and no host needs it.

use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use worldtree_topology::{HostName, stable_hash};

use crate::replace::Replacement;

use crate::link::tls::{Credentials, Pems};

/// The CAs that hosts trust. The first signs new certificates.
pub(crate) const CA_CERTIFICATE: &str = "ca.crt";
const CA_KEY: &str = "ca.key";
/// While the CA is being replaced: the new one, signed by the old.
const BRIDGE: &str = "ca.bridge.crt";

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Nothing renews certificates by itself, and one that expires splits the cluster, so they last long.
const HOST_DAYS: u32 = 3650;
const CA_DAYS: u32 = 2 * HOST_DAYS;
/// A bundle of hundreds of certificates fits.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why certificates cannot be made or used.
#[derive(Debug, thiserror::Error)]
pub enum CertsError {
    #[error("{} is missing; `worldtree certs` makes it", .0.display())]
    Missing(PathBuf),
    #[error("cannot use {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: String },
    #[error("cannot write {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error("the CA is already being replaced; drop the old one first")]
    Replacing,
    #[error("cannot make a certificate: {0}")]
    Make(#[from] rcgen::Error),
}

impl CertsError {
    pub(crate) fn unusable(path: &Path, cause: impl Display) -> Self {
        Self::Unusable {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}

/// Where one host's own files are.
#[derive(Clone, Debug)]
pub struct HostFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl HostFiles {
    /// `HOST.crt` and `HOST.key`; for a host named `ca`, `ca.host.crt` and `ca.host.key`.
    pub fn of(folder: &Path, host: &HostName) -> Self {
        let stem = if host.as_str() == "ca" {
            "ca.host"
        } else {
            host.as_str()
        };
        Self {
            certificate: folder.join(format!("{stem}.crt")),
            key: folder.join(format!("{stem}.key")),
        }
    }
}

/// The DNS name that stands for a topology host in its certificate. It is never resolved.
pub(crate) fn subject(host: &HostName) -> String {
    format!("{host}.mesh.worldtree.invalid")
}

/// Makes the CA if there is none, and a certificate for each host without a valid one. Returns the files written.
pub fn issue(folder: &Path, hosts: &[HostName]) -> Result<Vec<PathBuf>, CertsError> {
    let lacking: Vec<_> = hosts
        .iter()
        .filter(|host| check(folder, host).is_err())
        .cloned()
        .collect();
    if lacking.is_empty() {
        return Ok(Vec::new());
    }
    renew(folder, &lacking)
}

/// Gives each of these hosts a new key and certificate. Hosts take them in any order.
pub fn renew(folder: &Path, hosts: &[HostName]) -> Result<Vec<PathBuf>, CertsError> {
    let mut batch = Batch::default();
    let authority = if [CA_CERTIFICATE, CA_KEY]
        .iter()
        .any(|file| folder.join(file).exists())
    {
        Authority::load(folder)?
    } else {
        let (params, key) = new_ca()?;
        batch.secret(folder.join(CA_KEY), &key);
        batch.public(folder.join(CA_CERTIFICATE), params.self_signed(&key)?.pem());
        Authority {
            issuer: Issuer::new(params, key),
            bridge: String::new(),
        }
    };
    authority.certify(folder, hosts, &mut batch)?;
    batch.write(folder)
}

/// Makes a new CA and new certificates. The old CA signs the new one and stays trusted, so hosts
/// with old files and hosts with new ones accept each other. [`drop_old_ca`] ends that.
pub fn replace_ca(folder: &Path, hosts: &[HostName]) -> Result<Vec<PathBuf>, CertsError> {
    let old = Authority::load(folder)?;
    if !old.bridge.is_empty() {
        return Err(CertsError::Replacing);
    }
    let (params, key) = new_ca()?;
    let bridge = params.signed_by(&key, &old.issuer)?.pem();
    let trusted = params.self_signed(&key)?.pem() + &read(&folder.join(CA_CERTIFICATE))?;
    let mut batch = Batch::default();
    batch.public(folder.join(CA_CERTIFICATE), trusted);
    batch.secret(folder.join(CA_KEY), &key);
    batch.public(folder.join(BRIDGE), bridge.clone());
    Authority {
        issuer: Issuer::new(params, key),
        bridge,
    }
    .certify(folder, hosts, &mut batch)?;
    batch.write(folder)
}

/// Leaves only the newest CA in `ca.crt`. A host that has that file refuses the old certificates.
pub fn drop_old_ca(folder: &Path) -> Result<Vec<PathBuf>, CertsError> {
    const END: &str = "-----END CERTIFICATE-----";
    let path = folder.join(CA_CERTIFICATE);
    let mut batch = Batch::default();
    if let Some((newest, _)) = read(&path)?
        .split_once(END)
        .filter(|(_, rest)| rest.contains(END))
    {
        batch.public(path, format!("{newest}{END}\n"));
    }
    let written = batch.write(folder)?;
    let path = folder.join(BRIDGE);
    match fs::remove_file(&path) {
        Err(source) if source.kind() != io::ErrorKind::NotFound => {
            Err(CertsError::Write { path, source })
        }
        _ => Ok(written),
    }
}

/// Whether `host` could join the mesh with these files.
pub fn check(folder: &Path, host: &HostName) -> Result<(), CertsError> {
    Credentials::new(folder, host, Pems::read(folder, host)?).map(drop)
}

/// Reads a PEM file, also as an editor or PowerShell saves it: with a byte-order mark, CRLF, or as UTF-16.
pub(crate) fn read(path: &Path) -> Result<String, CertsError> {
    let mut bytes = Vec::new();
    let read = fs::File::open(path)
        .and_then(|file| io::copy(&mut io::Read::take(file, MAX_FILE_BYTES + 1), &mut bytes));
    match read {
        Ok(size) if size > MAX_FILE_BYTES => Err(CertsError::unusable(
            path,
            format!("it is over {MAX_FILE_BYTES} bytes"),
        )),
        // PEM is ASCII, so what is left without zero bytes and marks is the text.
        Ok(_) => Ok(bytes
            .into_iter()
            .filter(|byte| byte.is_ascii() && !b"\0\r".contains(byte))
            .map(char::from)
            .collect()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(CertsError::Missing(path.to_owned()))
        }
        Err(error) => Err(CertsError::unusable(path, error)),
    }
}

/// Valid from yesterday, for hosts whose clocks are behind.
fn params(common_name: String, days: u32) -> CertificateParams {
    let mut params = CertificateParams::default();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    params.use_authority_key_identifier_extension = true;
    params
}

fn new_ca() -> Result<(CertificateParams, KeyPair), CertsError> {
    let key = KeyPair::generate()?;
    let mut params = params(
        format!("worldtree mesh CA {:016x}", stable_hash(key.der_bytes())),
        CA_DAYS,
    );
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok((params, key))
}

struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// Goes after each certificate, for the hosts that know only the old CA.
    bridge: String,
}

impl Authority {
    fn load(folder: &Path) -> Result<Self, CertsError> {
        let (certificate, key) = (folder.join(CA_CERTIFICATE), folder.join(CA_KEY));
        let pair = match read(&key) {
            Err(CertsError::Missing(_)) => {
                return Err(CertsError::unusable(
                    &key,
                    "it is missing; make certificates in the folder that has it",
                ));
            }
            pem => KeyPair::from_pem(&pem?).map_err(|error| CertsError::unusable(&key, error))?,
        };
        let trusted = crate::link::tls::parse_certificates(&certificate, &read(&certificate)?)?;
        let public = pair.der_bytes();
        let own = trusted
            .first()
            .filter(|der| der.windows(public.len()).any(|window| window == public));
        let own = own.ok_or_else(|| {
            CertsError::unusable(
                &key,
                format!("it is not the key of {}", certificate.display()),
            )
        })?;
        let issuer = Issuer::from_ca_cert_der(own, pair)
            .map_err(|error| CertsError::unusable(&certificate, error))?;
        let bridge = match read(&folder.join(BRIDGE)) {
            Err(CertsError::Missing(_)) => String::new(),
            bridge => bridge?,
        };
        Ok(Self { issuer, bridge })
    }

    fn certify(
        &self,
        folder: &Path,
        hosts: &[HostName],
        batch: &mut Batch,
    ) -> Result<(), CertsError> {
        for host in hosts {
            let mut params = params(host.to_string(), HOST_DAYS);
            params.subject_alt_names = vec![rcgen::SanType::DnsName(subject(host).try_into()?)];
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages = vec![
                ExtendedKeyUsagePurpose::ServerAuth,
                ExtendedKeyUsagePurpose::ClientAuth,
            ];
            let (key, files) = (KeyPair::generate()?, HostFiles::of(folder, host));
            batch.public(
                files.certificate,
                params.signed_by(&key, &self.issuer)?.pem() + &self.bridge,
            );
            batch.secret(files.key, &key);
        }
        Ok(())
    }
}

/// Files that are all written out before any replaces an old one, so that a full disk loses no key.
#[derive(Default)]
struct Batch(Vec<(PathBuf, String, u32)>);

impl Batch {
    fn public(&mut self, path: PathBuf, pem: String) {
        self.0.push((path, pem, 0o644));
    }

    fn secret(&mut self, path: PathBuf, key: &KeyPair) {
        self.0.push((path, key.serialize_pem(), 0o600));
    }

    fn write(self, folder: &Path) -> Result<Vec<PathBuf>, CertsError> {
        let failed = |path: &Path, source| CertsError::Write {
            path: path.to_owned(),
            source,
        };
        fs::create_dir_all(folder).map_err(|error| failed(folder, error))?;
        let mut drafts = Vec::new();
        for (path, pem, mode) in self.0 {
            drafts.push((
                draft(&path, &pem, mode).map_err(|error| failed(&path, error))?,
                path,
            ));
        }
        let commit = |(draft, path): (Replacement, PathBuf)| match draft.commit() {
            Ok(()) => Ok(path),
            Err(error) => Err(failed(&path, error)),
        };
        drafts.into_iter().map(commit).collect()
    }
}

fn draft(path: &Path, pem: &str, mode: u32) -> io::Result<Replacement> {
    let mut draft = Replacement::begin(path, mode)?;
    // A new key is secret even if the old one was not.
    draft
        .file()
        .set_permissions(PermissionsExt::from_mode(mode))?;
    draft.file().write_all(pem.as_bytes())?;
    draft.file().sync_all()?;
    Ok(draft)
}
