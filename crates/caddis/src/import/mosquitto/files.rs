//! The files that Mosquitto reads, in its order, and the paths that they name.

use std::cell::Cell;
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use caddis_broker::internal::read_text;

use super::line::{Line, Verdict, printable};
use crate::failure::Failure;

const MAX_FILES: usize = 1000;
const MAX_OPTIONS: usize = 100_000;
const MAX_MIB: usize = 32;

/// Makes paths absolute, so that they hold wherever the caddis.toml is saved.
pub(super) struct Paths {
    working_dir: PathBuf,
    is_guess: bool,
    was_used: Cell<bool>,
}

impl Paths {
    pub(super) fn new(conf: &Path, working_dir: Option<&Path>) -> Result<Self, Failure> {
        let beside = conf.parent().filter(|parent| !parent.as_os_str().is_empty());
        let directory = working_dir.or(beside).unwrap_or(Path::new("."));
        let absolute = fs::canonicalize(directory).or_else(|_| path::absolute(directory));
        let absolute = absolute.map_err(|error| {
            Failure::Usage(format!("cannot find the working directory: {error}"))
        })?;
        Ok(Self {
            working_dir: absolute,
            is_guess: working_dir.is_none(),
            was_used: Cell::new(false),
        })
    }

    pub(super) fn absolute(&self, path: impl AsRef<Path>) -> PathBuf {
        self.was_used.set(self.was_used.get() || path.as_ref().is_relative());
        self.working_dir.join(path).components().collect()
    }

    /// A path of `line`, as the text of a setting.
    pub(super) fn text(&self, line: &Line, path: impl AsRef<Path>) -> String {
        self.absolute(path).into_os_string().into_string().unwrap_or_else(|_| {
            line.judge(Verdict::Unusable, "the name of the working directory is not UTF-8");
            String::new()
        })
    }

    /// The file that `line` names, which Caddis will have to read.
    pub(super) fn file(&self, line: &Line) -> String {
        let path = self.text(line, &line.value);
        if matches!(fs::exists(&path), Ok(false)) {
            line.judge(
                Verdict::Differs,
                "the file is not on this machine, and Caddis will not start without it",
            );
            if line.value.contains(" #") {
                line.judge(Verdict::Differs, "as in Mosquitto, what follows # is part of its name");
            }
        }
        path
    }

    pub(super) fn are_same(&self, a: &Line, b: &Line) -> bool {
        let [a, b] = [a, b].map(|line| self.absolute(&line.value));
        a == b || matches!((fs::canonicalize(a), fs::canonicalize(b)), (Ok(a), Ok(b)) if a == b)
    }

    pub(super) fn remark(&self) -> Option<String> {
        (self.is_guess && self.was_used.get()).then(|| {
            format!(
                "Relative paths were taken from {}. If Mosquitto is started elsewhere, give --working-dir.",
                printable(&self.working_dir.to_string_lossy())
            )
        })
    }
}

/// The options of `conf`, with those of each included file in the place of its `include_dir`.
pub(super) fn read(conf: &Path, paths: &Paths) -> Result<Vec<Line>, Failure> {
    let mut reader = Reader::default();
    let mut lines = Vec::new();
    for line in reader.read(conf).map_err(Failure::Usage)? {
        let mut included = Vec::new();
        if line.is("include_dir") && !line.value.is_empty() {
            match reader.include(&paths.absolute(&line.value), &mut included) {
                Ok(()) => line.mark_translated(),
                Err(problem) if reader.is_spent() => return Err(Failure::Usage(problem)),
                Err(problem) => line.judge(Verdict::Unusable, problem),
            }
        }
        lines.push(line);
        lines.append(&mut included);
    }
    Ok(lines)
}

#[derive(Default)]
struct Reader {
    files: usize,
    options: usize,
    bytes: usize,
}

impl Reader {
    fn is_spent(&self) -> bool {
        self.files > MAX_FILES || self.options > MAX_OPTIONS || self.bytes > MAX_MIB << 20
    }

    fn count_file(&mut self) -> Result<usize, String> {
        self.files += 1;
        self.check_size().map(|()| self.files - 1)
    }

    fn check_size(&self) -> Result<(), String> {
        if self.is_spent() {
            return Err(format!(
                "the settings have more than {MAX_FILES} files, {MAX_OPTIONS} options or {MAX_MIB} MiB"
            ));
        }
        Ok(())
    }

    fn read(&mut self, path: &Path) -> Result<Vec<Line>, String> {
        let index = self.count_file()?;
        let text = read_text(path).map_err(|error| printable(&error.to_string()))?;
        let file = printable(&path.to_string_lossy()).into();
        let lines = text
            .lines()
            .zip(1..)
            .filter_map(|(text, number)| Line::parse(&file, index, number, text));
        let lines: Vec<Line> = lines.take(MAX_OPTIONS + 1).collect();
        self.options += lines.len();
        self.bytes += text.len();
        self.check_size().map(|()| lines)
    }

    fn include(&mut self, directory: &Path, lines: &mut Vec<Line>) -> Result<(), String> {
        self.count_file()?;
        let files = conf_files(directory)
            .map_err(|error| format!("the directory cannot be read: {error}; run the import where Mosquitto runs, or with the same mounts"))?;
        for file in files {
            // Opening a pipe would wait for ever.
            if fs::metadata(&file).is_ok_and(|found| !found.is_file()) {
                return Err(format!("{} is not a file", printable(&file.to_string_lossy())));
            }
            lines.extend(self.read(&file)?);
        }
        Ok(())
    }
}

fn conf_files(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "conf") {
            files.push(path);
        }
        if files.len() > MAX_FILES {
            break;
        }
    }
    // Mosquitto compares letter by letter, and puts a capital just before its own small letter.
    files.sort_by_cached_key(|path| {
        let bytes = path.as_os_str().as_encoded_bytes();
        bytes.iter().map(|byte| (byte.to_ascii_uppercase(), *byte)).collect::<Vec<_>>()
    });
    Ok(files)
}
