//! TLS failures in words that say what to do.

use std::io;

use tokio_rustls::rustls::{AlertDescription, CertificateError, Error};

/// The cause and the fix, with no full stop at the end. "It" is the other side.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(pub(super) String);

impl TlsError {
    pub(super) fn from_handshake(error: &io::Error) -> Self {
        match (inner(error), error.kind()) {
            (Some(error), _) => error.into(),
            (None, io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe) => Self(
                "it closed the connection during the TLS handshake. Check that it speaks TLS and trusts modgate's \
                 certificate"
                    .to_owned(),
            ),
            (None, _) => Self(format!("the TLS handshake failed: {error}")),
        }
    }
}

impl From<&Error> for TlsError {
    fn from(error: &Error) -> Self {
        Self(match error {
            Error::NoCertificatesPresented => {
                "it presented no certificate. Give it one from an authority in the `ca` file".to_owned()
            }
            Error::InvalidCertificate(error) => format!("its certificate {}", certificate_problem(error)),
            Error::InvalidMessage(_) => {
                "what it sent is not TLS. Use TLS on both sides or on neither; plain Modbus is usually on port 502"
                    .to_owned()
            }
            Error::PeerIncompatible(why) => format!("{INCOMPATIBLE} ({why:?})"),
            Error::AlertReceived(alert) => format!("{} (TLS alert {alert:?})", refusal(*alert)),
            other => format!("TLS failed: {other}"),
        })
    }
}

const INCOMPATIBLE: &str = "it shares no TLS version or cipher suite with modgate, which needs TLS 1.2 or 1.3 with ECDHE and AES-GCM or ChaCha20";

/// Puts an error on an established connection into words, if it comes from TLS.
pub fn explain_error(error: io::Error) -> io::Error {
    inner(&error).map(TlsError::from).map_or(error, io::Error::other)
}

fn inner(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

fn refusal(alert: AlertDescription) -> &'static str {
    match alert {
        AlertDescription::UnknownCA | AlertDescription::DecryptError => {
            "it does not trust the authority of modgate's certificate. Add that authority there"
        }
        AlertDescription::CertificateExpired => "it says that modgate's certificate has expired. Renew that",
        AlertDescription::BadCertificate
        | AlertDescription::CertificateUnknown
        | AlertDescription::CertificateRevoked
        | AlertDescription::CertificateRequired
        | AlertDescription::UnsupportedCertificate
        | AlertDescription::AccessDenied => "it refused modgate's certificate. Check the authority, names and purpose",
        AlertDescription::ProtocolVersion | AlertDescription::InsufficientSecurity => INCOMPATIBLE,
        _ => "it ended the connection. Its own log may say why",
    }
}

/// What is wrong with a certificate, as the rest of a sentence about it.
pub fn certificate_problem(error: &CertificateError) -> String {
    use CertificateError as E;
    // rustls passes some of webpki's errors on without a type that could be matched.
    let is = |name: &str| format!("{error:?}").contains(name);
    match error {
        E::Expired | E::ExpiredContext { .. } => "has expired. Renew it, or correct this machine's clock",
        E::NotValidYet | E::NotValidYetContext { .. } => "is not valid yet. Check this machine's clock",
        // An authority of the same name with another key shows as a bad signature.
        E::UnknownIssuer | E::BadSignature => {
            "is from another authority. Add that authority to the `ca` file, or issue a certificate from one that is in it"
        }
        E::NotValidForName | E::NotValidForNameContext { .. } => {
            "does not bear the name that was asked for. Set `server_name` to one in its subjectAltName"
        }
        E::InvalidPurpose | E::InvalidPurposeContext { .. } => {
            "is not for this purpose. Issue it with extendedKeyUsage serverAuth for a server, clientAuth for a client"
        }
        _ if is("CriticalExtension") => {
            "has a critical extension that cannot be checked. If that is the Modbus role, issue it as not critical"
        }
        _ if is("UnsupportedCertVersion") => "is not X.509 version 3. Issue it with an extension, such as subjectAltName",
        _ if is("CaUsedAsEndEntity") => "is that of an authority. Use one that the authority issued, with CA:FALSE",
        other => return format!("is not acceptable ({other:?}). Issue a new one"),
    }
    .to_owned()
}
