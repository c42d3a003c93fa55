//! Networks that border on the mesh. The border nodes run the configs of `deploy/examples`.

use std::fs;

use crate::host::Subnet;
use crate::{Host, Lab, Netns, Node, Process, json, tools};

const BIRD_EXAMPLE: &str = include_str!("../../deploy/examples/bird.conf");
const BABELD_EXAMPLE: &str = include_str!("../../deploy/examples/babeld.conf");
/// By default, BIRD waits a minute after a session has failed.
const IMPATIENT: &str = "connect delay time 1; connect retry time 2; error wait time 1, 2;";

/// What a network's router speaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Speaks {
    /// Debian's BIRD.
    Bgp,
    /// Debian's babeld.
    Babel,
}

/// A router with a host behind it, and a cable to `eth1` of each border node.
pub struct Neighborhood {
    pub router: Netns,
    pub host: Host,
    /// The host's networks.
    pub prefixes: [String; 2],
    _daemons: Vec<Process>,
}

impl Neighborhood {
    /// Starts the other routing daemons, and configures `borders` for their next start.
    pub fn new(lab: &Lab, speaks: Speaks, borders: &[&Node]) -> Self {
        let (ipv4, ipv6, first_cable) = match speaks {
            Speaks::Bgp => ("198.18.128", "fd18:0:8000", 100),
            Speaks::Babel => ("198.18.192", "fd18:0:c000", 150),
        };
        let (router, lan) = (lab.netns(), Subnet { ipv4: ipv4.into(), ipv6: ipv6.into() });
        router.enable_forwarding();
        router.sysctl("ipv6/conf/all/keep_addr_on_down", 1);
        let name = format!("the {speaks:?} network's host");
        let host = lan.connect((&router, "lan"), (&lab.netns(), "eth0"), &name);

        let (mut daemons, mut far_side) = (Vec::new(), String::new());
        for (border, cable) in borders.iter().zip(first_cable..) {
            let port = format!("to-{}", border.name);
            router.veth(&port, border, "eth1", 1500);
            for (netns, interface, end) in [(&router, &*port, 1), (border, "eth1", 2)] {
                netns.ip(&format!(
                    "address add 198.19.{cable}.{end}/24 dev {interface}
                     address add fd19:{cable}::{end}/64 dev {interface} nodad"
                ));
            }
            border.configure("import", json!({ "table": 100 }));
            border.configure("export", json!({ "table": 101 }));
            let config = match speaks {
                Speaks::Bgp => {
                    far_side +=
                        &format!("protocol bgp from mesh {{ neighbor 198.19.{cable}.2; }}\n");
                    let own = BIRD_EXAMPLE.replace("id 198.18.0.1", &format!("id {border}"));
                    own.replace("198.19.100.1", &format!("198.19.{cable}.1"))
                        .replace("local as", &format!("{IMPATIENT} local as"))
                }
                Speaks::Babel => {
                    far_side += &format!("interface {port}\n");
                    BABELD_EXAMPLE.to_owned()
                }
            };
            daemons.push(speaks.start(lab, border, &border.name, &config));
        }
        let config = speaks.far_config(&lan) + &far_side;
        daemons.push(speaks.start(lab, &router, &format!("{speaks:?}"), &config));
        Self { router, host, prefixes: lan.prefixes(), _daemons: daemons }
    }

    /// Takes the host's networks away for good.
    pub fn withdraw(&self) {
        self.router.ip("link delete lan");
    }

    /// Whether the router has a route to exactly this prefix, and has not retracted it.
    pub fn knows(&self, prefix: &str) -> bool {
        let family = if prefix.contains(':') { "-6" } else { "-4" };
        self.router.run(&format!("ip {family} route show {prefix}")).contains(" via ")
    }
}

impl Speaks {
    /// A router with no filters, which passes on all that it hears.
    fn far_config(self, lan: &Subnet) -> String {
        match self {
            Self::Bgp => format!(
                "router id {}.1;
                 protocol device {{}}
                 protocol direct {{ interface \"lan\"; ipv4; ipv6; }}
                 protocol kernel {{ ipv4 {{ export where source = RTS_BGP; }}; }}
                 protocol kernel {{ ipv6 {{ export where source = RTS_BGP; }}; }}
                 template bgp mesh {{
                     local as 64513; neighbor as 64512; {IMPATIENT}
                     ipv4 {{ import all; export all; }}; ipv6 {{ import all; export all; }};
                 }}\n",
                lan.ipv4
            ),
            Self::Babel => "redistribute local deny\nredistribute if lan allow\n".into(),
        }
    }

    fn start(self, lab: &Lab, netns: &Netns, name: &str, config: &str) -> Process {
        let file = |extension| lab.dir().join(name).with_extension(extension);
        fs::write(file("conf"), config).expect("write a config");
        let mut command = match self {
            Self::Bgp => netns.command(tools::bird()),
            Self::Babel => netns.command("babeld"),
        };
        match self {
            Self::Bgp => command.args(["-f", "-s"]).arg(file("ctl")),
            Self::Babel => command.args(["-H", "0.25", "-I", "", "-S"]).arg(file("state")),
        };
        command.arg("-c").arg(file("conf"));
        netns.spawn_command(command)
    }
}
