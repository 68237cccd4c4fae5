//! Which listener or bridge each line belongs to.

use super::line::{Line, Verdict};
use super::options::Scope;

#[derive(Clone, Default)]
pub(super) struct Section<'a>(pub(super) Vec<&'a Line>);

impl<'a> Section<'a> {
    pub(super) fn all(&self, option: &str) -> impl Iterator<Item = &'a Line> {
        self.0.iter().copied().filter(move |line| line.is(option))
    }

    /// The last line of an option, which replaces those before it.
    pub(super) fn get(&self, option: &str) -> Option<&'a Line> {
        let lines: Vec<&Line> = self.all(option).collect();
        let (last, earlier) = lines.split_last()?;
        for line in earlier {
            line.judge(Verdict::NotNeeded, format!("{} replaces it", last.place()));
        }
        Some(last)
    }

    pub(super) fn flag(&self, option: &str) -> Option<(&'a Line, bool)> {
        let line = self.get(option)?;
        line.mark_translated();
        Some((line, line.flag()?))
    }

    /// The line that turns an option on.
    pub(super) fn enabled(&self, option: &str) -> Option<&'a Line> {
        self.flag(option).and_then(|(line, is_on)| is_on.then_some(line))
    }

    pub(super) fn number(&self, option: &str) -> Option<(&'a Line, i64)> {
        self.get(option).and_then(|line| Some((line, line.number()?)))
    }

    pub(super) fn limit(&self, option: &str) -> Option<(&'a Line, i64)> {
        self.get(option).and_then(|line| Some((line, line.limit()?)))
    }

    pub(super) fn judge(&self, options: &[&str], verdict: Verdict, why: &str) {
        options
            .iter()
            .flat_map(|option| self.all(option))
            .for_each(|line| line.judge(verdict, why));
    }
}

#[derive(Default)]
pub(super) struct Sections<'a> {
    pub(super) global: Section<'a>,
    /// `port`, `bind_address`, and the options of a listener that follow no `listener` in their file.
    pub(super) default_listener: Section<'a>,
    pub(super) listeners: Vec<Section<'a>>,
    pub(super) bridges: Vec<Section<'a>>,
    pub(super) is_per_listener: bool,
}

/// The listener and bridge that a file is in the middle of.
#[derive(Default)]
struct Position<'a> {
    file_index: usize,
    listener: Option<usize>,
    bridge: Option<usize>,
    /// A `port` or `bind_address` since the last `listener`.
    interruption: Option<&'a Line>,
}

impl<'a> Sections<'a> {
    pub(super) fn of(lines: &'a [Line]) -> Self {
        let mut sections = Self::default();
        let (mut main, mut included) = (Position::default(), Position::default());
        for line in lines {
            if line.file_index > included.file_index {
                included = Position { file_index: line.file_index, ..Position::default() };
            }
            sections.add(line, if line.file_index == 0 { &mut main } else { &mut included });
        }
        sections
    }

    fn add(&mut self, line: &'a Line, position: &mut Position<'a>) {
        if line.is("listener") {
            position.listener = Some(self.listeners.len());
            position.interruption = None;
            self.listeners.push(Section::default());
        } else if line.is("connection") {
            position.bridge = Some(self.bridges.len());
            self.bridges.push(Section::default());
        } else if line.is("per_listener_settings") {
            self.choose_per_listener(line);
        }
        let section = match line.option.scope {
            _ if line.is("port") || line.is("bind_address") => {
                position.interruption = Some(line);
                Some(&mut self.default_listener)
            }
            Scope::Global => Some(&mut self.global),
            Scope::Security if !self.is_per_listener => Some(&mut self.global),
            Scope::Security | Scope::Listener => match (position.listener, position.interruption) {
                (Some(index), None) => self.listeners.get_mut(index),
                (Some(_), Some(interruption)) => {
                    judge_interruption(interruption, line);
                    Some(&mut self.default_listener)
                }
                (None, _) => Some(&mut self.default_listener),
            },
            Scope::Bridge => position.bridge.and_then(|index| self.bridges.get_mut(index)),
        };
        match section {
            Some(section) => section.0.push(line),
            None => line.judge(
                Verdict::Unusable,
                "it is for a bridge, and must follow a connection line in its file",
            ),
        }
    }

    fn choose_per_listener(&mut self, line: &Line) {
        line.mark_translated();
        match (line.flag(), self.is_per_listener) {
            (Some(true), false) => {
                self.is_per_listener = true;
                if let Some(first) =
                    self.global.0.iter().find(|line| line.option.scope == Scope::Security)
                {
                    line.judge(Verdict::Unusable, format!("it must come before {first}"));
                }
            }
            (Some(false), true) => line.judge(
                Verdict::Unusable,
                "an earlier line turns it on, and versions of Mosquitto differ on which counts",
            ),
            _ => {}
        }
    }
}

/// `line` follows a `port` that follows a `listener`, and so belongs to one or the other by version.
fn judge_interruption(interruption: &Line, line: &Line) {
    let doubt =
        "Mosquitto 2.0 gives the lines after it to the listener before it, and 2.1 does not";
    let name = line.option.name();
    if name.starts_with("max_") || ["protocol", "http_dir"].contains(&name) {
        interruption.judge(Verdict::Differs, format!("{doubt}; they were read as by 2.1"));
    } else {
        interruption.judge(Verdict::Unusable, format!("{doubt}; write it as a listener"));
    }
}
