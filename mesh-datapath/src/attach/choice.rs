//! Chooses between native XDP and TC for an interface.

use std::fmt;

use super::interface::XdpFeatures;

/// Queues that only hold frames until the hardware has room. XDP skips any queue.
const PLAIN_QDISCS: [&str; 7] = ["noqueue", "noop", "mq", "pfifo_fast", "pfifo", "fq", "fq_codel"];

/// The operator's choice of hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Native XDP where it is known to be harmless and faster. That is so of no driver.
    #[default]
    Auto,
    /// Native XDP on every interface whose driver takes it.
    Xdp,
    Tc,
}

/// Where an interface's frames are relayed. TC is attached in either case, and does all else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Xdp,
    Tc,
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Xdp { "xdp" } else { "tc" })
    }
}

/// What the choice goes by.
pub struct Facts<'a> {
    /// As `ethtool -i` names it.
    pub driver: &'a str,
    /// The kinds of all its queues, at any depth.
    pub queues: &'a [String],
    pub features: Option<XdpFeatures>,
}

impl Facts<'_> {
    /// What native XDP would do to the interface, as a clause.
    pub fn harm(&self) -> String {
        let by_driver = match self.driver {
            "igb" => "igb resets the port for XDP, and may then refuse a larger MTU",
            "igc" => "igc may reset the port for XDP, and refuses an MTU above 1500 with it",
            "st_gmac" | "st_mac100" | "st_xgmac" => {
                "stmmac resets the port for XDP, and refuses an MTU above 1500 with it"
            }
            "mtk_soc_eth" => "mtk_eth_soc resets its ports for XDP, and has one program for all",
            "virtio_net" => "virtio_net gives up its receive offloads for XDP",
            "veth" => "on a veth XDP costs a copy and can lose frames",
            _ => "its driver may reset the port for XDP, which also keeps TCP from being merged",
        };
        match self.queues.iter().find(|kind| !PLAIN_QDISCS.contains(&kind.as_str())) {
            Some(kind) => format!("{by_driver}, and XDP skips its {kind} queue"),
            None => by_driver.into(),
        }
    }

    /// Why the XDP program should not go on the interface, if it should not.
    pub fn objection(&self, mode: Mode) -> Option<String> {
        Some(match (mode, self.features) {
            (Mode::Tc, _) => "the config asks for TC".into(),
            _ if self.driver == "bonding" => {
                "a bond runs XDP on its members, where it would relay nothing".into()
            }
            (_, Some(XdpFeatures { redirects: false, .. })) => {
                "its driver has no native XDP with redirects".into()
            }
            (Mode::Xdp, _) => return None,
            (Mode::Auto, _) => self.harm(),
        })
    }

    /// Whether an XDP program that an earlier daemon has left must stay, unused.
    pub fn keeps_leftover(&self, mode: Mode) -> bool {
        mode == Mode::Auto && self.driver != "veth"
    }
}

/// The reason for an interface on which such a program stays.
pub const LEFTOVER: &str = "an earlier daemon's XDP program stays unused, since removing it may \
                            reset the port; `datapath: tc` removes it";

/// For an interface that has the XDP program: whether XDP may also send into it, and the reason.
pub fn as_target(features: Option<XdpFeatures>) -> (bool, &'static str) {
    match features.map(|features| features.transmits) {
        Some(true) => (true, "its driver receives and sends with native XDP"),
        Some(false) => {
            (false, "it receives with native XDP, but takes no frames from XDP, so TC sends them")
        }
        None => (
            true,
            "the config asks for XDP; this kernel cannot confirm that the driver sends with it",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: Option<XdpFeatures> = Some(XdpFeatures { redirects: true, transmits: true });
    const NONE: Option<XdpFeatures> = Some(XdpFeatures { redirects: false, transmits: false });

    #[test]
    fn only_the_config_asks_for_xdp_and_each_refusal_has_its_reason() {
        let rows = [
            (Mode::Auto, "igb", "mq", FULL, Some("resets the port")),
            (Mode::Auto, "igc", "mq", FULL, Some("MTU above 1500")),
            (Mode::Auto, "st_gmac", "mq", None, Some("stmmac resets")),
            (Mode::Auto, "mtk_soc_eth", "mq", FULL, Some("one program for all")),
            (Mode::Auto, "unheard_of", "mq", FULL, Some("may reset")),
            (Mode::Auto, "e1000e", "mq", NONE, Some("no native XDP")),
            (Mode::Auto, "igb", "mq fq_codel cake", FULL, Some("its cake queue")),
            (Mode::Auto, "veth", "noqueue", FULL, Some("veth")),
            (Mode::Xdp, "veth", "tbf", None, None),
            (Mode::Xdp, "igb", "mq", FULL, None),
            (Mode::Xdp, "bonding", "noqueue", FULL, Some("its members")),
            (Mode::Xdp, "ath9k", "noqueue", NONE, Some("no native XDP")),
            (Mode::Tc, "igb", "mq", FULL, Some("config")),
        ];
        for (mode, driver, queues, features, expected) in rows {
            let queues = Vec::from_iter(queues.split(' ').map(String::from));
            match (Facts { driver, queues: &queues, features }.objection(mode), expected) {
                (Some(reason), Some(words)) => assert!(reason.contains(words), "{reason}"),
                (reason, _) => assert_eq!(reason.as_deref(), expected, "{mode:?} {driver}"),
            }
        }
    }
}
