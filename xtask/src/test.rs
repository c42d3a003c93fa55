//! Every check of the project: formatting, lints and tests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mesh_lab::{BINARY_VARIABLE, Value, workspace};

use crate::dashboards;
use crate::package::trial;
use crate::setup::{self, Purpose, Toolchain};
use crate::shell::{Run, as_root, command, step};

/// The directories of the crates whose tests need root.
const NEED_ROOT: [&str; 2] = ["mesh-datapath", "tests"];
/// Lab tests mostly sleep, so more of them than cores can run at once.
const LAB_TESTS_PER_CORE: usize = 2;
const DENY_WARNINGS: [&str; 4] = ["--locked", "--", "--deny", "warnings"];

/// A file that `cargo build` made.
struct Executable {
    path: PathBuf,
    name: String,
    is_test: bool,
    crate_dir: PathBuf,
}

pub fn run() -> Result<()> {
    let start = Instant::now();
    let toolchain = setup::install_toolchain(None)?;
    setup::install_packages(Purpose::Test)?;
    lint(toolchain)?;
    test()?;
    step(&format!("All checks passed in {} s", start.elapsed().as_secs()));
    Ok(())
}

fn lint(toolchain: Toolchain) -> Result<()> {
    let (ebpf, fuzz) = (workspace().join("mesh-ebpf"), workspace().join("fuzz"));
    let host_workspaces = [workspace(), &fuzz].into_iter().filter(|dir| dir.exists());

    step("Checking the formatting");
    for dir in host_workspaces.clone().chain([&*ebpf]) {
        command("cargo fmt --all --check").current_dir(dir).run()?;
    }
    step("Checking the shell scripts");
    command("shellcheck").args(shell_scripts()?).run()?;
    dashboards::check()?;
    step("Running clippy");
    for dir in host_workspaces {
        let mut clippy = command("cargo clippy --quiet --workspace --all-targets --target-dir");
        clippy.arg(workspace().join("target")).args(DENY_WARNINGS).current_dir(dir).run()?;
    }
    toolchain.clippy().args(["--quiet", "--release"]).args(DENY_WARNINGS).current_dir(ebpf).run()
}

/// The files under version control whose first line names a shell.
fn shell_scripts() -> Result<Vec<String>> {
    let is_script = |file: &&str| {
        let text = fs::read_to_string(workspace().join(file)).unwrap_or_default();
        let mut words = text.lines().next().unwrap_or_default().split([' ', '/']);
        text.starts_with("#!") && words.any(|word| matches!(word, "sh" | "bash"))
    };
    let files = command("git ls-files").read()?;
    Ok(files.lines().filter(is_script).map(str::to_owned).collect())
}

/// Builds as the user and runs each test binary itself, so that Cargo never runs as root.
fn test() -> Result<()> {
    trial::install_from_git()?;
    step("Building the tests");
    let built = build()?;
    let binary = built.iter().find(|file| !file.is_test && file.name == "mesh-ctl");
    let binary = &binary.context("Cargo built no mesh-ctl")?.path;
    trial::package(binary)?;

    let mut failed = Vec::new();
    for tests in built.iter().filter(|file| file.is_test) {
        step(&format!("Testing {}", tests.name));
        if tests.command(binary)?.run().is_err() {
            failed.push(tests.name.as_str());
        }
    }
    ensure!(failed.is_empty(), "tests failed in {}", failed.join(", "));
    step("Testing the examples in the documentation");
    command("cargo test --quiet --locked --workspace --doc").run()
}

fn build() -> Result<Vec<Executable>> {
    let mut cargo = command("cargo build --quiet --locked --workspace --all-targets");
    let messages = cargo.arg("--message-format=json-render-diagnostics").read()?;
    let executable = |message: Value| {
        Some(Executable {
            path: message["executable"].as_str()?.into(),
            name: message["target"]["name"].as_str()?.to_owned(),
            is_test: message["profile"]["test"] == true,
            crate_dir: Path::new(message["manifest_path"].as_str()?).parent()?.to_owned(),
        })
    };
    let messages = messages.lines().filter_map(|line| serde_json::from_str(line).ok());
    let mut built: Vec<_> = messages.filter_map(executable).collect();
    built.sort_by_key(|file| (file.needs_root(), file.crate_dir.clone(), file.name.clone()));
    Ok(built)
}

impl Executable {
    fn needs_root(&self) -> bool {
        NEED_ROOT.iter().any(|dir| self.crate_dir.ends_with(dir))
    }

    fn command(&self, binary: &Path) -> Result<Command> {
        let mut tests = Command::new(&self.path);
        if self.needs_root() {
            let threads = std::thread::available_parallelism()?.get() * LAB_TESTS_PER_CORE;
            tests = as_root(&self.path);
            tests.arg(format!("--test-threads={threads}"));
        }
        tests.current_dir(&self.crate_dir).env(BINARY_VARIABLE, binary);
        Ok(tests)
    }
}
