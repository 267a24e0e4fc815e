//! Clients that do not speak as their listener does.

use super::about_listener;
use crate::config::{ListenOn, Listener};
use crate::observe::findings::Finding;
use crate::observe::findings::clients::about_client;
use crate::observe::state::Host;
use crate::protocol::{Framing, Hex, OtherProtocol};

pub fn other_protocol(listener: &Listener, host: Host, count: u64, protocol: OtherProtocol) -> Finding {
    let (name, own) = (&listener.name, listener.framing);
    let (speaks, advice) = match protocol {
        OtherProtocol::Modbus(Framing::Mbap) if host.ip().is_none() => {
            (title(Framing::Mbap), format!("Set the master, or the converter before it, to {}.", title(own)))
        }
        OtherProtocol::Modbus(framing) => {
            let advice = format!(
                "Set framing = \"{}\" in [listener.{name}]. If other clients use that listener, give this one its \
                 own, or set the client to {}.",
                framing.keyword(),
                title(own)
            );
            (title(framing), advice)
        }
        OtherProtocol::Http => {
            let advice = "This port has Modbus framing. The page and the metrics are at the address of bind in [http].";
            ("HTTP", advice.into())
        }
        OtherProtocol::Tls => {
            let advice = format!(
                "This port has plain Modbus framing. Turn TLS off in the client, or set tls = {{ certificate = \"...\", \
                 key = \"...\" }} in [listener.{name}]."
            );
            ("TLS", advice)
        }
    };
    let evidence = format!("It sent {speaks} {count} times, and the listener expects {}.", title(own));
    about_client(listener, host, "client_framing", &format!("speaks {speaks}"), evidence, advice)
}

pub fn garbage(listener: &Listener, host: Host, count: u64, start: &[u8]) -> Finding {
    let (name, own) = (&listener.name, listener.framing);
    let evidence = format!("{count} bursts of bytes were no request in {}. The last began {}.", title(own), Hex(start));
    if let ListenOn::Serial { line, .. } = listener.endpoint {
        let advice = format!(
            "Compare baud, format and framing in [listener.{name}] ({line} {}) with the master's. Swapped A and B \
             wires can look the same.",
            own.keyword()
        );
        return about_listener(listener, "listener_garbage", "only garbage is heard", evidence, advice);
    }
    let advice = format!(
        "Check that it is a Modbus client, and that framing in [listener.{name}] is the one that it uses. If it is a \
         serial device server, check its baud rate and parity."
    );
    about_client(listener, host, "listener_garbage", "sends bytes that are no request", evidence, advice)
}

fn title(framing: Framing) -> &'static str {
    match framing {
        Framing::Mbap => "Modbus TCP",
        Framing::Rtu => "Modbus RTU",
        Framing::Ascii => "Modbus ASCII",
    }
}
