//! Running other programs, as the user or as root.

use std::env;
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use mesh_lab::{BINARY_VARIABLE, build_binary, workspace};
use nix::unistd::geteuid;

use crate::setup::{self, Purpose};

/// Says what comes next.
pub fn step(text: &str) {
    eprintln!("==> {text}");
}

/// A command that runs in the root of the checkout, from words without quotes.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words).current_dir(workspace());
    command
}

/// A command that runs as root, through sudo if it must.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if geteuid().is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg("--preserve-env").arg(program);
    sudo
}

pub trait Run {
    /// Runs to a successful end, with its output on the terminal.
    fn run(&mut self) -> Result<()>;
    /// Runs to a successful end, and returns its standard output.
    fn read(&mut self) -> Result<String>;
    /// Like [`Run::read`], for a question whose answer may be no.
    fn ask(&mut self) -> Option<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        // Our own standard output is for results, such as JSON.
        self.stdin(Stdio::inherit()).stdout(std::io::stderr()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        finish(self.stderr(Stdio::inherit()))
    }

    fn ask(&mut self) -> Option<String> {
        finish(self.stderr(Stdio::null())).ok()
    }
}

fn finish(command: &mut Command) -> Result<String> {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
    let output = command.output().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}` failed");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Readies a task that runs labs. It returns in a process that is root and has a binary to run.
///
/// Set-up and the release build happen first, as the user. Then the task starts again as root.
pub fn enter_lab(purpose: Purpose) -> Result<()> {
    if mesh_lab::vm::is_guest() {
        return Ok(());
    }
    let given = env::var_os(BINARY_VARIABLE);
    setup::install_packages(purpose)?;
    if given.is_some() && geteuid().is_root() {
        return Ok(());
    }
    let binary = match given {
        Some(path) => std::path::absolute(path)?,
        None => {
            setup::install_toolchain(None)?;
            step("Building mesh-ctl");
            build_binary("release").context("mesh-ctl did not build")?
        }
    };
    let mut task = as_root(env::current_exe()?);
    let error = task.args(env::args_os().skip(1)).env(BINARY_VARIABLE, binary).exec();
    Err(error).context("network namespaces need root; install sudo, or run this as root")
}
