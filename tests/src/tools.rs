//! What `cargo xtask` leaves under `target/` for the tests.

use std::path::PathBuf;

use crate::workspace;

/// Where Debian's Prometheus is unpacked. Installing it would start a service.
pub fn prometheus_dir() -> PathBuf {
    workspace().join("target/tools/prometheus")
}

/// `prometheus` or `promtool`: the unpacked one, or else the machine's own.
pub fn prometheus(program: &str) -> PathBuf {
    let unpacked = prometheus_dir().join("usr/bin").join(program);
    if unpacked.exists() { unpacked } else { program.into() }
}

/// Where Debian's QEMU is unpacked, with its firmware.
pub fn qemu_dir() -> PathBuf {
    workspace().join("target/tools/qemu")
}

/// Holds `mesh-ctl.deb`, and the `bin/mesh-ctl` of `cargo install --git`.
pub fn trial_dir() -> PathBuf {
    workspace().join("target/trial")
}
