use std::fs;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use modgate::config::{Endpoint, Tls};
use modgate::link::tls::{Acceptor, TlsError, check};
use modgate::link::{Link, OpenError, OpenErrorKind};
use rcgen::{ExtendedKeyUsagePurpose, date_time_ymd};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring::sign::any_supported_type;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{ClientConfig, HandshakeKind, RootCertStore, SupportedProtocolVersion};
use tokio_rustls::server::TlsStream;

use crate::authority::{Authority, role};
use crate::{LINE, assert_fails, assert_open_fails, open, receive, receive_without_the_runtime, within_timeout};

const OPERATOR: &[u8] = b"\x0C\x08Operator";

type Accepted = Result<(TlsStream<TcpStream>, Option<String>), TlsError>;

async fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn bus(port: u16, tls: &Tls) -> Endpoint {
    let server_name = tls.server_name.clone().or(Some("localhost".into()));
    Endpoint::Tcp { host: "127.0.0.1".into(), port, tls: Some(Tls { server_name, ..tls.clone() }) }
}

/// A bus connects to a listener.
async fn connect_bus(server: &Tls, client: &Tls) -> (Accepted, Result<Link, OpenError>) {
    let ((listener, port), acceptor) = (listen().await, Acceptor::load(server).unwrap());
    let accepting = async { acceptor.accept(listener.accept().await.unwrap().0).await };
    within_timeout(async { tokio::join!(accepting, open(bus(port, client))) }).await
}

/// A client that, unlike a bus, resumes its sessions and shows any certificate, or none.
#[allow(deprecated)]
fn client(tls: &Tls, version: &'static SupportedProtocolVersion, shows_certificate: bool) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&tls.ca).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_protocol_versions(&[version]).with_root_certificates(roots);
    let chain = vec![CertificateDer::from_pem_file(&tls.certificate).unwrap()];
    let key = any_supported_type(&PrivateKeyDer::from_pem_file(&tls.key).unwrap()).unwrap();
    Arc::new(match shows_certificate {
        true => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)))),
        false => builder.with_no_client_auth(),
    })
    .into()
}

async fn connect_client(
    acceptor: &Acceptor,
    client: &TlsConnector,
) -> Result<(HandshakeKind, Option<String>), TlsError> {
    let (listener, port) = listen().await;
    let serving = async {
        let (mut stream, role) = acceptor.accept(listener.accept().await.unwrap().0).await?;
        stream.write_all(b"!").await.unwrap();
        Ok((stream.get_ref().1.handshake_kind().unwrap(), role))
    };
    let visiting = async {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        // Reading takes in the tickets of TLS 1.3.
        client.connect("localhost".try_into().unwrap(), stream).await?.read_u8().await
    };
    within_timeout(async { tokio::join!(serving, visiting) }).await.0
}

#[tokio::test]
async fn a_bus_and_a_listener_exchange_bytes_and_part_politely() {
    let authority = Authority::new("plant");
    let (accepted, link) = connect_bus(&authority.plain(), &authority.with_extensions(&[role(OPERATOR)])).await;
    let ((mut far, role), mut link) = (accepted.unwrap(), link.unwrap());
    assert_eq!(role.as_deref(), Some("Operator"));
    link.send(b"a", LINE).await.unwrap();
    assert_eq!(within_timeout(far.read_u8()).await.unwrap(), b'a');
    assert_eq!(link.try_receive(&mut [0; 8]).unwrap(), None);
    far.write_all(b"b").await.unwrap();
    assert_eq!(receive_without_the_runtime(&mut link), b"b");
    far.write_all(&[7; 200]).await.unwrap();
    assert_eq!(receive(&mut link, 200).await, [7; 200]);
    link.close().await;
    assert_eq!(within_timeout(far.read(&mut [0; 8])).await.unwrap(), 0);
}

#[tokio::test]
async fn a_certificate_without_a_role_has_none_and_a_server_that_leaves_is_an_error() {
    let authority = Authority::new("plant");
    let (accepted, link) = connect_bus(&authority.plain(), &authority.plain()).await;
    assert_eq!(accepted.unwrap().1, None);
    assert_fails(within_timeout(link.unwrap().receive(&mut [0; 8])).await, "closed the connection");
}

#[tokio::test]
async fn the_role_survives_resumption_in_both_versions_but_no_session_survives_a_reload() {
    let authority = Authority::new("plant");
    let (server, operator) = (authority.plain(), authority.with_extensions(&[role(OPERATOR)]));
    for version in [&TLS12, &TLS13] {
        let (first, reloaded) = (Acceptor::load(&server).unwrap(), Acceptor::load(&server).unwrap());
        let client = client(&operator, version, true);
        use HandshakeKind::{Full, Resumed};
        for (acceptor, kind) in [(&first, Full), (&first, Resumed), (&reloaded, Full)] {
            assert_eq!(connect_client(acceptor, &client).await, Ok((kind, Some("Operator".into()))));
        }
    }
}

#[tokio::test]
async fn a_client_that_keeps_resuming_is_refused_once_its_certificate_has_expired() {
    let authority = Authority::new("plant");
    let acceptor = Acceptor::load(&authority.plain()).unwrap();
    let brief = authority.issue(|params| {
        params.not_after = (SystemTime::now() + Duration::from_secs(2)).into();
    });
    let client = client(&brief, &TLS12, true);
    let refusal = within_timeout(async {
        loop {
            match connect_client(&acceptor, &client).await {
                Ok(_) => tokio::time::sleep(Duration::from_millis(200)).await,
                refusal => return refusal,
            }
        }
    });
    assert_fails(refusal.await, "has expired");
}

#[tokio::test]
async fn a_role_that_cannot_be_read_for_certain_refuses_the_client() {
    let authority = Authority::new("plant");
    let acceptor = Acceptor::load(&authority.plain()).unwrap();
    let mut critical = role(OPERATOR);
    critical.set_criticality(true);
    for (extensions, words) in [
        (vec![critical], "issue it as not critical"),
        (vec![role(OPERATOR), role(b"\x0C\x05Admin")], "more than one role"),
        (vec![role(b"\x13\x08Operator")], "not a UTF8String"),
        (vec![role(b"Operator")], "not a UTF8String"),
        (vec![role(b"\x0C\x02\xFF\xFE")], "not a UTF8String"),
        (vec![role(b"\x0C\x01a\x0C\x01b")], "not a UTF8String"),
        (vec![role(b"\x0C\x03a\nb")], "control characters"),
        (vec![role(&[&[0x0C, 0x82, 1, 1][..], &[b'a'; 257]].concat())], "more than 256 bytes"),
    ] {
        assert_fails(
            connect_client(&acceptor, &client(&authority.with_extensions(&extensions), &TLS13, true)).await,
            words,
        );
    }
}

#[tokio::test]
async fn both_sides_say_why_a_client_certificate_was_refused() {
    let (authority, other) = (Authority::new("plant"), Authority::new("other"));
    let server = authority.plain();
    let expired = authority.issue(|params| params.not_after = date_time_ymd(2001, 1, 1));
    let for_servers = authority.issue(|params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]);
    for (client, listener_says, bus_says) in [
        (expired, "its certificate has expired", "modgate's certificate has expired"),
        (Tls { ca: server.ca.clone(), ..other.plain() }, "from another authority", "does not trust the authority"),
        (for_servers, "not for this purpose", "refused modgate's certificate"),
    ] {
        let (accepted, link) = connect_bus(&server, &client).await;
        assert_fails(accepted, listener_says);
        // A verdict that is slow to come arrives on the open link instead.
        let heard = async {
            within_timeout(link.map_err(|error| error.to_string())?.receive(&mut [0; 8]))
                .await
                .map_err(|error| error.to_string())
        };
        assert_fails(heard.await, bus_says);
    }
}

#[tokio::test]
async fn a_client_with_no_certificate_or_no_tls_is_refused() {
    let tls = Authority::new("plant");
    let acceptor = Acceptor::load(&tls.plain()).unwrap();
    for version in [&TLS12, &TLS13] {
        assert_fails(
            connect_client(&acceptor, &client(&tls.plain(), version, false)).await,
            "presented no certificate",
        );
    }
    let (listener, port) = listen().await;
    let mut plain = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    plain.write_all(&[0, 1, 0, 0, 0, 6, 1, 3, 0, 0, 0, 1]).await.unwrap();
    assert_fails(within_timeout(acceptor.accept(listener.accept().await.unwrap().0)).await, "is not TLS");
}

#[tokio::test]
async fn a_bus_refuses_a_server_of_another_name_or_authority_and_gives_up_on_a_mute_one() {
    let (authority, other) = (Authority::new("plant"), Authority::new("other"));
    let misnamed = Tls { server_name: Some("plc.example".into()), ..authority.plain() };
    assert_fails(connect_bus(&authority.plain(), &misnamed).await.1, "Set `server_name`");
    assert_fails(connect_bus(&other.plain(), &authority.plain()).await.1, "from another authority");
    let (_mute, port) = listen().await;
    assert_open_fails(bus(port, &authority.plain()), OpenErrorKind::Tls, "handshake timed out").await;
}

#[test]
fn each_file_has_its_earliest_expiry() {
    let authority = Authority::new("plant");
    let until = |year| authority.issue(|params| params.not_after = date_time_ymd(year, 1, 1));
    let tls = until(2090);
    let chain = [&tls, &until(2080)].map(|tls| fs::read_to_string(&tls.certificate).unwrap()).concat();
    fs::write(&tls.certificate, format!("\u{feff}{}", chain.replace('\n', "\r\n"))).unwrap();
    let expiry = |year| SystemTime::from(date_time_ymd(year, 1, 1));
    assert_eq!(check(&tls), Ok(vec![(tls.certificate.clone(), expiry(2080)), (tls.ca.clone(), expiry(4096))]));
}

#[test]
fn a_bad_file_is_named_with_its_flaw() {
    let authority = Authority::new("plant");
    let good = authority.plain();
    let file = |name: &str, content: &str| {
        let path = good.ca.with_file_name(name);
        fs::write(&path, content).unwrap();
        path
    };
    let pem = |label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    for (tls, words) in [
        (Tls { ca: "/no/such.pem".into(), ..good.clone() }, "/no/such.pem cannot be read"),
        (Tls { ca: "/".into(), ..good.clone() }, "/ is not a file"),
        (Tls { ca: file("empty", ""), ..good.clone() }, "empty holds no certificate"),
        (Tls { certificate: file("bad", &pem("CERTIFICATE")), ..good.clone() }, "bad holds a damaged certificate"),
        (Tls { key: good.certificate.clone(), ..good.clone() }, "holds no private key"),
        (Tls { key: file("locked", &pem("ENCRYPTED PRIVATE KEY")), ..good.clone() }, "passphrase"),
        (Tls { key: file("odd", &pem("PRIVATE KEY")), ..good.clone() }, "odd holds an unusable key"),
        (Tls { key: authority.plain().key, ..good.clone() }, "is not the key of the first certificate"),
    ] {
        assert_fails(Acceptor::load(&tls), words);
    }
}
