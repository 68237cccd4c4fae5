//! `caddis backup`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{Answer, Api, LONG_TIMEOUT, Target, refusal};
use crate::failure::Failure;

#[derive(Args)]
pub(crate) struct Backup {
    /// Where the copy goes, or - for standard output. A file that is there is replaced once the copy is whole
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

impl Backup {
    pub(crate) fn run(&self) -> Result<(), Failure> {
        let api = Api { timeout: LONG_TIMEOUT, ..self.target.api()? };
        if self.file == Path::new("-") {
            if io::stdout().is_terminal() {
                return Err(Failure::Usage(
                    "a backup is no text; send it to a file or a pipe".to_owned(),
                ));
            }
            let copied = copy(request(&api)?, &mut io::stdout().lock());
            return copied
                .map(drop)
                .map_err(|error| Failure::Other(format!("the backup failed: {error}")));
        }
        let name = self.file.display();
        let failed =
            |error| Failure::Other(format!("cannot write {name}, which is as it was: {error}"));
        let mut file = temporary_beside(&self.file).map_err(failed)?;
        let bytes = copy(request(&api)?, &mut file).map_err(failed)?;
        put_in_place(file, &self.file).map_err(failed)?;
        let answer = json!({"file": name.to_string(), "bytes": bytes});
        self.target.show(&answer, || format!("Wrote {bytes} bytes to {name}.\n"))
    }
}

fn request(api: &Api) -> Result<Answer, Failure> {
    let unreachable = |error| api.unreachable(&error);
    let answer = api.send("GET", "/api/v1/backup", &Value::Null).map_err(unreachable)?;
    if answer.status == 200 {
        return Ok(answer);
    }
    Err(match answer.into_json().map_err(unreachable)? {
        (404, _) => {
            Failure::Other("the broker has no store to copy; --data-dir gives it one".to_owned())
        }
        (status, body) => refusal(status, &body),
    })
}

fn copy(mut answer: Answer, output: &mut impl Write) -> io::Result<u64> {
    let bytes = io::copy(&mut answer.body, output)?;
    output.flush()?;
    if answer.length == Some(bytes) {
        Ok(bytes)
    } else {
        Err(io::Error::other(format!("the broker broke off after {bytes} bytes")))
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Only its owner can read it.
pub(super) fn temporary_beside(path: &Path) -> io::Result<NamedTempFile> {
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is no ordinary file; name one, or - for standard output"));
    }
    let is_locked = |file: File| matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock));
    if File::open(path).is_ok_and(is_locked) {
        return Err(io::Error::other("it is the store of a running broker"));
    }
    // Under one name, so that what an interrupted run leaves is seen, and replaced by the next.
    let mut name = path.file_name().unwrap_or_default().to_owned();
    name.push(".partial");
    let partial = path.with_file_name(&name);
    if File::open(&partial).is_ok_and(is_locked) {
        return Err(io::Error::other("another backup is writing it"));
    }
    let _ = std::fs::remove_file(partial);
    let file =
        tempfile::Builder::new().prefix(&name).rand_bytes(0).tempfile_in(directory_of(path))?;
    let _ = file.as_file().try_lock();
    Ok(file)
}

pub(super) fn put_in_place(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    file.persist(path)?;
    if cfg!(unix) { File::open(directory_of(path))?.sync_all() } else { Ok(()) }
}
