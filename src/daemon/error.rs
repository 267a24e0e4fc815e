//! Why a configuration could not be put in force.

use std::io;

use crate::link::BindError;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// It would fail again however often it were tried.
    #[error("{0}")]
    Config(String),
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    System(String),
}

impl StartError {
    pub(super) fn bind(owner: &str, error: &BindError) -> Self {
        let message = format!("{owner}: {error}");
        if error.is_in_use() { Self::InUse(message) } else { Self::System(message) }
    }
}

impl From<io::Error> for StartError {
    fn from(error: io::Error) -> Self {
        Self::System(format!("cannot start a task: {error}; check the limits on open files and threads"))
    }
}
