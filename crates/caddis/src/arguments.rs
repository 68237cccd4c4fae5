//! Command lines as people type them who are used to other brokers.

use std::ffi::OsString;
use std::path::Path;

use clap::Command;

use crate::failure::Failure;

const ADVICE: [(&str, &str); 3] = [
    (
        "-d --daemon start",
        "run `caddis` alone; it stays in the foreground, and systemd or Docker can keep it running",
    ),
    ("foreground console", "run `caddis` alone; it always stays in the foreground"),
    ("--test-config", "to test the settings, run `caddis check --config FILE`"),
];

const PASSWD_ADVICE: &str = "there is no -b or -c: `caddis passwd FILE USER` makes the file if need be, \
    and reads the password from the terminal or from standard input";

/// Moves the flags that stand before a command behind it, so that `caddis -c FILE check` works.
pub(crate) fn arrange(
    root: &Command,
    mut arguments: Vec<OsString>,
) -> Result<Vec<OsString>, Failure> {
    let mut at = 1;
    while let Some(word) = arguments.get(at).and_then(|word| word.to_str()) {
        if let Some((_, advice)) =
            ADVICE.iter().find(|(words, _)| words.split(' ').any(|it| it == word))
        {
            return Err(Failure::Usage(format!("there is no {word}: {advice}")));
        } else if let Some(command) = root.find_subcommand(word) {
            if word == "passwd" && arguments[at..].iter().any(|it| it == "-b" || it == "-c") {
                return Err(Failure::Usage(PASSWD_ADVICE.to_owned()));
            }
            let next = arguments.get(at + 1).and_then(|next| command.find_subcommand(next));
            let names = 1 + usize::from(next.is_some());
            arguments[1..at + names].rotate_right(names);
            break;
        } else if !word.starts_with('-') {
            return advise_on_file(word).map_or(Ok(arguments), Err);
        }
        let is_it = |flag: &&clap::Arg| {
            flag.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long))
                || flag.get_short().is_some_and(|short| word == format!("-{short}"))
        };
        let takes_value =
            root.get_arguments().find(is_it).is_some_and(|it| it.get_action().takes_values());
        at += 1 + usize::from(takes_value);
    }
    Ok(arguments)
}

fn advise_on_file(word: &str) -> Option<Failure> {
    let advice = match Path::new(word).extension()?.to_str()? {
        "toml" => "give the settings with --config FILE",
        "conf" => {
            "translate a mosquitto.conf with `caddis import mosquitto FILE > caddis.toml`, and give that with --config"
        }
        _ => return None,
    };
    Some(Failure::Usage(format!("{word:?} is no command: {advice}")))
}
