//! What mbusd's command line sets over its file: by flags, or through its systemd unit.

use std::path::Path;

/// The flags that take a value, each with its key.
const VALUE_FLAGS: [(char, &str); 14] = [
    ('p', "device"),
    ('s', "speed"),
    ('m', "mode"),
    ('A', "address"),
    ('P', "port"),
    ('C', "maxconn"),
    ('N', "retries"),
    ('R', "pause"),
    ('W', "wait"),
    ('T', "timeout"),
    ('v', "loglevel"),
    ('L', "logfile"),
    ('y', "trx_sysfile"),
    ('Y', "trx_sysfile"),
];
/// The flags that give a key a fixed value.
const FIXED_FLAGS: [(char, &str, &str); 6] = [
    ('S', "enable_rs485", "yes"),
    ('b', "replyonbroadcast", "yes"),
    ('t', "trx_control", "rts_1"),
    ('r', "trx_control", "rts_0"),
    ('y', "trx_control", "sysfs_1"),
    ('Y', "trx_control", "sysfs_0"),
];

/// A flag, as the line of a file that does the same.
pub struct Assignment {
    pub flag: char,
    pub key: &'static str,
    pub value: String,
}

/// Reads flags as `getopt` does, so `-ds9600` is `-d -s 9600`.
pub fn assignments(flags: &str) -> Result<Vec<Assignment>, String> {
    let mut assignments = Vec::new();
    let mut words = flags.split_whitespace();
    while let Some(word) = words.next() {
        let letters = word.strip_prefix('-').filter(|letters| !letters.is_empty());
        let mut letters = letters.ok_or_else(|| format!("{word:?} is not a flag; give only the flags"))?.chars();
        while let Some(flag) = letters.next() {
            let fixed = FIXED_FLAGS.iter().find(|(letter, ..)| *letter == flag);
            assignments.extend(fixed.map(|(_, key, value)| Assignment { flag, key, value: (*value).into() }));
            if let Some((_, key)) = VALUE_FLAGS.iter().find(|(letter, _)| *letter == flag) {
                let text = Some(letters.as_str()).filter(|rest| !rest.is_empty()).or_else(|| words.next());
                let text = text.ok_or_else(|| format!("-{flag} needs a value"))?;
                assignments.push(Assignment { flag, key, value: as_in_a_file(flag, text) });
                break;
            } else if flag == 'c' {
                return Err("give the file of -c as FILE, and here only the other flags".into());
            } else if fixed.is_none() && flag != 'd' {
                return Err(format!("mbusd has no flag -{flag}; `mbusd -h` lists them"));
            }
        }
    }
    Ok(assignments)
}

/// As flags, a device may lack its `/dev/`, and a speed is always decimal.
fn as_in_a_file(flag: char, text: &str) -> String {
    match flag {
        'p' if !text.starts_with('/') => format!("/dev/{text}"),
        's' => text.parse::<u32>().map_or_else(|_| text.into(), |speed| speed.to_string()),
        _ => text.into(),
    }
}

/// The unit `mbusd@NAME` reads `mbusd-NAME.conf`, and then gives `-p /dev/NAME`, with systemd's escapes undone.
pub fn device_of_unit(file: &Path) -> Option<String> {
    let name = file.file_name()?.to_str()?.strip_prefix("mbusd-")?.strip_suffix(".conf")?;
    let name = Some(name.replace('-', "/")).filter(|name| !name.is_empty())?;
    let mut parts = name.split("\\x");
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    Some(format!("/dev/{}", String::from_utf8(bytes).ok()?))
}
