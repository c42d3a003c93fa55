//! The record of drained links, beside the control socket. It outlasts the daemon and not the boot.

use std::path::{Path, PathBuf};
use std::{fs, io};

use mesh_proto::Drain;

fn record(control_socket: &Path) -> PathBuf {
    control_socket.with_added_extension("drained")
}

pub fn load(control_socket: &Path) -> Vec<Drain> {
    let json = fs::read(record(control_socket)).unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

pub fn save(control_socket: &Path, drains: &[Drain]) -> io::Result<()> {
    fs::write(record(control_socket), serde_json::to_vec(drains)?)
}

pub fn forget(control_socket: &Path) {
    fs::remove_file(record(control_socket)).ok();
}
