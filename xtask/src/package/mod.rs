//! What is released: a Debian package, and binaries for other systems.

mod cross;
mod deb;
pub mod trial;

use std::fs;

use anyhow::{Context, Result};
use mesh_lab::{build_binary, workspace};

use crate::setup;
use crate::shell::{Run, command, step};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// Make only the debug builds that the tests of the packages run, in target/trial
    #[arg(long)]
    trial: bool,
}

/// Prints the path of each file that it makes.
pub fn run(options: &Options) -> Result<()> {
    setup::install_toolchain(None)?;
    if options.trial {
        trial::install_from_git()?;
        return trial::package(&build_binary("dev").context("mesh-ctl did not build")?);
    }
    let out = workspace().join("target/package");
    fs::create_dir_all(&out)?;
    step("Building mesh-ctl");
    let native = build_binary("release").context("mesh-ctl did not build")?;
    let mut debs = Vec::new();
    match command("dpkg --print-architecture").ask() {
        Some(architecture) => debs.push((architecture.trim().to_owned(), native.clone())),
        None => step("Skipping the Debian packages: there is no dpkg here"),
    }
    for target in cross::TARGETS {
        let Some(binary) = target.build()? else { continue };
        let copy = out.join(format!("mesh-ctl-{VERSION}-{}", target.triple));
        fs::copy(&binary, &copy)?;
        println!("{}", copy.display());
        if !debs.is_empty() && debs.iter().all(|(other, _)| other != target.architecture) {
            debs.push((target.architecture.into(), binary));
        }
    }
    for (architecture, binary) in &debs {
        let file = out.join(format!("mesh-ctl_{VERSION}_{architecture}.deb"));
        deb::Package { binary, native: &native, architecture, compression: "xz" }.write(&file)?;
        println!("{}", file.display());
    }
    Ok(())
}
