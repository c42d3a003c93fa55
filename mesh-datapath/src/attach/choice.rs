//! Chooses between native XDP and TC for an interface.

use std::fmt;

use super::interface::{Interface, XdpFeatures};

/// Queues that only hold frames until the hardware has room. XDP skips any queue.
const PLAIN_QDISCS: [&str; 7] = ["noqueue", "noop", "mq", "pfifo_fast", "pfifo", "fq", "fq_codel"];

/// The operator's choice of hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Native XDP where it is known to work and to gain something.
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

/// Why the XDP program should not go on an interface, if it should not.
pub fn objection(
    mode: Mode,
    interface: &Interface,
    features: Option<XdpFeatures>,
) -> Option<String> {
    Some(match (mode, features) {
        (Mode::Tc, _) => "the config asks for TC".into(),
        (_, Some(XdpFeatures { redirects: false, .. })) => {
            "its driver has no native XDP with redirects".into()
        }
        (Mode::Xdp, _) => return None,
        _ if interface.is_veth => "it is a veth, where XDP costs a copy and can lose frames".into(),
        (_, None) => "before Linux 6.3 the kernel cannot say whether XDP would lose frames".into(),
        _ if PLAIN_QDISCS.contains(&interface.qdisc.as_str()) => return None,
        _ => format!("XDP would skip its {} queue", interface.qdisc),
    })
}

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
    fn auto_takes_xdp_only_where_it_is_known_to_be_safe() {
        let rows = [
            (Mode::Auto, false, "mq", FULL, None),
            (Mode::Auto, false, "mq", NONE, Some("no native XDP")),
            (Mode::Auto, false, "mq", None, Some("Linux 6.3")),
            (Mode::Auto, false, "cake", FULL, Some("its cake queue")),
            (Mode::Auto, true, "noqueue", FULL, Some("veth")),
            (Mode::Xdp, true, "tbf", None, None),
            (Mode::Xdp, false, "noqueue", NONE, Some("no native XDP")),
            (Mode::Tc, false, "mq", FULL, Some("config")),
        ];
        for (mode, is_veth, qdisc, features, expected) in rows {
            let interface = Interface { is_veth, qdisc: qdisc.into(), ..Interface::default() };
            match (objection(mode, &interface, features), expected) {
                (Some(reason), Some(words)) => assert!(reason.contains(words), "{reason}"),
                (reason, _) => assert_eq!(reason.as_deref(), expected, "{mode:?} {interface:?}"),
            }
        }
    }
}
