//! `caddis decode`: packets from hex, field by field.

mod hex;
mod render;

use std::io::{self, IsTerminal, Read};

use caddis_codec::{Error, Explanation, Packet, Version, explain};
use clap::Args;

use crate::arguments::MqttVersion;
use crate::failure::{Failure, print};

const MAX_INPUT: u64 = 64 * 1024 * 1024;

#[derive(Args)]
pub(crate) struct Arguments {
    /// One or more packets in hex, such as `30 05 00 01 61 68 69`. Without any, standard input is read
    hex: Vec<String>,
    /// The version to read them as, until a CONNECT names one. Without it, the version is guessed
    #[arg(long, value_name = "VERSION")]
    mqtt: Option<MqttVersion>,
}

/// One packet of the input.
struct Found {
    offset: usize,
    version: Version,
    explanation: Explanation,
}

impl Found {
    /// How far into the input it could be read.
    fn end(&self) -> usize {
        self.offset + self.explanation.fields.last().map_or(0, |field| field.range.end)
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let text = match arguments.hex.as_slice() {
        [] => read_stdin()?,
        [dash] if dash == "-" => read_stdin()?,
        words => words.join(" "),
    };
    let bytes = hex::parse(&text).map_err(Failure::Usage)?;
    let (version, doubt) = match arguments.mqtt {
        Some(version) => (version.into(), None),
        None => guess_version(&bytes),
    };
    let mut fault = None;
    for found in packets(&bytes, version) {
        print(&format!(
            "{}{}",
            if found.offset > 0 { "\n" } else { "" },
            render::packet(&found, &bytes)
        ))?;
        fault = found.explanation.packet.err().map(|error| found.offset + error.offset());
    }
    if let Some(doubt) = doubt {
        print(&format!("\n{doubt}\n"))?;
    }
    fault.map_or(Ok(()), |offset| {
        Err(Failure::Other(format!("the input is not valid MQTT at offset {offset}")))
    })
}

fn read_stdin() -> Result<String, Failure> {
    if io::stdin().is_terminal() {
        eprintln!("Paste the hex, and then press Ctrl-D.");
    }
    let mut bytes = Vec::new();
    let read = io::stdin().take(MAX_INPUT + 1).read_to_end(&mut bytes);
    if read.map_err(|error| Failure::Other(format!("cannot read standard input: {error}")))? as u64
        > MAX_INPUT
    {
        return Err(Failure::Usage("the input is larger than 64 MiB".to_owned()));
    }
    // Hex is ASCII, so text that Windows saved as UTF-16 differs only by its mark and its zeros.
    if matches!(bytes[..], [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]) {
        bytes.drain(..2);
        bytes.retain(|&byte| byte != 0);
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The packets of the input, up to and including the first faulty one.
fn packets(bytes: &[u8], mut version: Version) -> impl Iterator<Item = Found> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let offset = next.take().filter(|&offset| offset < bytes.len())?;
        let explanation = explain(&bytes[offset..], version);
        if let Ok(Packet::Connect(connect)) = &explanation.packet {
            version = connect.version;
        }
        let found = Found { offset, version, explanation };
        next = found.explanation.packet.is_ok().then(|| found.end());
        Some(found)
    })
}

/// The version under which more of the input makes sense, and a note if that is in doubt.
fn guess_version(bytes: &[u8]) -> (Version, Option<&'static str>) {
    let reach = |version: Version| {
        // Under the wrong version a length is soon read from the wrong place, and overruns the packet.
        let overruns = |error: &Error| matches!(error.clause(), "section 2.1.4" | "section 2.2.3");
        packets(bytes, version).last().map(|found| {
            let packet = found.explanation.packet.as_ref();
            (packet.is_ok(), found.offset, !packet.is_err_and(overruns), found.end())
        })
    };
    let fields = |version: Version| packets(bytes, version).map(|found| found.explanation.fields);
    let (older, newer) = (reach(Version::V3_1_1), reach(Version::V5));
    let reads_the_same = fields(Version::V3_1_1).eq(fields(Version::V5));
    let is_valid = older.max(newer).is_some_and(|(is_valid, ..)| is_valid);
    // Bytes that are valid in both are seldom 3.1.1: its payload would start like a property list.
    let version = if newer > older || (newer == older && !reads_the_same && is_valid) {
        Version::V5
    } else {
        Version::V3_1_1
    };
    let doubt = match (reads_the_same, is_valid) {
        (true, _) => None,
        (false, true) => (newer == older)
            .then_some("This is also valid as MQTT 3.1.1, with another meaning: see --mqtt 3.1.1."),
        (false, false) => Some("The version is a guess: --mqtt chooses another."),
    };
    (version, doubt)
}
