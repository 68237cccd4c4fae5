//! Ending with the test run that started the broker, however that ends.

use std::{io, process, thread};

/// It exits without a shutdown, since nobody is left to read what the broker would write.
pub(super) fn exit_with_parent() {
    if has_pipe_as_input() {
        thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            process::exit(0);
        });
    }
    // A fork of the parent may hold the pipe open.
    #[cfg(unix)]
    {
        use std::os::unix::process::parent_id;

        let parent = parent_id();
        thread::spawn(move || {
            while parent_id() == parent {
                thread::sleep(std::time::Duration::from_millis(100));
            }
            process::exit(0);
        });
    }
}

/// Node gives its children a socket. `/dev/null` would end at once.
#[cfg(unix)]
fn has_pipe_as_input() -> bool {
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileTypeExt;

    let input = io::stdin().as_fd().try_clone_to_owned().map(std::fs::File::from);
    let kind = input.and_then(|file| file.metadata()).map(|found| found.file_type());
    kind.is_ok_and(|kind| kind.is_fifo() || kind.is_socket())
}

#[cfg(not(unix))]
fn has_pipe_as_input() -> bool {
    !io::IsTerminal::is_terminal(&io::stdin())
}
