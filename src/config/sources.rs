//! Where a configuration comes from: a file, then variables, then flags, each over the one before.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use config::Value;

use super::error::{Error, Mistakes};
use super::{Config, Flags, Table, file, root, text, tree, variables};

pub const DEFAULT_FILE: &str = "/etc/modgate/modgate.toml";

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Sources {
    /// The configuration [default: /etc/modgate/modgate.toml, unless --device or --connect is given]
    #[arg(long = "config", short = 'c', value_name = "FILE")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub flags: Flags,
}

impl Sources {
    pub fn load(&self) -> Result<Config, Error> {
        self.load_with(std::env::vars_os())
    }

    /// Gives up on a pipe or a device that has not come to its end within `time_limit`.
    pub fn load_within(&self, time_limit: Duration) -> Result<Config, Error> {
        self.read(std::env::vars_os().collect(), Some(time_limit))
    }

    /// Loads with these variables in place of the process's own.
    pub fn load_with(
        &self,
        variables: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<Config, Error> {
        self.read(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect(), None)
    }

    fn read(&self, variables: Vec<(OsString, OsString)>, time_limit: Option<Duration>) -> Result<Config, Error> {
        let path = self.path();
        let mut tree = match path {
            Some(path) => read_tree(path, time_limit)?,
            None => tree::empty(),
        };
        let mistakes = Mistakes::default();
        let settings = variables::settings(variables, &tree, &mistakes);
        tree::overlay(&mut tree, &settings)?;
        let settings = self.flags.settings(&tree, &mistakes);
        tree::overlay(&mut tree, &settings)?;
        if path.is_none() && ["bus", "listener"].iter().all(|table| tree::find(&tree, &[table]).is_none()) {
            mistakes.add(
                "",
                "",
                format!(
                    "nothing is configured: there is no {DEFAULT_FILE}. Give --device /dev/ttyUSB0, or --config FILE, \
                     or variables such as MODGATE_BUS__LINE1__DEVICE; `modgate demo` needs no hardware"
                ),
            );
            mistakes.check()?;
        }
        root::read(&tree, path, &mistakes)
    }

    /// Where a gateway with this configuration serves HTTP. Mistakes in other keys do not count, since a gateway
    /// runs on while its file is wrong.
    pub fn http_bind(&self) -> Result<Option<SocketAddr>, Error> {
        let (mut tree, elsewhere) = (tree::empty(), Mistakes::default());
        let mut settings = variables::settings(std::env::vars_os().collect(), &tree, &elsewhere);
        settings.extend(self.flags.settings(&tree, &elsewhere));
        match (settings.into_iter().rfind(|setting| setting.path == ["http", "bind"]), self.path()) {
            (Some(setting), _) => tree::overlay(&mut tree, &[setting])?,
            (None, Some(path)) => tree = read_tree(path, None)?,
            (None, None) => {}
        }
        let mistakes = Mistakes::default();
        let bind = root::http_bind(Table::root(&tree, self.path(), &mistakes).table("http", "[http]").as_ref());
        mistakes.check().map(|()| bind.unwrap_or(Some(root::DEFAULT_HTTP)))
    }

    /// The file that is read, if any is.
    pub fn path(&self) -> Option<&Path> {
        let default = Path::new(DEFAULT_FILE);
        // A default file that is there but unreadable is an error, since its access rules must not be skipped.
        let is_there = || !default.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        self.file.as_deref().or_else(|| (!self.flags.name_a_bus() && is_there()).then_some(default))
    }
}

impl Config {
    /// Reads this text alone, with no variables.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        root::read(&file::parse("configuration", text)?, None, &Mistakes::default())
    }
}

/// Reads a TOML file of another kind, whose mistakes are then worded as those of a configuration are.
pub fn read_file<T>(path: &Path, read: impl FnOnce(&Table) -> T) -> Result<T, Error> {
    let (tree, mistakes) = (read_tree(path, None)?, Mistakes::default());
    let value = read(&Table::root(&tree, Some(path), &mistakes));
    mistakes.check().map(|()| value)
}

fn read_tree(path: &Path, time_limit: Option<Duration>) -> Result<Value, Error> {
    file::parse(&path.display().to_string(), &read_text(path, time_limit)?)
}

pub(super) fn read_text(path: &Path, time_limit: Option<Duration>) -> Result<String, Error> {
    text::read(path, time_limit).map_err(|error| unreadable(&path.display().to_string(), &error))
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    let message = match error.kind() {
        ErrorKind::NotFound => "there is no such file; check the path".into(),
        ErrorKind::PermissionDenied => "permission denied; let modgate's user read the file and its folder".into(),
        ErrorKind::IsADirectory => {
            "this is a folder; name the file. (Docker makes a folder when the file to mount is missing.)".into()
        }
        ErrorKind::TimedOut => "it did not come to its end in time; give a plain file, and no pipe or device".into(),
        _ => format!("cannot read it: {error}"),
    };
    Error::new(name, message)
}
