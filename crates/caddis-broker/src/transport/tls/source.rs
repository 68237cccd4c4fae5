//! A listener's TLS files, and what was last made of them.

use std::path::PathBuf;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::config::ConfigError;
use crate::pki::pem;
use crate::transport::Files;

/// Tells one content of some files from another, without keeping a key's text.
pub(super) type Fingerprint = [u8; 32];

/// One file as it was read.
pub(super) struct Source {
    pub(super) path: PathBuf,
    text: Result<String, ConfigError>,
}

impl Source {
    pub(super) fn parse<T>(&self, parse: fn(&str) -> Result<T, String>) -> Result<T, ConfigError> {
        parse(self.text.as_ref().map_err(Clone::clone)?).map_err(|problem| self.refuse(problem))
    }

    pub(super) fn refuse(&self, problem: impl Into<String>) -> ConfigError {
        ConfigError::new(problem).at(self.path.display())
    }
}

/// Files that belong together: a certificate with its key and issuers, or authorities and their lists.
pub(super) struct FileSet(pub(super) [Option<Source>; 3]);

impl FileSet {
    pub(super) fn read(paths: [&Option<PathBuf>; 3], files: &Files) -> Self {
        Self(paths.map(|path| {
            let path = path.clone()?;
            let text = files.get(&path).cloned().map_or_else(|| pem::read(&path), Ok);
            Some(Source { path, text })
        }))
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        let mut whole = Sha256::new();
        for source in self.0.iter().flatten() {
            whole.update(match &source.text {
                Ok(text) => Sha256::digest(text),
                Err(error) => Sha256::digest(error.to_string()),
            });
        }
        whole.finalize().into()
    }
}

/// What a set of files gave.
pub(super) struct Parsed<T> {
    pub(super) value: Arc<T>,
    pub(super) fingerprint: Fingerprint,
}

impl<T> Parsed<T> {
    pub(super) fn new(value: T, set: &FileSet) -> Self {
        Self { value: Arc::new(value), fingerprint: set.fingerprint() }
    }
}

impl<T> Clone for Parsed<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), fingerprint: self.fingerprint }
    }
}
