//! Debian's Prometheus, unpacked and never installed, since its package starts a service.

use std::fs;

use anyhow::{Context, Result};
use mesh_lab::tools::prometheus_dir;

use super::apt;
use crate::shell::{Run, command, step};

pub fn unpack() -> Result<()> {
    if prometheus_dir().exists() || command("apt-get --version").ask().is_none() {
        return Ok(());
    }
    step("Unpacking Debian's Prometheus under target/");
    fetch().or_else(|_| {
        apt::update();
        fetch()
    })
}

fn fetch() -> Result<()> {
    let directory = prometheus_dir();
    let cache = directory.parent().context("the cache has no parent")?;
    fs::create_dir_all(cache)?;
    let work = tempfile::tempdir_in(cache)?;
    let unpacked = work.path().join("unpacked");
    // Since Debian 13, promtool has a package of its own.
    for program in ["prometheus", "promtool"] {
        if unpacked.join("usr/bin").join(program).exists() {
            continue;
        }
        let download = tempfile::tempdir_in(&work)?;
        command("apt-get -qq download").arg(program).current_dir(&download).run()?;
        let deb = fs::read_dir(&download)?.next().context("apt downloaded nothing")??;
        command("dpkg-deb --extract").arg(deb.path()).arg(&unpacked).run()?;
    }
    Ok(fs::rename(unpacked, directory)?)
}
