//! Child processes whose output a test can wait for.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::PATIENCE;

const LINES_SHOWN_ON_FAILURE: usize = 30;

/// A running program. Dropping it kills it, and shows its last words if the test is failing.
pub(crate) struct Process {
    name: String,
    child: Child,
    pub(crate) stdout: Lines,
    pub(crate) stderr: Lines,
}

/// What a program left behind.
#[derive(Debug)]
pub(crate) struct Outcome {
    /// `None` if a signal killed it.
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Process {
    #[track_caller]
    pub(crate) fn spawn(command: &mut Command) -> Self {
        Self::spawn_reading(command, Stdio::piped())
    }

    #[track_caller]
    pub(crate) fn spawn_reading(command: &mut Command, input: Stdio) -> Self {
        let name = command.get_program().display().to_string();
        let piped = command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        let stdout = Lines::collect(child.stdout.take().unwrap());
        let stderr = Lines::collect(child.stderr.take().unwrap());
        Self { name, child, stdout, stderr }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            // Its threads may run on for a moment.
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::NOWAIT).unwrap();
        }
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn type_in(&mut self, keys: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(keys).unwrap();
    }

    /// Ends its standard input, and waits for it to exit.
    #[track_caller]
    pub(crate) fn finish(&mut self) -> Outcome {
        drop(self.child.stdin.take());
        let (stdout, stderr) = (self.stdout.wait_for_end(), self.stderr.wait_for_end());
        Outcome { status: self.child.wait().unwrap().code(), stdout, stderr }
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// The text of one of its files in `/proc`.
    #[cfg(target_os = "linux")]
    pub(crate) fn proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.child.id())).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let text = self.stderr.so_far();
            let lines: Vec<&str> = text.lines().collect();
            let last = &lines[lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE)..];
            eprintln!("standard error of {}:\n{}", self.name, last.join("\n"));
        }
    }
}

impl Outcome {
    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// The standard error of a program that must have failed with `status` and no other output.
    #[track_caller]
    pub(crate) fn failure(self, status: i32) -> String {
        assert_eq!((self.status, self.stdout.as_str()), (Some(status), ""), "{}", self.stderr);
        self.stderr
    }
}

/// Runs a command to its end.
pub(crate) trait Run {
    fn run_with_input(&mut self, input: &[u8]) -> Outcome;

    #[track_caller]
    fn run(&mut self) -> Outcome {
        self.run_with_input(b"")
    }
}

impl Run for Command {
    #[track_caller]
    fn run_with_input(&mut self, input: &[u8]) -> Outcome {
        let mut process = Process::spawn(self);
        let (mut stdin, input) = (process.child.stdin.take().unwrap(), input.to_vec());
        thread::spawn(move || stdin.write_all(&input));
        process.finish()
    }
}

/// One output of a program, read as it comes so that the program never blocks on it.
pub(crate) struct Lines(Arc<(Mutex<Collected>, Condvar)>);

#[derive(Default)]
struct Collected {
    text: String,
    has_ended: bool,
}

impl Lines {
    fn collect(pipe: impl Read + Send + 'static) -> Self {
        let shared = Arc::<(Mutex<Collected>, Condvar)>::default();
        let lines = Self(shared.clone());
        thread::spawn(move || {
            let (mut pipe, (collected, changed)) = (BufReader::new(pipe), &*shared);
            let mut has_ended = false;
            while !has_ended {
                let mut line = Vec::new();
                has_ended = !matches!(pipe.read_until(b'\n', &mut line), Ok(1..));
                let mut collected = collected.lock().unwrap();
                collected.text += &String::from_utf8_lossy(&line);
                collected.has_ended = has_ended;
                changed.notify_all();
            }
        });
        lines
    }

    /// The first line that has all of `parts`, whether it is there already or yet to come.
    #[track_caller]
    pub(crate) fn wait_for(&self, parts: &[&str]) -> String {
        let found = self.find_nth(0, |line| parts.iter().all(|part| line.contains(part)));
        let Some(line) = found else { panic!("no line came with {parts:?}") };
        line
    }

    /// Counting from 0.
    #[track_caller]
    pub(crate) fn wait_for_nth(&self, index: usize, is_wanted: impl Fn(&str) -> bool) -> String {
        self.find_nth(index, is_wanted).expect("the line did not come")
    }

    fn find_nth(&self, index: usize, is_wanted: impl Fn(&str) -> bool) -> Option<String> {
        self.wait(|collected| {
            collected.text.lines().filter(|line| is_wanted(line)).nth(index).map(str::to_owned)
        })
    }

    #[track_caller]
    pub(crate) fn wait_for_end(&self) -> String {
        self.wait(|collected| collected.has_ended.then(|| collected.text.clone()))
            .expect("the program did not exit")
    }

    fn so_far(&self) -> String {
        self.0.0.lock().unwrap().text.clone()
    }

    fn wait(&self, find: impl Fn(&Collected) -> Option<String>) -> Option<String> {
        let (collected, changed) = &*self.0;
        let is_pending = |now: &mut Collected| !now.has_ended && find(now).is_none();
        let waited = changed.wait_timeout_while(collected.lock().unwrap(), PATIENCE, is_pending);
        find(&waited.unwrap().0)
    }
}
