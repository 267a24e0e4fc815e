use std::net::SocketAddr;
use std::time::Duration;

use modgate::link::{bind_tcp, bind_udp, tune};
use socket2::SockRef;
use tokio::net::{TcpStream, UdpSocket};

use crate::{assert_fails, within_timeout};

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

#[tokio::test]
async fn an_address_in_use_is_named_with_the_fix() {
    let tcp = bind_tcp(address("127.0.0.1:0")).unwrap();
    let taken = tcp.local_addr().unwrap();
    assert!(bind_tcp(taken).unwrap_err().is_in_use());
    assert_fails(bind_tcp(taken), &format!("cannot listen on {taken}: address in use. Stop the program"));
    let udp = bind_udp(address("127.0.0.1:0")).unwrap();
    assert_fails(bind_udp(udp.local_addr().unwrap()), "ss -ulnp");
}

#[tokio::test]
async fn a_tuned_connection_has_no_delay_small_buffers_and_finds_a_dead_peer() {
    let listener = bind_tcp(address("127.0.0.1:0")).unwrap();
    let _client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (stream, _) = listener.accept().await.unwrap();
    tune(&stream);
    let socket = SockRef::from(&stream);
    assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
    assert_eq!(socket.tcp_user_timeout().unwrap(), Some(Duration::from_secs(60)));
    // The kernel doubles what it is asked for.
    assert_eq!((socket.recv_buffer_size().unwrap(), socket.send_buffer_size().unwrap()), (32768, 32768));
}

/// The mapped address stands for `[::]`: only a dual-stack socket can be bound to it.
#[tokio::test]
async fn a_udp_reply_comes_from_the_address_that_was_asked_in_either_family() {
    let has_ipv6 = UdpSocket::bind("[::1]:0").await.is_ok();
    for (bind, client) in
        [("127.0.0.2:0", "127.0.0.1:0"), ("[::ffff:127.0.0.2]:0", "127.0.0.1:0"), ("[::1]:0", "[::1]:0")]
    {
        if address(bind).is_ipv6() && !has_ipv6 {
            eprintln!("left out: {bind}, since this machine has no IPv6");
            continue;
        }
        let (listener, client) = (bind_udp(address(bind)).unwrap(), UdpSocket::bind(client).await.unwrap());
        let bound = listener.local_addr().unwrap();
        let asked = SocketAddr::new(bound.ip().to_canonical(), bound.port());
        client.send_to(b"ask", asked).await.unwrap();
        let mut buffer = [0; 8];
        let (size, peer) = within_timeout(listener.receive(&mut buffer)).await.unwrap();
        assert_eq!((&buffer[..size], peer.address()), (&b"ask"[..], client.local_addr().unwrap()));
        listener.send(b"reply", &peer);
        assert_eq!(within_timeout(client.recv_from(&mut buffer)).await.unwrap(), (5, asked));
    }
}
