//! The keys of merging, refresh and priority.

use modgate::protocol::Address;

use crate::*;

#[test]
fn a_slave_inherits_them_and_can_turn_each_off() {
    let bus = "cache = '1s'\nmerge_reads = true\nrefresh = '400ms'\nvolatile = ['5', '9-12']\n\
               [bus.line1.slave.2]\nmerge_gap = 3\n\
               [bus.line1.slave.3]\nmerge_reads = false\nrefresh = 'off'\nvolatile = 'none'\nlenient = true\ncache = 'off'";
    let config = valid(&toml("priority = 9", bus));
    let [two, three] = [2, 3].map(|address| config.buses[0].settings.slave(Address(address)));
    assert_eq!((two.merge_reads, two.merge_gap, two.merge_limit, two.refresh.as_millis()), (true, 3, 125, 400));
    assert_eq!((two.volatile.to_string(), config.listeners[0].priority), ("5,9-12".into(), 9));
    assert!(!three.merge_reads && three.refresh.is_zero() && three.volatile.is_empty());
}

#[test]
fn what_they_cannot_work_with_is_refused_once_with_its_fix() {
    let merging = "cache = '1s'\nmerge_reads = true\n[bus.line1.slave.2]";
    let cases = [
        ("", "merge_reads = true\n[bus.line1.slave.2]".into(), "bus.line1.merge_reads", "set cache = \"1s\""),
        ("", format!("{merging}\ncache = 'off'"), "bus.line1.slave.2.cache", "merge_reads = false"),
        ("", format!("{merging}\nlenient = true"), "bus.line1.slave.2.lenient", "merge_reads = false"),
        ("", "refresh = '1s'\ncache = '1s'".into(), "bus.line1.refresh", "set cache = \"2000ms\""),
        ("", "refresh = '1s'\ncache = 'long'".into(), "bus.line1.cache", "long"),
        ("", "merge_limit = 126".into(), "bus.line1.merge_limit", "from 1 to 125"),
        ("", "volatile = '5, none'".into(), "bus.line1.volatile", "contradicts"),
        ("", "volatile = '70000'".into(), "bus.line1.volatile", "0 to 65535"),
        ("priority = 10", String::new(), "priority", "from 0 to 9"),
    ];
    for (listener, bus, key, fix) in cases {
        let error = modgate::config::Config::from_toml(&toml(listener, &bus)).unwrap_err().to_string();
        assert!(error.contains(key) && error.contains(fix) && error.lines().count() == 1, "{bus}: {error}");
    }
}
