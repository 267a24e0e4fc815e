//! Why a client was not let in, and why its connection ended.

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CloseReason {
    Client,
    Error,
    Idle,
    Evicted,
    Protocol,
    Reload,
    Shutdown,
}

impl CloseReason {
    pub const ALL: [Self; 7] =
        [Self::Client, Self::Error, Self::Idle, Self::Evicted, Self::Protocol, Self::Reload, Self::Shutdown];

    /// Its name in the metrics and the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Error => "error",
            Self::Idle => "idle",
            Self::Evicted => "evicted",
            Self::Protocol => "protocol",
            Self::Reload => "reload",
            Self::Shutdown => "shutdown",
        }
    }
}

/// Why a connection was not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RefusalReason {
    NotAllowed,
    Full,
    Tls,
}

impl RefusalReason {
    pub const ALL: [Self; 3] = [Self::NotAllowed, Self::Full, Self::Tls];

    /// Its name in the metrics and the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::NotAllowed => "not_allowed",
            Self::Full => "full",
            Self::Tls => "tls",
        }
    }
}
