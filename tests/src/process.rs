//! Programs that a lab runs, to their end or in the background.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;
use crate::wait_for;

/// How a program ended, and what it printed.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    command: String,
}

impl Outcome {
    /// Runs `command` to its end, with `input` as its standard input.
    pub fn of(command: &mut Command, input: &str) -> Self {
        let name = format!("{command:?} {input}");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{name}: {error}"));
        // A program that stops reading has failed, and its own message says more.
        child.stdin.take().expect("piped").write_all(input.as_bytes()).ok();
        let output = child.wait_with_output().expect("wait for a child");
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
        Self { code: output.status.code(), stdout, stderr, command: name }
    }

    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// The standard output. Panics if the program failed.
    #[track_caller]
    pub fn success(self) -> String {
        let Self { command, code, stdout, stderr } = &self;
        assert!(self.succeeded(), "{command} ended with {code:?}:\n{stdout}{stderr}");
        self.stdout
    }
}

/// A program in the background. It is killed when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn start(sandbox: &Sandbox, mut command: Command, log: PathBuf) -> Self {
        let name = format!("{command:?}");
        let file = || File::options().create(true).append(true).open(&log).expect("open a log");
        command.stdin(Stdio::null()).stdout(file()).stderr(file());
        let child = sandbox.spawn(command).unwrap_or_else(|error| panic!("{name}: {error}"));
        Self { child, log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that it has written so far, to either output.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("poll a child")
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert_eq!(self.status(), None, "the process ended before it got {signal}");
        kill(Pid::from_raw(self.pid() as i32), signal).expect("signal a child");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process ends", || self.status())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// Splits a command line as a shell would, and expands nothing.
pub(crate) fn words(line: &str) -> Vec<String> {
    shlex::split(line).unwrap_or_else(|| panic!("unbalanced quotes in: {line}"))
}
