//! The certificates and keys of one configuration, read away from the buses' thread.

use std::path::PathBuf;
use std::time::SystemTime;

use super::error::StartError;
use crate::config::{Config, Endpoint, ListenOn, Tls};
use crate::link::tls::{self, Acceptor, TlsError};

#[derive(Clone, Default)]
pub struct Credentials {
    /// Each certificate file, and when it expires.
    pub certificates: Vec<(PathBuf, SystemTime)>,
    /// In the order of the listeners.
    pub acceptors: Vec<Option<Acceptor>>,
}

impl Credentials {
    pub async fn load(config: &Config) -> Result<Self, StartError> {
        let listeners: Vec<_> = config
            .listeners
            .iter()
            .map(|listener| match &listener.endpoint {
                ListenOn::Tcp { tls: Some(tls), .. } => Some((format!("listener {}", listener.name), tls.clone())),
                _ => None,
            })
            .collect();
        let buses: Vec<_> = config
            .buses
            .iter()
            .filter_map(|bus| match &bus.endpoint {
                Endpoint::Tcp { tls: Some(tls), .. } => Some((format!("bus {}", bus.name), tls.clone())),
                _ => None,
            })
            .collect();
        if buses.is_empty() && listeners.iter().all(Option::is_none) {
            return Self::read(&listeners, &buses);
        }
        let reading = tokio::task::spawn_blocking(move || Self::read(&listeners, &buses));
        reading.await.map_err(|error| StartError::System(format!("cannot read the certificates: {error}")))?
    }

    /// Each comes with the name of its owner.
    fn read(listeners: &[Option<(String, Tls)>], buses: &[(String, Tls)]) -> Result<Self, StartError> {
        let failed = |owner: &str, error: TlsError| StartError::Config(format!("{owner}: {error}"));
        let mut all = Self::default();
        for (owner, files) in listeners.iter().flatten().chain(buses) {
            all.certificates.extend(tls::check(files).map_err(|error| failed(owner, error))?);
        }
        all.certificates.sort();
        all.certificates.dedup();
        for listener in listeners {
            let acceptor =
                listener.as_ref().map(|(owner, files)| Acceptor::load(files).map_err(|error| failed(owner, error)));
            all.acceptors.push(acceptor.transpose()?);
        }
        Ok(all)
    }
}
