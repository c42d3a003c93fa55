//! A node without radios, on a kernel that may have no wireless support. `tests/vm` has the rest.

use mesh_lab::{Lab, json};

#[test]
fn a_node_without_radios_routes_and_reports_no_fault() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.link(&a, &b);
    lab.start();
    a.wait_reaches(&b);

    assert_eq!(a.json("radios"), json!([]));
    assert_eq!(a.ctl("radios"), "No mesh interface is a Wi-Fi radio.\n");
    assert!(a.neighbor(&b)["signal_dbm"].is_null());
    assert!(!a.log().contains("radio"), "{}", a.log());
}
