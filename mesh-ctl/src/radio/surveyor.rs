//! Asks a radio for its survey only while that does no harm.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use mesh_proto::{Mac, PortId};

use super::netlink::Netlink;
use super::setup::Setup;
use super::survey::Survey;

/// Drivers that take an access point through every channel to survey them.
const RETUNING: [&str; 1] = ["brcmfmac"];
/// A driver reads its counters in far less, unless the machine is busy.
const SLOW: Duration = Duration::from_millis(100);
/// The surveys end when slow ones in a row have taken this long, as one tour of the channels does.
const PATIENCE: Duration = Duration::from_millis(800);

#[derive(Default)]
pub struct Surveyor {
    began: bool,
    wasted: Duration,
    stopped: bool,
}

impl Surveyor {
    pub async fn survey(
        &mut self,
        netlink: &mut Netlink,
        port: PortId,
        setup: &Setup,
    ) -> Option<Survey> {
        if !std::mem::replace(&mut self.began, true) && retunes(Path::new("/sys/class/net"), setup)
        {
            self.stop(setup, "its driver would take it off its channel");
        }
        let (mhz, start) = (setup.frequency_mhz.filter(|_| !self.stopped)?, Instant::now());
        let survey = netlink.survey(port, mhz).await;
        let took = start.elapsed();
        self.wasted = if took > SLOW { self.wasted + took } else { Duration::ZERO };
        if self.wasted >= PATIENCE {
            self.stop(setup, &format!("that took {} ms", took.as_millis()));
        }
        survey
    }

    fn stop(&mut self, Setup { name, .. }: &Setup, why: &str) {
        self.stopped = true;
        tracing::info!("{name} is not surveyed, since {why}; CAR uses its links' load and delay");
    }
}

/// `/sys` may show another namespace's interfaces, which their addresses give away.
fn retunes(interfaces: &Path, setup: &Setup) -> bool {
    let own = interfaces.join(&setup.name);
    let address = fs::read_to_string(own.join("address")).unwrap_or_default();
    let driver = fs::read_link(own.join("device/driver")).unwrap_or_default();
    address.trim() == Mac(setup.mac).to_string() && RETUNING.iter().any(|it| driver.ends_with(it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retuning_driver_is_known_by_name_on_this_namespace_s_interface_only() {
        let check = |driver: &str, mac| {
            let sys = tempfile::tempdir().unwrap();
            let own = sys.path().join("wlan0");
            fs::create_dir_all(own.join("device")).unwrap();
            fs::write(own.join("address"), "02:02:02:02:02:02\n").unwrap();
            let target = format!("../../bus/sdio/drivers/{driver}");
            std::os::unix::fs::symlink(target, own.join("device/driver")).unwrap();
            retunes(sys.path(), &Setup { name: "wlan0".into(), mac, ..Setup::default() })
        };
        assert!(check("brcmfmac", [2; 6]));
        assert!(!check("ath9k", [2; 6]) && !check("brcmfmac", [4; 6]));
    }
}
