//! What the tests of the daemon's own behaviour share.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use mesh_lab::{Lab, Node, Stream, binary, wait_until};

/// The user and group `nobody`.
pub const NOBODY: u32 = 65534;

/// Two nodes on a wire, not yet started.
pub fn pair(lab: &Lab) -> [Node; 2] {
    let [a, b] = lab.nodes(["a", "b"]);
    lab.wire(&a, &b);
    [a, b]
}

/// A node with one interface and nobody on it, not yet started.
pub fn loner(lab: &Lab) -> Node {
    let [node, _] = pair(lab);
    node
}

/// A copy of the binary that any user can run, wherever the checkout lies.
pub fn public_binary(lab: &Lab) -> PathBuf {
    let copy = lab.dir().join("mesh-ctl");
    fs::set_permissions(lab.dir(), Permissions::from_mode(0o755)).unwrap();
    // Not `fs::copy`: a process forked by another test would hold the file open for writing.
    lab.netns().run(&format!("install -m 755 {} {}", binary().display(), copy.display()));
    copy
}

/// A stream whose route is in place.
pub fn flowing(from: &Node, to: &mesh_lab::Host) -> Stream {
    from.wait_reaches(to);
    let stream = from.stream(to).per_second(200).start();
    stream.wait_for_run(20);
    stream
}

#[track_caller]
pub fn assert_lossless(stream: Stream) {
    stream.wait_for_run(100);
    let report = stream.stop();
    assert_eq!(report.lost, 0, "{report:?}");
}

/// The problems in a node's `status`, as one text.
pub fn problems(node: &Node) -> String {
    node.json("status")["problems"].to_string()
}

#[track_caller]
pub fn wait_for_problem(node: &Node, words: &str) {
    wait_until(&format!("{}'s status says {words:?}", node.name), || {
        problems(node).contains(words)
    });
}

#[track_caller]
pub fn wait_for_health(node: &Node) {
    wait_until(&format!("{} has no problems", node.name), || problems(node) == "[]");
}
