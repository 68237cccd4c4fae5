//! `caddis passwd`: adding, changing and removing the users of a password file.

use std::fs::{self, File};
use std::io::{self, BufRead, IsTerminal, Read, Seek, Write};
use std::path::{Path, PathBuf};

use caddis_broker::internal::{edited_password_file, hash_password};
use caddis_codec::wire::Quoted;
use clap::Args;

use crate::failure::Failure;

/// The most that a CONNECT can carry.
const MAX_PASSWORD: usize = 65_535;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The password file, which is made if it is not there
    file: PathBuf,
    /// The user name
    user: String,
    /// Store SCRAM-SHA-256 keys, which also serve a plain login, in place of an argon2id hash
    #[arg(long)]
    scram: bool,
    /// Remove the user
    #[arg(long, conflicts_with = "scram")]
    delete: bool,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { file, user, scram, delete } = arguments;
    // Before anybody is asked to type.
    edited_password_file(file, user, None)?;
    let hash = if *delete {
        None
    } else {
        Some(hash_password(&read_password()?, *scram).map_err(Failure::Other)?)
    };

    let cannot_write =
        |error: io::Error| Failure::Other(format!("cannot write {}: {error}", file.display()));
    // A link stays a link.
    let target =
        fs::canonicalize(file).or_else(|_| std::path::absolute(file)).map_err(cannot_write)?;
    let directory = target.parent().unwrap_or(&target);
    let lock = lock_directory(directory);
    let (text, was_there) = edited_password_file(file, user, hash.as_deref())?;
    let done = match (delete, was_there) {
        (true, false) => {
            return Err(Failure::Other(format!("{} has no user {}", file.display(), Quoted(user))));
        }
        (true, true) => "removed",
        (false, true) => "changed",
        (false, false) => "added",
    };
    match File::options().read(true).write(true).open(&target) {
        Ok(old) => overwrite(old, directory, &text),
        Err(_) => replace(&target, directory, &text),
    }
    .map_err(cannot_write)?;
    lock.map_or(Ok(()), |directory| directory.sync_all()).map_err(cannot_write)?;
    let _ =
        writeln!(io::stderr(), "{done} {}; a running broker takes it up on SIGHUP", Quoted(user));
    Ok(())
}

/// So that two of these at once do not undo each other. Not every system can.
fn lock_directory(directory: &Path) -> Option<File> {
    File::open(directory).ok().filter(|directory| directory.lock().is_ok())
}

/// A file that is mounted into a container by itself cannot be replaced from within, and if it is replaced
/// from outside the container keeps the old one.
fn overwrite(mut file: File, directory: &Path, text: &str) -> io::Result<()> {
    // For a power cut in the middle, if the directory can take it.
    let _copy = tempfile::Builder::new().prefix("passwd.backup-").tempfile_in(directory).and_then(
        |mut copy| {
            io::copy(&mut file, &mut copy)?;
            copy.as_file().sync_all().map(|()| copy)
        },
    );
    // With blank lines the file is valid at each step, and a full disk shows before any user is touched.
    let old_len = file.seek(io::SeekFrom::End(0))?;
    let (longer, shorter) = (
        text.len().saturating_sub(old_len as usize),
        (old_len as usize).saturating_sub(text.len()),
    );
    let growing = file.write_all("\n".repeat(longer).as_bytes()).and_then(|()| file.sync_all());
    growing.inspect_err(|_| drop(file.set_len(old_len)))?;
    file.rewind()?;
    file.write_all([text, &"\n".repeat(shorter)].concat().as_bytes())?;
    file.set_len(text.len() as u64)?;
    file.sync_all()
}

/// A new file is for its owner alone. An old one keeps its owner and mode, which let the broker read it.
fn replace(target: &Path, directory: &Path, text: &str) -> io::Result<()> {
    let mut new = tempfile::NamedTempFile::new_in(directory)?;
    new.write_all(text.as_bytes())?;
    if let Ok(old) = fs::metadata(target) {
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(new.as_file(), Some(old.uid()), Some(old.gid()))?;
        }
        new.as_file().set_permissions(old.permissions())?;
    }
    new.as_file().sync_all()?;
    new.persist(target)?;
    Ok(())
}

fn read_password() -> Result<Vec<u8>, Failure> {
    let cannot_read =
        |error: io::Error| Failure::Other(format!("cannot read the password: {error}"));
    let mut password = Vec::new();
    if io::stdin().is_terminal() {
        password = rpassword::prompt_password("Password: ").map_err(cannot_read)?.into();
        if password != rpassword::prompt_password("Once more: ").map_err(cannot_read)?.as_bytes() {
            return Err(Failure::Other("the two passwords differ".to_owned()));
        }
    } else {
        io::stdin()
            .lock()
            .take(2 * MAX_PASSWORD as u64)
            .read_until(b'\n', &mut password)
            .map_err(cannot_read)?;
    }
    let line = password.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&password);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    match line.strip_suffix(b"\r").unwrap_or(line) {
        [] => Err(Failure::Usage("the password is empty".to_owned())),
        line if line.len() > MAX_PASSWORD => {
            Err(Failure::Usage("the password is longer than MQTT allows".to_owned()))
        }
        line if line.contains(&0) => Err(Failure::Usage(
            "the password holds a zero byte, as UTF-16 does; give it as UTF-8".to_owned(),
        )),
        line => Ok(line.to_vec()),
    }
}
