//! The release that every later commit must work with: its sources, and a binary made from them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::binary::cargo;
use crate::{Outcome, workspace};

pub const COMMIT: &str = "ca31573a90b169430440c9a7d1236b2bf8af69c9";
/// The environment variable that names a ready binary of [`COMMIT`].
pub const BINARY_VARIABLE: &str = "MESH_CTL_RELEASED";

/// The binary that [`BINARY_VARIABLE`] names, or else a debug build that is made once.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| prepare().unwrap_or_else(|error| panic!("{error:#}")))
}

/// The path of one of the release's files, such as `docs/metrics.md`.
pub fn file(path: &str) -> PathBuf {
    sources().unwrap_or_else(|error| panic!("{error:#}")).join(path)
}

/// Puts into the cache whatever it lacks, and returns the binary.
pub fn prepare() -> Result<PathBuf> {
    let sources = sources()?;
    if let Some(given) = env::var_os(BINARY_VARIABLE) {
        return Ok(std::path::absolute(given)?);
    }
    let binary = cache().join("debug/mesh-ctl");
    if !binary.exists() {
        // The checkout's compiled dependencies are shared. Cargo would take the checkout's own
        // crates for the release's too, but it keeps apart what different wrappers have built.
        let built = cargo()
            .args(["build", "--quiet", "--locked", "--workspace", "--bin", "mesh-ctl"])
            .env("CARGO_TARGET_DIR", cache())
            .env("CARGO_BUILD_BUILD_DIR", workspace().join("target"))
            .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/env")
            .current_dir(sources)
            .status()?;
        ensure!(built.success(), "the release did not build; {BINARY_VARIABLE} can name a binary");
    }
    Ok(binary)
}

fn cache() -> PathBuf {
    workspace().join("target/released").join(&COMMIT[..7])
}

fn sources() -> Result<PathBuf> {
    let sources = cache().join("source");
    if sources.exists() {
        return Ok(sources);
    }
    fs::create_dir_all(cache())?;
    let work = tempfile::tempdir_in(cache())?;
    let archive = work.path().join("source.tar");
    let mut git = Command::new("git");
    git.args(["archive", "--prefix=source/", COMMIT, "--output"]).arg(&archive);
    let archived = Outcome::of(git.current_dir(workspace()), "");
    ensure!(
        archived.succeeded(),
        "the tests need the released commit {COMMIT}, and git says: {}\n\
         In a shallow clone, run `git fetch --unshallow`",
        archived.stderr.trim()
    );
    Outcome::of(Command::new("tar").arg("-xf").arg(&archive).current_dir(&work), "").success();
    // Another test may have been quicker.
    let placed = fs::rename(work.path().join("source"), &sources);
    placed.or_else(|error| sources.exists().then_some(()).ok_or(error)).context("the cache")?;
    Ok(sources)
}
