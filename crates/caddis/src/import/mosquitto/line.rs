//! One line of a mosquitto.conf, and what became of it.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;

use super::options::{self, Known, Otherwise};

/// From the mildest to the gravest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Translated,
    NotNeeded,
    /// Translated, but not exactly.
    Differs,
    NotSupported,
    /// Without the line, more clients would get in or have more rights.
    Unsafe,
    /// Wrong, or beyond what any caddis.toml can say.
    Unusable,
}

impl Verdict {
    pub(super) fn stops_the_import(self) -> bool {
        self >= Self::Unsafe
    }
}

/// It displays as its place and option, and never with its value, which may be a secret.
pub(super) struct Line {
    file: Rc<str>,
    number: usize,
    /// Counts the files in the order of reading. The main one is 0.
    pub(super) file_index: usize,
    /// As the file spells it.
    spelling: &'static str,
    pub(super) option: &'static Known,
    /// All that follows the option.
    pub(super) value: String,
    verdict: RefCell<Option<(Verdict, String)>>,
}

impl Line {
    /// `None` for a comment or a blank line.
    pub(super) fn parse(
        file: &Rc<str>,
        file_index: usize,
        number: usize,
        text: &str,
    ) -> Option<Self> {
        // Files that were joined keep their byte-order marks.
        let text = text.trim_start_matches(|c: char| {
            c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}')
        });
        if text.is_empty() || text.starts_with('#') {
            return None;
        }
        let (name, value) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let found = options::find(name);
        let (spelling, option) = found.unwrap_or(("", &options::UNKNOWN));
        let value = value.trim_ascii().to_owned();
        let line = Self {
            file: file.clone(),
            number,
            file_index,
            spelling,
            option,
            value,
            verdict: RefCell::default(),
        };
        if found.is_none() {
            let hint = options::nearest(name).map(|name| format!("; the nearest is {name}"));
            line.judge(
                Verdict::Unusable,
                format!("Mosquitto has no such option{}", hint.unwrap_or_default()),
            );
        } else if line.value.is_empty() {
            line.judge(Verdict::Unusable, "it has no value");
        } else if line.word() == "=" {
            line.judge(Verdict::Unusable, "Mosquitto takes no = between an option and its value");
        }
        Some(line)
    }

    pub(super) fn is(&self, option: &str) -> bool {
        self.option.name() == option
    }

    pub(super) fn place(&self) -> String {
        format!("{}:{}", self.file, self.number)
    }

    /// The gravest verdict stands. Differences add up.
    pub(super) fn judge(&self, verdict: Verdict, why: impl Into<String>) {
        let why = why.into();
        match &mut *self.verdict.borrow_mut() {
            Some((Verdict::Differs, earlier)) if verdict == Verdict::Differs => {
                if !earlier.contains(&why) {
                    *earlier = format!("{earlier}; {why}");
                }
            }
            Some((earlier, _)) if *earlier >= verdict => {}
            slot => *slot = Some((verdict, why)),
        }
    }

    pub(super) fn mark_translated(&self) {
        self.judge(Verdict::Translated, "");
    }

    pub(super) fn verdict(&self) -> (Verdict, String) {
        self.verdict.borrow().clone().unwrap_or((Verdict::Unusable, "it was not read".to_owned()))
    }

    /// Gives a line that the translation passed over the verdict of its option.
    pub(super) fn settle(&self) {
        if self.verdict.borrow().is_some() {
            return;
        }
        let (is_harmless, verdict, why) = match self.option.otherwise {
            Otherwise::Always(verdict, why) => (false, verdict, why),
            Otherwise::When(flag, verdict, why) => (self.flag() != Some(flag), verdict, why),
            Otherwise::AboveZero(verdict, why) => (self.limit().is_none(), verdict, why),
        };
        if is_harmless {
            self.judge(Verdict::NotNeeded, "Caddis does so anyway");
        } else {
            self.judge(verdict, why);
        }
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        self.value.split_whitespace().take_while(|word| !word.starts_with('#'))
    }

    pub(super) fn word(&self) -> &str {
        self.words().next().unwrap_or_default()
    }

    /// Records what the value should have been.
    pub(super) fn must_be<T>(&self, wanted: &str) -> Option<T> {
        self.judge(Verdict::Unusable, format!("it must be {wanted}"));
        None
    }

    pub(super) fn flag(&self) -> Option<bool> {
        match self.word() {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => self.must_be("true or false"),
        }
    }

    pub(super) fn number(&self) -> Option<i64> {
        let number = match self.word().strip_prefix("0x") {
            Some(digits) => i64::from_str_radix(digits, 16),
            None => self.word().parse(),
        };
        let leading_digits = || {
            let number = self.word().split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()?;
            self.judge(Verdict::Differs, "only the digits at its start count, as in Mosquitto 2.0");
            Some(number)
        };
        number.ok().or_else(leading_digits).or_else(|| self.must_be("a whole number, with no unit"))
    }

    /// A number for which 0 and less mean that there is no limit.
    pub(super) fn limit(&self) -> Option<i64> {
        self.number().filter(|number| *number > 0)
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("{} {}", self.place(), self.spelling).trim_end())
    }
}

/// Text that can neither end a comment nor drive a terminal.
pub(super) fn printable(text: &str) -> String {
    let shown = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(shown).collect()
}
