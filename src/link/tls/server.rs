//! The listener's side: who the client is, and which role it has.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{CertificateError, Error, ServerConfig};
use tokio_rustls::server::TlsStream;
use x509_parser::asn1_rs::{Oid, oid};
use x509_parser::certificate::X509Certificate;
use x509_parser::der_parser::der::parse_der_utf8string;

use super::error::TlsError;
use super::files::{self, Credentials};
use crate::config::Tls;

/// The extension that holds the role, as one UTF8String (Modbus/TCP Security, R-21 and R-22).
#[rustfmt::skip]
const ROLE: Oid<'static> = oid!(1.3.6.1.4.1.50316.802.1);
const LONGEST_ROLE: usize = 256;

/// Remembers up to 256 sessions for resumption. A newly loaded one remembers none, so no session outlives a reload.
#[derive(Clone)]
pub struct Acceptor(TlsAcceptor);

impl Acceptor {
    pub fn load(tls: &Tls) -> Result<Self, TlsError> {
        let credentials = Credentials::load(tls)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(credentials.authorities, files::provider())
            .build()
            .map_err(|error| TlsError(format!("{} cannot be used: {error}", tls.ca.display())))?;
        let config = ServerConfig::builder_with_provider(files::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| TlsError::from(&error))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(credentials.identity);
        Ok(Self(Arc::new(config).into()))
    }

    /// Completes the handshake, for which the caller sets the time limit, and gives the client's role.
    pub async fn accept(&self, stream: TcpStream) -> Result<(TlsStream<TcpStream>, Option<String>), TlsError> {
        let stream = self.0.accept(stream).await.map_err(|error| TlsError::from_handshake(&error))?;
        let invalid = |error| TlsError::from(&Error::InvalidCertificate(error));
        // A resumed session has the certificates of its first handshake.
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        let certificate = chain.first().and_then(files::parse).ok_or_else(|| invalid(CertificateError::BadEncoding))?;
        // They are not verified again, so a client that kept resuming would never expire.
        if files::expiry(&certificate) < SystemTime::now() {
            return Err(invalid(CertificateError::Expired));
        }
        let role = role(&certificate)?;
        Ok((stream, role))
    }
}

/// A role that cannot be read for certain refuses the client, since a guess might grant what its issuer did not mean.
fn role(certificate: &X509Certificate<'_>) -> Result<Option<String>, TlsError> {
    let refuse = |certificate_problem: &str| {
        TlsError(format!(
            "its certificate has {certificate_problem}. Issue it with one extension {ROLE}=ASN1:UTF8String:NAME"
        ))
    };
    let mut extensions = certificate.extensions().iter().filter(|extension| extension.oid == ROLE);
    let Some(extension) = extensions.next() else { return Ok(None) };
    if extensions.next().is_some() {
        return Err(refuse("more than one role"));
    }
    let text = match parse_der_utf8string(extension.value) {
        Ok(([], value)) => value.as_str().ok(),
        _ => None,
    };
    match text.ok_or_else(|| refuse("a role that is not a UTF8String"))? {
        "" => Ok(None),
        role if role.len() > LONGEST_ROLE => Err(refuse(&format!("a role of more than {LONGEST_ROLE} bytes"))),
        role if role.contains(char::is_control) => Err(refuse("a role with control characters")),
        role => Ok(Some(role.to_owned())),
    }
}
