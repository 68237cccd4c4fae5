//! One packet as a table.

use std::fmt::Write;

use caddis_codec::{Error, PacketType};

use super::Found;

const BYTES_PER_ROW: usize = 8;
const ROWS_PER_FIELD: usize = 8;

pub(super) fn packet(found: &Found, input: &[u8]) -> String {
    let bytes = &input[found.offset..];
    let Found { explanation, version, .. } = found;
    let name =
        PacketType::from_u8(bytes[0] >> 4).map_or("packet".to_owned(), |name| name.to_string());
    let mut text = match &explanation.packet {
        Ok(_) => format!("{name}, MQTT {version}, {} bytes\n", found.end() - found.offset),
        Err(_) if name == "CONNECT" => format!("Malformed {name}\n"),
        Err(_) => format!("Malformed {name}, read as MQTT {version}\n"),
    };
    let width = explanation
        .fields
        .iter()
        .map(|field| field.name.len())
        .max()
        .unwrap_or(0)
        .max("field".len());
    row(&mut text, "offset", "bytes", &format!("{:width$}  meaning", "field"));
    for field in &explanation.fields {
        let words = format!("{:width$}  {}", field.name, field.meaning);
        rows(&mut text, found.offset + field.range.start, &bytes[field.range.clone()], &words);
    }
    if let Err(error) = &explanation.packet {
        fault(&mut text, error, found.offset, bytes);
    }
    text
}

fn rows(text: &mut String, offset: usize, bytes: &[u8], words: &str) {
    let mut chunks = bytes.chunks(BYTES_PER_ROW);
    row(text, &offset.to_string(), &show_hex(chunks.next().unwrap_or_default()), words);
    for chunk in chunks.by_ref().take(ROWS_PER_FIELD - 1) {
        row(text, "", &show_hex(chunk), "");
    }
    if chunks.next().is_some() {
        row(text, "", &format!("... {} more", bytes.len() - BYTES_PER_ROW * ROWS_PER_FIELD), "");
    }
}

fn row(text: &mut String, offset: &str, bytes: &str, words: &str) {
    let line = format!("{offset:>6}  {bytes:width$}  {words}", width = BYTES_PER_ROW * 3 - 1);
    let _ = writeln!(text, "{}", line.trim_end());
}

fn fault(text: &mut String, error: &Error, packet_offset: usize, bytes: &[u8]) {
    let offset = packet_offset + error.offset();
    let from_there = bytes.get(error.offset()..).unwrap_or_default();
    let shown = match &from_there[..from_there.len().min(BYTES_PER_ROW)] {
        [] => "the input ends".to_owned(),
        shown => show_hex(shown),
    };
    let _ = writeln!(text, "\nAt offset {offset} ({shown}): {error}");
    let _ = writeln!(text, "Reason code: {}", error.reason_code());
}

fn show_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}
