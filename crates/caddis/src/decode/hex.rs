//! Hex as people paste it: from a log, a debugger, Wireshark or source code.

const PREFIXES: [&str; 3] = ["0x", "\\x", "\\X"];

pub(super) fn parse(text: &str) -> Result<Vec<u8>, String> {
    let is_separator = |c: char| c.is_whitespace() || ":,;-[]{}()\"'\u{FEFF}".contains(c);
    let mut bytes = Vec::new();
    for word in text.split(is_separator).filter(|word| !word.is_empty()) {
        parse_word(word, &mut bytes).map_err(|problem| {
            format!("{:?} is not hex: {problem}", word.chars().take(40).collect::<String>())
        })?;
    }
    if bytes.is_empty() {
        return Err("there is no hex to decode; try: caddis decode 30 05 00 01 61 68 69".to_owned());
    }
    Ok(bytes)
}

/// A word is runs of digits, each of which may have a prefix.
fn parse_word(word: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
    let marked =
        PREFIXES.iter().fold(word.replace("0X", " "), |word, prefix| word.replace(prefix, " "));
    for (index, run) in marked.split(' ').enumerate() {
        let digit = |c: char| {
            c.to_digit(16)
                .map(|digit| digit as u8)
                .ok_or_else(|| format!("{c:?} is not a hex digit"))
        };
        let digits: Vec<u8> = run.chars().map(digit).collect::<Result<_, _>>()?;
        let has_prefix = index > 0;
        match digits[..] {
            [] if has_prefix => return Err("a prefix has no digits after it".to_owned()),
            [single] if has_prefix => bytes.push(single),
            _ if digits.len() % 2 == 1 => return Err("it has an odd number of digits".to_owned()),
            _ => bytes.extend(digits.chunks(2).map(|pair| pair[0] << 4 | pair[1])),
        }
    }
    Ok(())
}
