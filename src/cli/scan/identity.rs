//! What a slave says that it is: FC43/14, or else FC17.

use std::{fmt, io};

use bytes::Bytes;
use serde::Serialize;
use tokio_modbus::Response;

use crate::cli::tools::{Answer, Requester};
use crate::config::text::{Printable, steers_display};
use crate::protocol::function::{DEVICE_IDENTIFICATION, code};
use crate::protocol::{Hex, pdu};

/// The Read Device ID code that asks for vendor, product and revision (Application 6.21).
const BASIC_OBJECTS: u8 = 1;

#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Identity {
    pub vendor: Option<String>,
    pub product: Option<String>,
    pub revision: Option<String>,
    /// The data of FC17, whose form is the vendor's: its text if it has any, or else its bytes in hex.
    pub server_id: Option<String>,
}

pub async fn ask(requester: &mut Requester, address: u8) -> io::Result<Option<Identity>> {
    let (mut identity, mut first) = (Identity::default(), 0);
    let request = |object| [code::ENCAPSULATED_INTERFACE, DEVICE_IDENTIFICATION, BASIC_OBJECTS, object];
    // The three basic objects may come in several replies (Application 6.21).
    while let Some(reply) = reply(requester, address, &request(first)).await? {
        match identity.take_objects(reply) {
            Some(next) if (first + 1..=2).contains(&next) => first = next,
            _ => break,
        }
    }
    if identity == Identity::default() {
        identity.server_id =
            reply(requester, address, &[code::REPORT_SERVER_ID]).await?.and_then(|reply| server_id(reply.get(2..)?));
    }
    Ok(Some(identity).filter(|identity| *identity != Identity::default()))
}

async fn reply(requester: &mut Requester, address: u8, request: &[u8]) -> io::Result<Option<Bytes>> {
    let answer = match requester.ask(address, request).await {
        // Some Modbus TCP devices hang up on a function that they lack.
        Err(_) if matches!(requester, Requester::Tcp(_)) => return Ok(None),
        answer => answer?,
    };
    Ok(match answer {
        Answer::Reply { pdu, .. } if pdu::exception_code(&pdu).is_none() => Some(pdu),
        _ => None,
    })
}

impl Identity {
    /// For a configuration, with only the characters that show.
    pub fn name(&self) -> Option<String> {
        let shows = |c: &char| !steers_display(*c) && !matches!(*c, char::REPLACEMENT_CHARACTER | '\u{feff}');
        let name: String = self.product.as_ref().or(self.server_id.as_ref())?.chars().filter(shows).collect();
        Some(name.trim().to_owned()).filter(|name| !name.is_empty())
    }

    /// Returns the next object, if more follow.
    fn take_objects(&mut self, reply: Bytes) -> Option<u8> {
        let Ok(Response::ReadDeviceIdentification(response)) = Response::try_from(reply) else { return None };
        for object in response.device_id_objects {
            let fields = [&mut self.vendor, &mut self.product, &mut self.revision];
            if let Some(field) = fields.into_iter().nth(object.id.into()) {
                *field = Some(text_of(&object.value)).filter(|text| !text.is_empty());
            }
        }
        response.more_follows.then_some(response.next_object_id)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [&self.vendor, &self.product, &self.revision, &self.server_id];
        write!(f, "{}", Printable(parts.into_iter().flatten().cloned().collect::<Vec<_>>().join(" ")))
    }
}

/// UTF-8 or else Latin-1, without the padding of erased memory.
fn text_of(bytes: &[u8]) -> String {
    let end = bytes.iter().rposition(|byte| !matches!(byte, 0 | b' ' | 0xFF)).map_or(0, |last| last + 1);
    let bytes = &bytes[..end];
    let text = str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), String::from);
    text.trim_start_matches([' ', '\0']).to_owned()
}

fn server_id(data: &[u8]) -> Option<String> {
    const SHORTEST_TEXT: usize = 3;
    let runs = data.split(|byte| !(b' '..=b'~').contains(byte)).map(<[u8]>::trim_ascii);
    let words: Vec<_> = runs.filter(|run| run.len() >= SHORTEST_TEXT).map(String::from_utf8_lossy).collect();
    Some(if words.is_empty() { Hex(data).to_string() } else { words.join(" ") }).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_are_gathered_over_several_replies() {
        let mut identity = Identity::default();
        assert_eq!(identity.take_objects(Bytes::from_static(b"\x2B\x0E\x01\x01\xFF\x01\x01\x00\x05Acme\0")), Some(1));
        assert_eq!(identity.take_objects(Bytes::from_static(b"\x2B\x0E\x01\x01\0\0\x02\x01\x02P7\x09\x01x")), None);
        assert_eq!(identity.to_string(), "Acme P7");
    }

    #[test]
    fn a_name_is_utf_8_or_latin_1_and_loses_its_padding_and_what_steers_a_terminal() {
        let cases: [(&[u8], _); 5] = [
            (b"Z\xE4hler\xFF\xFF", Some("Zähler")),
            (b"Z\xC3\xA4hler \0\xFF", Some("Zähler")),
            (b"a\x9B2J\x7F", Some("a2J")),
            ("\u{202e}x\u{fffd}".as_bytes(), Some("x")),
            (b"\xFF\xFF", None),
        ];
        for (bytes, name) in cases {
            assert_eq!(Identity { product: Some(text_of(bytes)), ..Identity::default() }.name().as_deref(), name);
        }
    }

    #[test]
    fn a_server_id_is_its_text_or_else_its_bytes() {
        assert_eq!(server_id(b"\x41\xFFEM340 \0\0v1.2").as_deref(), Some("EM340 v1.2"));
        assert_eq!(server_id(b"\x0A\xFF").as_deref(), Some("0a ff"));
        assert_eq!(server_id(b""), None);
    }
}
