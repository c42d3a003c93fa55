//! babeld on a lab node, as a peer to measure against.

use std::process::Command;
use std::time::Duration;

use crate::{Node, json};

/// Does for `node` what mesh-ctl does by itself, and returns the command that runs babeld.
pub(crate) fn prepare(node: &Node, hello: Option<Duration>) -> Command {
    let interfaces = node.interfaces();
    node.enable_forwarding();
    // Each family doubles its routes, so it gets only those that mesh-ctl would.
    let ipv6 =
        node.config()["addresses"].as_array().is_some_and(|all| all.contains(&json!(node.ipv6)));
    if ipv6 {
        node.ip(&format!("address replace {}/128 dev lo", node.ipv6));
    }
    for interface in &interfaces {
        node.ip(&format!("address replace {node}/32 dev {interface}"));
    }

    let mut command = node.command("babeld");
    command.args(["-c", "/dev/null", "-I", "", "-w", "-S"]).arg(node.file("babel-state"));
    if let Some(hello) = hello {
        command.args(["-h", &hello.as_secs_f64().to_string()]);
    }
    let mut filters = vec!["ip 198.18.0.0/16 allow", "ip fd18::/32 allow"];
    if let Some(uplink) = node.config()["gateway"]["uplink"].as_str() {
        filters.extend(["ip 0.0.0.0/0 eq 0 allow", "ip ::/0 eq 0 allow"]);
        node.nft(&format!(
            "add table inet babel
             add chain inet babel nat {{ type nat hook postrouting priority srcnat; }}
             flush chain inet babel nat
             add rule inet babel nat oifname {uplink} masquerade"
        ));
    }
    filters.extend(["local ip 198.18.0.0/24 allow", "local ip fd18::/64 allow", "local deny"]);
    for filter in filters.into_iter().filter(|filter| ipv6 || !filter.contains("::")) {
        command.args(["-C", &format!("redistribute {filter}")]);
    }
    command.args(interfaces);
    command
}
