//! Why the command failed, and the exit status that says so.

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use caddis_broker::{ConfigError, StartError};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// Wrong usage or settings.
    Usage(String),
    Other(String),
    /// The command of `caddis test` could not be started. The status is the one a shell would give.
    Command(u8, String),
}

impl Failure {
    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Usage(_) => 2,
            Self::Other(_) => 1,
            Self::Command(status, _) => *status,
        })
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Config(error) => error.into(),
            _ => Self::Other(error.to_string()),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Usage(words) | Self::Other(words) | Self::Command(_, words)) = self;
        f.write_str(words)
    }
}

pub(crate) fn print(text: &str) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    written(stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()))
}

/// A reader of standard output that has had enough, such as `head`, is no failure.
pub(crate) fn written(outcome: io::Result<()>) -> Result<(), Failure> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::Other(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// A line for standard error, which may be closed.
pub(crate) fn tell(words: &str) {
    let _ = writeln!(io::stderr(), "{words}");
}
