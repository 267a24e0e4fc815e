//! Why a client was not let in, and why its connection ended.

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Client,
    Error,
    Idle,
    Evicted,
    Protocol,
    Reload,
    Shutdown,
}

/// Why a connection was not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalReason {
    NotAllowed,
    Full,
    Tls,
}
