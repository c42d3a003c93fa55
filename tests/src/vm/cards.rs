//! Emulated network cards, joined in pairs by Unix sockets.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::{Node, Outcome};

/// The cards at the two ends of each cable, as QEMU names them.
pub const CABLES: [[&str; 2]; 3] =
    [["virtio-net-pci", "virtio-net-pci"], ["e1000e", "e1000e"], ["e1000e", "virtio-net-pci"]];

fn mac(cable: usize, end: usize) -> String {
    format!("52:54:00:00:0{cable}:0{end}")
}

/// QEMU's arguments for all of them, with their sockets in `directory`.
pub(super) fn arguments(directory: &Path) -> Vec<String> {
    let socket = |cable, end| directory.join(format!("{cable}-{end}")).display().to_string();
    let card = |(cable, end): (usize, usize)| {
        let (id, near, far) =
            (format!("card{cable}{end}"), socket(cable, end), socket(cable, 1 - end));
        let ends = format!("local.type=unix,local.path={near},remote.type=unix,remote.path={far}");
        let device = format!("{},netdev={id},mac={},romfile=", CABLES[cable][end], mac(cable, end));
        ["-netdev".into(), format!("dgram,id={id},{ends}"), "-device".into(), device]
    };
    (0..CABLES.len()).flat_map(|cable| [(cable, 0), (cable, 1)]).flat_map(card).collect()
}

/// In the guest: gives each of two nodes an end of a cable, as `card0`, `card1` and so on.
pub fn plug(cable: usize, nodes: [&Node; 2]) {
    for module in ["virtio_pci", "virtio_net", "e1000e"] {
        // One that is built in is not found.
        Outcome::of(Command::new("modprobe").arg(module), "");
    }
    for (end, node) in nodes.into_iter().enumerate() {
        let is_it = |path: &std::path::PathBuf| {
            fs::read_to_string(path.join("address")).is_ok_and(|it| it.trim() == mac(cable, end))
        };
        let all = fs::read_dir("/sys/class/net").expect("list the interfaces").flatten();
        let card = all.map(|entry| entry.path()).find(is_it).expect("the card has a driver");
        let (old, name) = (card.file_name().expect("a name"), node.add_interface("card"));
        let mut ip = Command::new("ip");
        ip.args(["link", "set"]).arg(old).args(["netns", &node.path(), "name", &name, "up"]);
        Outcome::of(&mut ip, "").success();
        node.add_link();
    }
}
