//! The side of a bus that connects to a secured device.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ProtocolVersion};

use super::error::{TlsError, explain_error};
use super::files::{Credentials, provider};
use crate::config::Tls;
use crate::link::unless_blocked;

/// The wait for a server to refuse our certificate is as long as the handshake took, within these bounds.
const SHORTEST_REFUSAL_WAIT: Duration = Duration::from_millis(100);
const LONGEST_REFUSAL_WAIT: Duration = Duration::from_millis(500);

pub struct Connector {
    connector: TlsConnector,
    name: ServerName<'static>,
}

impl Connector {
    /// Reads the files afresh, so that each connection has the renewed certificates.
    pub async fn load(tls: &Tls, host: &str) -> Result<Self, TlsError> {
        let name = tls.server_name.as_deref().unwrap_or(host);
        let name = ServerName::try_from(name.to_owned()).map_err(|_| {
            TlsError(format!("no certificate can bear the name {name:?}. Set `server_name` to a host name or address"))
        })?;
        let tls = tls.clone();
        let loading = spawn_blocking(move || Credentials::load(&tls));
        let credentials = loading.await.map_err(|error| TlsError(error.to_string()))??;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| TlsError::from(&error))?
            .with_root_certificates(credentials.authorities)
            .with_client_cert_resolver(credentials.identity);
        Ok(Self { connector: Arc::new(config).into(), name })
    }

    pub async fn connect(self, stream: TcpStream) -> Result<Connection, TlsError> {
        let started = Instant::now();
        let failed = |error| TlsError::from_handshake(&error);
        let mut stream = self.connector.connect(self.name, stream).await.map_err(failed)?;
        // In TLS 1.3 a client finishes before the server has seen its certificate. Without this wait a refusal would
        // show as a link that opens and then breaks, perhaps with a write on it.
        if stream.get_ref().1.protocol_version() == Some(ProtocolVersion::TLSv1_3) {
            match timeout(started.elapsed().clamp(SHORTEST_REFUSAL_WAIT, LONGEST_REFUSAL_WAIT), stream.fill_buf()).await
            {
                Ok(Ok([])) => return Err(failed(io::ErrorKind::UnexpectedEof.into())),
                Ok(Err(error)) => return Err(failed(error)),
                Ok(Ok(_)) | Err(_) => {}
            }
        }
        Ok(Connection(stream))
    }
}

pub struct Connection(TlsStream<TcpStream>);

impl Connection {
    pub fn tcp(&self) -> &TcpStream {
        self.0.get_ref().0
    }

    pub async fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).await.map_err(explain_error)
    }

    /// Goes to the socket itself, past the readiness that the runtime remembers.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (tcp, session) = self.0.get_mut();
        if let Some(count) = unless_blocked(session.reader().read(buffer))? {
            return Ok(count);
        }
        session.read_tls(&mut &*SockRef::from(&*tcp))?;
        session.process_new_packets().map_err(|error| io::Error::other(TlsError::from(&error)))?;
        session.reader().read(buffer)
    }

    pub async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.0.write_all(frame).await?;
        self.0.flush().await
    }

    /// Sends TLS's close_notify, unless part of an abandoned frame is still buffered and would go out with it.
    pub fn notify_close(&mut self) {
        let (tcp, session) = self.0.get_mut();
        if !session.wants_write() {
            session.send_close_notify();
            let _ = session.write_tls(&mut &*SockRef::from(&*tcp));
        }
    }
}
