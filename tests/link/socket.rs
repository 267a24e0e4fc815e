use std::io::ErrorKind;

use modgate::config::Endpoint;
use modgate::link::{Link, OpenErrorKind, bind_tcp};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use crate::{
    LINE, assert_fails, assert_open_fails, open, receive, receive_without_the_runtime, send_until_stuck, within_timeout,
};

fn tcp(host: &str, port: u16) -> Endpoint {
    Endpoint::Tcp { host: host.into(), port, tls: None }
}

async fn connected() -> (TcpStream, Link) {
    let listener = bind_tcp("127.0.0.1:0".parse().unwrap()).unwrap();
    let port = listener.local_addr().unwrap().port();
    let link = open(tcp("localhost", port)).await.unwrap();
    assert_eq!(link.to_string(), format!("localhost:{port}"));
    (listener.accept().await.unwrap().0, link)
}

#[tokio::test]
async fn a_connection_carries_both_ways_and_ends_politely_when_all_was_acknowledged() {
    let (mut far, mut link) = connected().await;
    link.send(b"a", LINE).await.unwrap();
    assert_eq!(within_timeout(far.read_u8()).await.unwrap(), b'a');
    assert_eq!(link.try_receive(&mut [0; 8]).unwrap(), None);
    far.write_all(b"b").await.unwrap();
    assert_eq!(receive_without_the_runtime(&mut link), b"b");
    far.write_all(b"c").await.unwrap();
    assert_eq!(receive(&mut link, 1).await, b"c");
    assert!(!link.has_unacknowledged() && !link.is_datagram());
    link.close().await;
    assert_eq!(within_timeout(far.read(&mut [0; 8])).await.unwrap(), 0);
}

#[tokio::test]
async fn the_end_of_the_stream_is_an_error() {
    let (far, mut link) = connected().await;
    drop(far);
    assert_fails(within_timeout(link.receive(&mut [0; 8])).await, "closed the connection");
    assert_fails(link.try_receive(&mut [0; 8]), "closed the connection");
}

#[tokio::test]
async fn a_connection_with_unacknowledged_bytes_is_reset_so_that_they_never_arrive() {
    let (mut far, mut link) = connected().await;
    assert_eq!(send_until_stuck(&mut link).await.kind(), ErrorKind::TimedOut);
    assert!(link.has_unacknowledged());
    link.close().await;
    assert_eq!(within_timeout(far.read_to_end(&mut Vec::new())).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_refusal_and_a_bad_name_are_told_apart() {
    let not_listening = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    not_listening.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let port = not_listening.local_addr().unwrap().as_socket().unwrap().port();
    let refused = format!("cannot connect to 127.0.0.1:{port}: connection refused");
    assert_open_fails(tcp("127.0.0.1", port), OpenErrorKind::ConnectionRefused, &refused).await;
    // A name that cannot be put into a query, so no name server is asked.
    assert_open_fails(tcp("a\0b", port), OpenErrorKind::NameNotResolved, "the name was not resolved").await;
}

#[tokio::test]
async fn datagrams_come_whole_and_only_from_the_device_and_empty_ones_are_skipped() {
    let (far, stranger) =
        (UdpSocket::bind("127.0.0.1:0").await.unwrap(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let port = far.local_addr().unwrap().port();
    let mut link = open(Endpoint::Udp { host: "127.0.0.1".into(), port }).await.unwrap();
    assert!(link.is_datagram() && !link.has_unacknowledged());
    link.send(b"ask", LINE).await.unwrap();
    let (size, near) = within_timeout(far.recv_from(&mut [0; 8])).await.unwrap();
    assert_eq!(size, 3);
    stranger.send_to(b"stray", near).await.unwrap();
    for datagram in ["", "one", "", "two"] {
        far.send_to(datagram.as_bytes(), near).await.unwrap();
    }
    assert_eq!(receive_without_the_runtime(&mut link), b"one");
    assert_eq!(receive(&mut link, 1).await, b"two");
}

#[tokio::test]
async fn a_udp_port_that_takes_nothing_from_us_is_an_error() {
    let far = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = far.local_addr().unwrap();
    far.connect(address).await.unwrap();
    let mut link = open(Endpoint::Udp { host: "127.0.0.1".into(), port: address.port() }).await.unwrap();
    link.send(b"ask", LINE).await.unwrap();
    assert_eq!(within_timeout(link.receive(&mut [0; 8])).await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}
