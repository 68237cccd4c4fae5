//! The file of a Unix socket.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

/// Dropping it removes the file, unless that has been replaced by somebody else's.
pub(super) struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

/// Binds `path`, in place of any socket that a dead process has left there.
pub(super) fn bind(path: &Path) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            return Err(io::Error::other("a file that is not a socket is in the way"));
        }
        Ok(_) => match new_socket()?.connect(&address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(in_words(error)),
            _ => return Err(io::Error::other("another program is listening on that socket")),
        },
        Err(_) => {}
    }
    let socket = new_socket()?;
    socket.bind(&address).map_err(in_words)?;
    Ok((socket, SocketFile { path: path.to_owned(), identity: identity(path)? }))
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// By its kind, the error would be explained as that of a TCP port.
fn in_words(error: io::Error) -> io::Error {
    io::Error::other(error)
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|found| (found.dev(), found.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
