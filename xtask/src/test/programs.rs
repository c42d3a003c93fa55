//! The test programs. They are built as the user and run directly, so Cargo never runs as root.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::available_parallelism;

use anyhow::{Context, Result};
use mesh_lab::{BINARY_VARIABLE, Value};

use crate::shell::{Run, as_root, command};

/// The directories of the crates whose tests make namespaces, but for those in the VM.
const NEED_ROOT: [&str; 3] = ["mesh-datapath", "tests", "xtask"];
/// Lab tests mostly sleep, so more of them than cores can run at once.
const LAB_TESTS_PER_CORE: usize = 2;

pub struct Programs {
    /// The `mesh-ctl` under test.
    pub binary: PathBuf,
    pub tests: Vec<Program>,
}

pub struct Program {
    path: PathBuf,
    pub name: String,
    is_test: bool,
    crate_dir: PathBuf,
}

impl Programs {
    pub fn build() -> Result<Self> {
        let mut cargo = command("cargo build --quiet --locked --workspace --all-targets");
        let messages = cargo.arg("--message-format=json-render-diagnostics").read()?;
        let program = |message: Value| {
            Some(Program {
                path: message["executable"].as_str()?.into(),
                name: message["target"]["name"].as_str()?.to_owned(),
                is_test: message["profile"]["test"] == true,
                crate_dir: Path::new(message["manifest_path"].as_str()?).parent()?.to_owned(),
            })
        };
        let messages = messages.lines().filter_map(|line| serde_json::from_str(line).ok());
        let (mut tests, others): (Vec<_>, Vec<_>) =
            messages.filter_map(program).partition(|it| it.is_test);
        tests.sort_by_key(Program::title);
        let binary = others.into_iter().find(|it| it.name == "mesh-ctl");
        Ok(Self { binary: binary.context("Cargo built no mesh-ctl")?.path, tests })
    }
}

impl Program {
    /// Such as `mesh-sim/protocol`.
    pub fn title(&self) -> String {
        format!("{}/{}", self.crate_dir.file_name().unwrap_or_default().display(), self.name)
    }

    /// Whether it runs real daemons or packets, which mostly wait, but must not wait for a core.
    pub fn is_real_time(&self) -> bool {
        self.name != "vm" && NEED_ROOT.iter().any(|dir| self.crate_dir.ends_with(dir))
    }

    pub fn command(&self, binary: &Path) -> Command {
        let mut tests = Command::new(&self.path);
        if self.is_real_time() {
            let threads = available_parallelism().map_or(1, usize::from) * LAB_TESTS_PER_CORE;
            tests = as_root(&self.path);
            tests.arg(format!("--test-threads={threads}"));
        }
        tests.current_dir(&self.crate_dir).env(BINARY_VARIABLE, binary);
        tests
    }
}
