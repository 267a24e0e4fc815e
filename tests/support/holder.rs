//! Another program that has a port open, and takes no lock.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Child, Command};

/// It ends when this is dropped.
pub struct Holder(Child);

impl Holder {
    pub fn of(port: &Path) -> Self {
        let port = File::options().read(true).custom_flags(libc::O_NOCTTY).open(port).unwrap();
        Self(Command::new("sleep").arg("600").stdin(port).spawn().unwrap())
    }

    /// As modgate names it.
    pub fn name(&self) -> String {
        format!("sleep (process {})", self.0.id())
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}
