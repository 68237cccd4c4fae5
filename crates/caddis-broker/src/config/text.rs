//! The one place that reads a user's text file, however their editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ConfigError;

const MAX_SETTINGS_MIB: u64 = 16;
/// Room for a million users or devices.
const MAX_LIST_MIB: u64 = 256;

/// The text of the file, with no byte-order mark and with `\n` line ends.
#[doc(hidden)]
pub fn read(path: &Path) -> Result<String, ConfigError> {
    read_up_to(path, MAX_SETTINGS_MIB)
}

/// A file with one entry a line.
pub(crate) struct Listing<'a> {
    pub(crate) path: &'a Path,
    pub(crate) text: String,
}

impl<'a> Listing<'a> {
    pub(crate) fn read(path: &'a Path) -> Result<Self, ConfigError> {
        Ok(Self { path, text: read_up_to(path, MAX_LIST_MIB)? })
    }

    /// Gives `take` each line that is neither blank nor a comment, trimmed, with its number.
    pub(crate) fn for_entries(
        &self,
        mut take: impl FnMut(usize, &str) -> Result<(), String>,
    ) -> Result<(), ConfigError> {
        for (line, number) in self.text.lines().zip(1..) {
            let place = format_args!("{}:{number}", self.path.display());
            entry_of(line)
                .map_or(Ok(()), |entry| take(number, entry))
                .map_err(|problem| ConfigError::new(problem).at(place))?;
        }
        Ok(())
    }
}

pub(crate) fn entry_of(line: &str) -> Option<&str> {
    // Files that were joined keep their byte-order marks.
    let line =
        line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}'));
    Some(line).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn read_up_to(path: &Path, mebibytes: u64) -> Result<String, ConfigError> {
    let refuse = |problem: String| ConfigError::new(problem).at(path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take((mebibytes << 20) + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(format!("cannot be read: {error}")))?;
    if bytes.len() as u64 > mebibytes << 20 {
        return Err(refuse(format!(
            "is larger than {mebibytes} MiB, which is too much for settings"
        )));
    }
    match decode(&bytes) {
        Ok(text) => Ok(normalize(&text)),
        Err(readable) => {
            let line = line_of(&normalize(&readable), usize::MAX);
            let problem = "this line is neither UTF-8 nor UTF-16; save the file as UTF-8";
            Err(ConfigError::new(problem).at(format_args!("{}:{line}", path.display())))
        }
    }
}

/// A file that holds one secret. Line ends and blank lines are no part of it.
#[doc(hidden)]
pub fn read_secret(path: &Path) -> Result<String, ConfigError> {
    let text = read(path)?;
    match text.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>()[..] {
        [] => Err(ConfigError::new("is empty").at(path.display())),
        [secret] => Ok(secret.to_owned()),
        _ => Err(ConfigError::new("must hold just one line").at(path.display())),
    }
}

pub(super) fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line that holds byte `offset`, from 1.
pub(super) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The error holds the text before the fault.
fn decode(bytes: &[u8]) -> Result<String, String> {
    // Without a byte-order mark, UTF-16 shows in the zero half of its first, ASCII, character.
    match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok('\0') | Err(_) => return Err(text),
            Ok(character) => text.push(character),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}
