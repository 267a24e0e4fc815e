//! Reads certificates, the key and the authorities from their PEM files.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, RootCertStore};
use x509_parser::certificate::X509Certificate;

use super::error::{TlsError, certificate_problem};
use crate::config::Tls;

/// Several times a bundle of every public authority.
const LARGEST_FILE: u64 = 1 << 20;

pub struct Credentials {
    pub identity: Arc<SingleCertAndKey>,
    pub authorities: Arc<RootCertStore>,
    expiries: Vec<(PathBuf, SystemTime)>,
}

/// Loads the files, and gives the earliest expiry in each that holds certificates.
pub fn check(tls: &Tls) -> Result<Vec<(PathBuf, SystemTime)>, TlsError> {
    Credentials::load(tls).map(|credentials| credentials.expiries)
}

impl Credentials {
    pub fn load(tls: &Tls) -> Result<Self, TlsError> {
        let (chain, chain_expiry) = certificates(&tls.certificate)?;
        let identity = identity(chain, tls)?;
        let (roots, roots_expiry) = certificates(&tls.ca)?;
        let mut authorities = RootCertStore::empty();
        for root in roots {
            authorities
                .add(root)
                .map_err(|error| file_error(&tls.ca, &format!("cannot serve as an authority: {error}")))?;
        }
        let mut expiries = vec![(tls.certificate.clone(), chain_expiry), (tls.ca.clone(), roots_expiry)];
        expiries.dedup();
        Ok(Self { identity: Arc::new(identity.into()), authorities: Arc::new(authorities), expiries })
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange; the provider that has needs a large C library")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    x509_parser::parse_x509_certificate(certificate).ok().map(|(_, parsed)| parsed)
}

pub fn expiry(certificate: &X509Certificate<'_>) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(certificate.validity().not_after.timestamp().try_into().unwrap_or(0))
}

fn certificates(path: &Path) -> Result<(Vec<CertificateDer<'static>>, SystemTime), TlsError> {
    let damaged = || file_error(path, "holds a damaged certificate. Copy the file again, whole");
    let all = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().map_err(|_| damaged())?;
    let expiries = all.iter().map(|certificate| parse(certificate).as_ref().map(expiry)).collect::<Option<Vec<_>>>();
    match expiries.ok_or_else(damaged)?.into_iter().min() {
        Some(earliest) => Ok((all, earliest)),
        None => Err(file_error(
            path,
            "holds no certificate. It must be PEM, with a line BEGIN CERTIFICATE; `openssl x509 -inform der` converts DER",
        )),
    }
}

fn identity(chain: Vec<CertificateDer<'static>>, tls: &Tls) -> Result<CertifiedKey, TlsError> {
    let pem = read(&tls.key)?;
    if String::from_utf8_lossy(&pem).contains("ENCRYPTED") {
        return Err(file_error(&tls.key, "is protected by a passphrase. `openssl pkey` writes a copy without one"));
    }
    let key = PrivateKeyDer::from_pem_slice(&pem)
        .map_err(|_| file_error(&tls.key, "holds no private key. It must be PEM, with a line BEGIN PRIVATE KEY"))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => file_error(
            &tls.key,
            &format!(
                "is not the key of the first certificate in {}. Give the pair that belongs together, and put \
                 intermediate certificates last",
                tls.certificate.display()
            ),
        ),
        rustls::Error::InvalidCertificate(error) => file_error(&tls.certificate, &certificate_problem(&error)),
        _ => file_error(
            &tls.key,
            "holds an unusable key. Use RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519",
        ),
    })
}

fn read(path: &Path) -> Result<Vec<u8>, TlsError> {
    let unreadable = |error: std::io::Error| {
        let fix = match error.kind() {
            std::io::ErrorKind::PermissionDenied => "Let the user that runs modgate read it",
            _ => "Check the path",
        };
        file_error(path, &format!("cannot be read: {error}. {fix}"))
    };
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > LARGEST_FILE {
        return Err(file_error(path, "is not a file of 1 MiB or less. Give the path of a PEM file"));
    }
    let bytes = fs::read(path).map_err(unreadable)?;
    // Windows editors put a byte-order mark before the first BEGIN line, which would hide that section.
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn file_error(path: &Path, problem: &str) -> TlsError {
    TlsError(format!("{} {problem}", path.display()))
}
