//! The links that the operator has drained, remembered so that a restart does not undrain them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use mesh_proto::{Mac, PortId};

/// A record beside the control socket, which outlasts the daemon and not the boot.
pub struct Drains {
    record: PathBuf,
    /// Interface indexes, with the neighbours' MAC addresses.
    links: BTreeSet<(u32, [u8; 6])>,
}

impl Drains {
    pub fn open(control_socket: &Path) -> Self {
        let record = control_socket.with_added_extension("drained");
        let links = fs::read(&record).ok().and_then(|json| serde_json::from_slice(&json).ok());
        Self { record, links: links.unwrap_or_default() }
    }

    pub fn contains(&self, port: PortId, mac: Mac) -> bool {
        self.links.contains(&(port.0, mac.0))
    }

    pub fn set(mut self, links: &[(PortId, Mac)], drained: bool) -> io::Result<()> {
        for (port, mac) in links {
            match drained {
                true => self.links.insert((port.0, mac.0)),
                false => self.links.remove(&(port.0, mac.0)),
            };
        }
        fs::write(&self.record, serde_json::to_vec(&self.links)?)
    }

    pub fn forget(self) {
        fs::remove_file(self.record).ok();
    }
}
