//! Debian's package manager.

use std::process::Command;
use std::sync::Once;

use anyhow::{Context, Result};

use crate::shell::{Run, as_root, command, step};

/// `--no-remove` makes apt give up rather than take a package away.
const INSTALL: [&str; 4] = ["install", "--yes", "--no-remove", "--no-install-recommends"];
/// Has apt wait its turn behind the upgrades that a new machine starts by itself.
const WAIT_FOR_LOCK: &str = "-oDPkg::Lock::Timeout=300";

/// Installs those of `packages` that are lacking. Without apt, it names them and goes on.
pub fn install(packages: &[&str]) -> Result<()> {
    if command("apt-get --version").ask().is_none() {
        step(&format!("No apt here; make sure of your system's {}", packages.join(", ")));
        return Ok(());
    }
    let lacking: Vec<_> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if lacking.is_empty() {
        return Ok(());
    }
    let names = lacking.join(", ");
    update();
    step(&format!("Installing {names}"));
    let install = apt_get().args(INSTALL).args(lacking).run();
    install.with_context(|| format!("cannot install {names}; install them, and run this again"))
}

/// Whether all of `packages` are on offer, and conflict with nothing that is installed.
pub fn can_install(packages: &[&str]) -> bool {
    let simulate = || command("apt-get --simulate").args(INSTALL).args(packages).ask().is_some();
    simulate() || {
        update();
        simulate()
    }
}

fn is_installed(package: &str) -> bool {
    let status = command("dpkg-query --show --showformat=${db:Status-Status}").arg(package).ask();
    status.is_some_and(|status| status.contains("installed") && !status.contains("-installed"))
}

pub fn update() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        step("Updating the package lists");
        // One broken source fails the update, while the lists that matter may be fine.
        if let Err(error) = apt_get().arg("update").run() {
            eprintln!("{error:#}; going on with the lists as they are");
        }
    });
}

fn apt_get() -> Command {
    let mut apt = as_root("apt-get");
    apt.args(["-qq", "-oDpkg::Use-Pty=0", WAIT_FOR_LOCK]).env("DEBIAN_FRONTEND", "noninteractive");
    apt
}
