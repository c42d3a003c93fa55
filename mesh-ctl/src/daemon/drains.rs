//! The record of drained links, beside the control socket. It outlasts the daemon and not the boot.

use std::path::{Path, PathBuf};
use std::{fs, io};

use mesh_proto::Drain;
use serde::Deserialize;
use serde_json::json;

const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(untagged)]
enum Record {
    Unversioned(Vec<Drain>),
    Versioned { version: u32, drains: Vec<Drain> },
}

fn record(control_socket: &Path) -> PathBuf {
    control_socket.with_added_extension("drained")
}

pub fn load(control_socket: &Path) -> Vec<Drain> {
    let path = record(control_socket);
    let Ok(json) = fs::read(&path) else { return Vec::new() };
    match serde_json::from_slice(&json) {
        Ok(Record::Unversioned(drains) | Record::Versioned { version: ..=VERSION, drains }) => {
            drains
        }
        _ => {
            let path = path.display();
            tracing::warn!("{path} is corrupt or from a newer mesh-ctl, so no link is drained");
            Vec::new()
        }
    }
}

pub fn save(control_socket: &Path, drains: &[Drain]) -> io::Result<()> {
    fs::write(record(control_socket), json!({ "version": VERSION, "drains": drains }).to_string())
}

pub fn forget(control_socket: &Path) {
    fs::remove_file(record(control_socket)).ok();
}

#[cfg(test)]
mod tests {
    use mesh_proto::NodeId;

    use super::*;

    const LIST: &str = r#"[{"interface":"wlan0","neighbor":"198.18.0.2"}]"#;

    #[test]
    fn bare_list_and_version_1_open_whole_and_a_newer_record_is_not_guessed_at() {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("control.sock");
        let drains =
            [Drain { interface: "wlan0".into(), neighbor: NodeId([198, 18, 0, 2].into()) }];
        let versioned = |version: u32| format!(r#"{{"version":{version},"drains":{LIST}}}"#);
        for (json, expected) in
            [(LIST.into(), &drains[..]), (versioned(1), &drains), (versioned(2), &[])]
        {
            fs::write(record(&socket), &json).unwrap();
            assert_eq!(load(&socket), expected, "{json}");
        }
        save(&socket, &drains).unwrap();
        let parse = |json: &str| serde_json::from_str::<serde_json::Value>(json).unwrap();
        assert_eq!(parse(&fs::read_to_string(record(&socket)).unwrap()), parse(&versioned(1)));
    }
}
