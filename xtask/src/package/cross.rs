//! Binaries for other systems, where the toolchain has their targets.

use std::path::{Path, PathBuf};

use anyhow::Result;
use mesh_lab::workspace;

use crate::shell::{Run, command, step};

pub struct Target {
    pub triple: &'static str,
    /// Debian's name for its processor.
    pub architecture: &'static str,
    linker: &'static str,
}

/// It comes with Rust, and suffices for musl because mesh-ctl has no C in it.
const BUNDLED_LINKER: &str = "rust-lld";

pub const TARGETS: [Target; 3] = [
    Target { triple: "x86_64-unknown-linux-musl", architecture: "amd64", linker: BUNDLED_LINKER },
    Target { triple: "aarch64-unknown-linux-musl", architecture: "arm64", linker: BUNDLED_LINKER },
    Target {
        triple: "aarch64-unknown-linux-gnu",
        architecture: "arm64",
        linker: "aarch64-linux-gnu-gcc",
    },
];

impl Target {
    /// Builds the binary, or says why it cannot.
    pub fn build(&self) -> Result<Option<PathBuf>> {
        let Self { triple, linker, .. } = self;
        if let Some(remedy) = self.lack() {
            step(&format!("Skipping {triple}: it needs {remedy}"));
            return Ok(None);
        }
        step(&format!("Building mesh-ctl for {triple}"));
        command(&format!("cargo build --release --locked --target {triple} --target-dir target"))
            .arg(format!("--config=target.{triple}.linker='{linker}'"))
            .run()?;
        Ok(Some(workspace().join(format!("target/{triple}/release/mesh-ctl"))))
    }

    fn lack(&self) -> Option<String> {
        let libraries = command("rustc --print target-libdir --target").arg(self.triple).ask();
        if !libraries.is_some_and(|directory| Path::new(directory.trim()).is_dir()) {
            return Some(format!("`rustup target add {}`", self.triple));
        }
        let links =
            self.linker == BUNDLED_LINKER || command(self.linker).arg("--version").ask().is_some();
        (!links).then(|| format!("the linker {}", self.linker))
    }
}
