//! Who has which prefix, and the exchange of routes with other routers.

mod anycast;
mod borders;
mod live;
mod nested;
mod roaming;
mod tables;

use mesh_lab::{Host, Lab, Node};

/// A host at `.2` and `::2` of two networks behind `node`, which does not announce them.
fn lan(lab: &Lab, node: &Node, [ipv4, ipv6]: [&str; 2]) -> [Host; 2] {
    let interface = format!("lan{}", node.ip("link show").matches(": lan").count());
    let netns = lab.netns();
    node.veth(&interface, &netns, "eth0", 1500);
    [ipv4, ipv6].map(|prefix| {
        let (network, length) = prefix.split_once('/').unwrap();
        let [router, host] = [1, 2].map(|last| format!("{}{last}", network.trim_end_matches('0')));
        node.ip(&format!("address add {router}/{length} dev {interface} nodad"));
        netns.ip(&format!(
            "address add {host}/{length} dev eth0 nodad
             route add default via {router}"
        ));
        Host::new(netns.clone(), prefix, &host, &host)
    })
}

/// Does [`lan`], and has `node` announce the networks from its next start.
fn announced_lan(lab: &Lab, node: &Node, prefixes: [&str; 2]) -> [Host; 2] {
    prefixes.iter().for_each(|prefix| node.append("announce", *prefix));
    lan(lab, node, prefixes)
}

/// Waits until `from` reaches the host, and checks that it is that host which answers.
#[track_caller]
fn assert_talks(from: &Host, to: &Host) {
    from.wait_reaches(to);
    from.upload(to, 2_000);
}
