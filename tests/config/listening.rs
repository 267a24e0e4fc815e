//! The key `listen_only`.

use crate::{LISTENER, assert_rejects, modgate, toml, valid};

fn remote(keys: &str) -> String {
    format!("{LISTENER}[bus.far]\nconnect = '127.0.0.1:5021'\nlisten_only = true\n{keys}")
}

#[test]
fn a_port_and_a_device_server_take_it_beside_the_keys_that_shape_sending() {
    for text in
        [toml("", "listen_only = true\nretries = 2\necho = false\ndirection = 'rts'"), remote("framing = 'ascii'")]
    {
        assert!(valid(&text).buses[0].settings.listen_only);
    }
    assert!(!valid(&toml("", "")).buses[0].settings.listen_only);
}

#[test]
fn what_cannot_work_with_it_is_refused() {
    for (text, words) in [
        (remote(""), "for a device server that passes on a line's bytes, set framing = \"rtu\" or \"ascii\""),
        (remote("framing = 'rtu'\ntransport = 'udp'"), "listen_only sends none; set transport = \"tcp\""),
        (toml("", "listen_only = true\nslave.3.baud = 9600"), "slave.3.baud: a listen_only bus hears every slave"),
        (
            toml("", "listen_only = true\ncache = '1s'\nmerge_reads = true\nslave.3.name = 'a'"),
            "line1.merge_reads: this makes",
        ),
        (toml("", "listen_only = true\ncache = '2s'\nslave.3.refresh = '1s'"), "slave.3.refresh: this makes reads"),
        (toml("", "passive = true"), "did you mean listen_only?"),
    ] {
        assert_rejects(&text, words);
    }
}

#[test]
fn check_says_what_clients_get() {
    let folder = tempfile::tempdir().unwrap();
    let bus = "listen_only = true\ncache = '2s'\nslave.3.cache = 'off'";
    std::fs::write(folder.path().join("a.toml"), toml("", bus)).unwrap();
    let printed = modgate(folder.path(), &["check", "--config", "a.toml"], &[]).stdout;
    for words in [
        "timeout 500ms, listen_only\n  nothing is ever sent, and a write gets exception 01\n",
        "  a read within a reply overheard in the last 2s is answered, any other gets 0A\n",
        "  address 3: every read gets 0A, since cache is off\n",
        "no broadcast, because of listen_only on line1\n",
    ] {
        assert!(printed.contains(words), "{words} is not in {printed}");
    }
}
