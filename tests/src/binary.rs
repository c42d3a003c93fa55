//! Finding or building the `mesh-ctl` under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use crate::Value;

/// The environment variable that names the binary to test.
pub const BINARY_VARIABLE: &str = "MESH_CTL";

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the lab is in the workspace")
}

/// The binary that [`BINARY_VARIABLE`] names, or else a debug build, made on first use.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| match env::var_os(BINARY_VARIABLE) {
        Some(path) => path.into(),
        None => build_binary("dev").expect("mesh-ctl builds"),
    })
}

/// Builds `mesh-ctl` with a Cargo profile. If that fails, Cargo has said why.
pub fn build_binary(profile: &str) -> Option<PathBuf> {
    let output = cargo()
        .args(["build", "--message-format=json-render-diagnostics", "--profile", profile])
        .current_dir(workspace())
        .stderr(Stdio::inherit())
        .output()
        .ok()
        .filter(|output| output.status.success())?;
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<Value>()
        .flatten()
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
}

pub(crate) fn cargo() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
}
