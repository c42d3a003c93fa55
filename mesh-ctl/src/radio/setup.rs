//! How a radio is set up, and what is wrong with that.

use mesh_client::RadioMode;

/// One Wi-Fi interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setup {
    pub name: String,
    pub mac: [u8; 6],
    pub phy: u32,
    pub mode: RadioMode,
    /// Unknown until the radio has joined a network.
    pub frequency_mhz: Option<u32>,
    /// 802.11s relays frames by itself.
    pub forwards: bool,
    /// 802.11s looks for paths of its own, even to a direct peer.
    pub learns_paths: bool,
    pub saves_power: bool,
    /// The monitor interface, or why the one that was asked for is missing.
    pub monitor: Option<Result<String, String>>,
}

impl Setup {
    /// What the operator should change, each with the way to do it.
    pub fn problems(&self) -> Vec<String> {
        let name = &self.name;
        let mut problems = Vec::new();
        if self.forwards || self.learns_paths {
            problems.push(format!(
                "802.11s is routing underneath on {name}, so distant nodes can look like \
                 neighbours. Run `iw dev {name} set mesh_param mesh_fwding=0 mesh_nolearn=1`"
            ));
        }
        if self.saves_power {
            problems.push(format!(
                "{name} saves power, which delays frames enough to look like a broken link. \
                 Run `iw dev {name} set power_save off`"
            ));
        }
        if let Some(Err(cause)) = &self.monitor {
            problems.push(format!(
                "{name} has no monitor, so its readings come from the driver's totals: {cause}. \
                 Correct or remove its `monitor` in the config"
            ));
        }
        problems
    }
}
