//! The keys of each table, and what someone who wrote another probably meant.

use super::parse;
use super::tree::normalized;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    Root,
    Log,
    Http,
    Listener,
    Rule,
    Bus,
    Slave,
    Tls,
}

pub const DIRECTION: [&str; 4] = ["direction", "direction_polarity", "direction_delay_before", "direction_delay_after"];

const ENDPOINT: &str = "device echo transport framing tls";
const LINE: &str = "baud format";
const SLAVE_SETTINGS: &str = "timeout char_timeout retries retry_writes late_window pause offline_after probe_interval \
                         share_reads cache merge_reads merge_gap merge_limit refresh volatile lenient quirks";

/// Other programs' words for a key. The first key that the table has is offered.
const SYNONYMS: [(&str, &str); 28] = [
    ("baud", "baudrate baud_rate speed bitrate bps rate"),
    ("format", "parity mode databits data_bits bytesize stopbits stop_bits bits"),
    ("bind", "port address addr host ip listen bind_addr bind_port"),
    ("device", "port tty serial serial_port path dev com"),
    ("connect", "host address ip remote upstream target url server"),
    ("framing", "protocol framer type method"),
    ("timeout", "wait response_timeout reply_timeout"),
    ("idle_timeout", "timeout idle"),
    ("retries", "retry attempts tries"),
    ("pause", "delay gap"),
    ("max_connections", "maxconn connections max_clients"),
    ("direction", "trx_control rs485 enable_rs485 rts gpio flow_control"),
    ("listen_only", "passive sniff sniffer monitor"),
    ("broadcast", "replyonbroadcast"),
    ("allow", "whitelist allowlist clients networks"),
    ("clients", "allow from network networks source ip"),
    ("addresses", "registers coils range"),
    ("functions", "fc access allow read write read_only"),
    ("units", "unit_id unit_ids ids slave_id slave_ids"),
    ("unit", "id unit_id slave_id alias"),
    ("name", "label description"),
    ("level", "loglevel log_level verbosity"),
    ("certificate", "cert crt cert_file"),
    ("ca", "authority ca_file ca_cert client_ca"),
    ("buses", "bus"),
    ("bus", "serial rtu line"),
    ("listener", "tcp server listen"),
    ("http", "metrics prometheus web"),
];

impl Section {
    const HEADERS: [(Self, &str); 7] = [
        (Self::Bus, "[bus.NAME]"),
        (Self::Listener, "[listener.NAME]"),
        (Self::Slave, "[bus.NAME.slave.ADDRESS]"),
        (Self::Rule, "[[listener.NAME.rule]]"),
        (Self::Tls, "tls = { ... }"),
        (Self::Http, "[http]"),
        (Self::Log, "[log]"),
    ];

    fn keys(self) -> impl Iterator<Item = &'static str> {
        let groups: &[&str] = match self {
            Self::Root => &["listener bus http log"],
            Self::Log => &["level format"],
            Self::Http => &["bind allow traffic_allow"],
            Self::Listener => &[
                "bind buses units aliases allow read_only rule audit deadline max_connections idle_timeout pipelining \
                 weight priority broadcast answer_within",
                ENDPOINT,
                LINE,
            ],
            Self::Rule => &["clients roles units functions addresses"],
            Self::Bus => &[
                "connect connect_delay units unit_offset turnaround max_in_flight listen_only slave",
                ENDPOINT,
                LINE,
                SLAVE_SETTINGS,
            ],
            Self::Slave => &["name unit", LINE, SLAVE_SETTINGS],
            Self::Tls => &["certificate key ca server_name"],
        };
        let direction = DIRECTION.into_iter().filter(move |_| matches!(self, Self::Listener | Self::Bus));
        groups.iter().flat_map(|group| group.split(' ')).chain(direction)
    }

    pub fn has(self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    /// What to write in place of a key that this table does not have.
    pub fn advice(self, key: &str, value: Option<&str>) -> String {
        let key = normalized(key);
        if let Some(framing) = value.and_then(|value| parse::framing(value).ok()).filter(|_| self.has("framing"))
            && closest(&key, self.keys()).is_none_or(|meant| meant != "transport")
        {
            return format!("did you mean framing, as in framing = \"{}\"?", framing.keyword());
        }
        let synonyms = SYNONYMS.iter().filter(|(_, words)| words.split(' ').any(|word| word == key));
        let synonym = synonyms.map(|(known, _)| *known).find(|known| self.has(known));
        let headers: Vec<_> =
            Self::HEADERS.iter().filter(|(home, _)| home.has(&key)).map(|(_, header)| *header).collect();
        let meant = synonym.or_else(|| closest(&key, self.keys()));
        match (meant, headers.first()) {
            (Some(meant), _) if meant == key => format!("did you mean {meant}?"),
            (Some(meant), Some(home)) => format!("did you mean {}? Otherwise it belongs in {home}", example(meant)),
            (Some(meant), None) => format!("did you mean {}?", example(meant)),
            (None, Some(home)) => format!("it belongs in {home}"),
            (None, None) => format!("the keys here are {}", self.keys().collect::<Vec<_>>().join(", ")),
        }
    }
}

/// The key, with an example if its value joins what other programs set apart, such as parity and stop bits.
fn example(key: &str) -> &str {
    match key {
        "format" => "format, as in format = \"8E1\"",
        "bind" => "bind, as in bind = \"ADDRESS:PORT\"",
        "connect" => "connect, as in connect = \"10.0.0.5:502\"",
        "bus" => "bus, as in [bus.line1]",
        "listener" => "listener, as in [listener.plant]",
        _ => key,
    }
}

/// The candidate of which this word is probably a misspelling.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // A comparison takes the product of the two lengths, and no key or name is this long.
    const LONGEST: usize = 128;
    if word.len() > LONGEST {
        return None;
    }
    let candidates = candidates.into_iter().filter(|candidate| candidate.len() <= LONGEST);
    let scored = candidates.map(|candidate| (strsim::jaro_winkler(word, candidate), candidate));
    scored.filter(|(score, _)| *score > 0.85).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}
