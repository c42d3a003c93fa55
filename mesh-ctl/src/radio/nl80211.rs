//! What the daemon asks nl80211 about a radio, and the meaning of the answers.

use anyhow::{Context, Result};
use mesh_client::RadioMode;
use mesh_proto::{Bitrate, Mac, PortId};
use netlink_packet_core::{DefaultNla, NLM_F_ACK};
use wl_nl80211::Nl80211Attr::{self as Attr, IfIndex};
use wl_nl80211::{Nl80211Command as Command, Nl80211InterfaceType, Nl80211SurveyInfo};

use super::netlink::{Attributes, Message, Netlink};
use super::setup::Setup;
use super::station::Station;
use super::survey::Survey;

// From linux/nl80211.h. wl-nl80211 keeps its own copies private.
const ATTR_IFINDEX: u16 = 3;
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const ATTR_MNTR_FLAGS: u16 = 23;
const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_SURVEY_INFO: u16 = 84;
const ATTR_PS_STATE: u16 = 93;
const MESHCONF_FORWARDING: u16 = 19;
const MESHCONF_NOLEARN: u16 = 30;
const STA_INFO_SIGNAL: u16 = 7;
const STA_INFO_TX_BITRATE: u16 = 8;
const STA_INFO_RX_PACKETS: u16 = 9;
const STA_INFO_TX_PACKETS: u16 = 10;
const STA_INFO_TX_RETRIES: u16 = 11;
const STA_INFO_TX_FAILED: u16 = 12;
const RATE_INFO_BITRATE32: u16 = 5;
/// The unit of [`RATE_INFO_BITRATE32`].
const RATE_UNIT: Bitrate = Bitrate(100);

/// Whether nl80211 knows an interface.
pub async fn is_radio(port: PortId) -> bool {
    let Ok(mut netlink) = Netlink::open() else { return false };
    netlink.get(Command::GetInterface, &[IfIndex(port.0)]).await.is_ok()
}

impl Netlink {
    /// How a radio is set up. It fails for any other interface, and on a kernel without wireless.
    pub async fn setup(&mut self, port: PortId) -> Result<Setup> {
        let about = [IfIndex(port.0)];
        let interface = self.get(Command::GetInterface, &about).await?;
        let mut setup = setup(interface.attributes()).context("nl80211 gave no radio")?;
        match setup.mode {
            RadioMode::Mesh => {
                let answer = self.get(Command::GetMeshConfig, &about).await.ok();
                let config = answer.as_ref().and_then(|a| a.attributes().nested(ATTR_MESH_CONFIG));
                let value = |kind| config?.value(kind);
                setup.forwards = value(MESHCONF_FORWARDING) == Some([1]);
                setup.learns_paths = value(MESHCONF_NOLEARN) == Some([0]);
            }
            RadioMode::Station => {
                let answer = self.get(Command::GetPowerSave, &about).await.ok();
                let state = answer.and_then(|answer| answer.attributes().value(ATTR_PS_STATE));
                setup.saves_power = state.map(u32::from_ne_bytes) == Some(1);
            }
            _ => {}
        }
        Ok(setup)
    }

    pub async fn stations(&mut self, port: PortId) -> Result<Vec<(Mac, Station)>> {
        let answers = self.dump(Command::GetStation, port.0).await?;
        Ok(answers.iter().map(Message::attributes).filter_map(station).collect())
    }

    pub async fn station(&mut self, port: PortId, mac: Mac) -> Option<(Mac, Station)> {
        let about = [IfIndex(port.0), Attr::Mac(mac.0)];
        station(self.get(Command::GetStation, &about).await.ok()?.attributes())
    }

    /// The survey of one channel, which many drivers do not give.
    pub async fn survey(&mut self, port: PortId, mhz: u32) -> Option<Survey> {
        let answers = self.dump(Command::GetSurvey, port.0).await.ok()?;
        answers.iter().find_map(|answer| survey(answer.attributes(), mhz))
    }

    /// Adds a monitor interface to a radio. The kernel removes it when this connection closes.
    pub async fn add_monitor(&mut self, phy: u32, name: &str) -> Result<PortId> {
        let attributes = [
            Attr::Wiphy(phy),
            Attr::IfName(name.into()),
            Attr::IfType(Nl80211InterfaceType::Monitor),
            Attr::SocketOwner,
            // By default a monitor also asks the radio for control frames and other networks.
            Attr::Other(DefaultNla::new(ATTR_MNTR_FLAGS, Vec::new())),
        ];
        let answer = self.get(Command::NewInterface, &attributes).await?;
        let index = answer.attributes().value(ATTR_IFINDEX).context("nl80211 gave no interface")?;
        Ok(PortId(u32::from_ne_bytes(index)))
    }

    pub async fn remove_interface(&mut self, port: PortId) -> Result<()> {
        self.request(Command::DelInterface, &[IfIndex(port.0)], NLM_F_ACK).await.map(drop)
    }
}

fn setup(interface: Attributes) -> Option<Setup> {
    let (mut phy, mut setup) = (None, Setup::default());
    for attribute in interface.decode() {
        match attribute {
            Attr::Wiphy(index) => phy = Some(index),
            Attr::IfName(name) => setup.name = name,
            Attr::Mac(mac) => setup.mac = mac,
            Attr::WiphyFreq(mhz) => setup.frequency_mhz = Some(mhz),
            Attr::IfType(kind) => setup.mode = mode(kind),
            _ => {}
        }
    }
    Some(Setup { phy: phy?, ..setup })
}

fn mode(kind: Nl80211InterfaceType) -> RadioMode {
    use Nl80211InterfaceType::*;
    match kind {
        MeshPoint => RadioMode::Mesh,
        Adhoc => RadioMode::Ibss,
        Ap | ApVlan | P2pGo => RadioMode::Ap,
        Station | P2pClient => RadioMode::Station,
        Monitor => RadioMode::Monitor,
        _ => RadioMode::Other,
    }
}

fn station(answer: Attributes) -> Option<(Mac, Station)> {
    let info = answer.nested(ATTR_STA_INFO)?;
    let count = |kind| info.value(kind).map(u32::from_ne_bytes);
    let rate = info.nested(STA_INFO_TX_BITRATE).and_then(|rate| rate.value(RATE_INFO_BITRATE32));
    let station = Station {
        signal_dbm: info.value(STA_INFO_SIGNAL).map(i8::from_ne_bytes),
        bitrate: rate.map(|rate| Bitrate(u32::from_ne_bytes(rate).saturating_mul(RATE_UNIT.0))),
        rx_packets: count(STA_INFO_RX_PACKETS),
        tx_packets: count(STA_INFO_TX_PACKETS),
        tx_retries: count(STA_INFO_TX_RETRIES),
        tx_failed: count(STA_INFO_TX_FAILED),
        frames: None,
    };
    Some((Mac(answer.value(ATTR_MAC)?), station))
}

fn survey(answer: Attributes, mhz: u32) -> Option<Survey> {
    let (mut frequency, mut active, mut busy) = (None, None, None);
    for attribute in answer.nested(ATTR_SURVEY_INFO)?.decode() {
        match attribute {
            Nl80211SurveyInfo::Frequency(mhz) => frequency = Some(mhz),
            Nl80211SurveyInfo::ActiveTime(ms) => active = Some(ms),
            Nl80211SurveyInfo::BusyTime(ms) => busy = Some(ms),
            _ => {}
        }
    }
    (frequency? == mhz).then_some(Survey { active_ms: active?, busy_ms: busy? })
}

#[cfg(test)]
mod tests {
    use wl_nl80211::Nl80211RateInfo::Bitrate32;
    use wl_nl80211::Nl80211StationInfo as Info;

    use super::*;
    use crate::radio::netlink::encode;

    #[test]
    fn a_station_keeps_its_good_attributes_beside_unknown_and_misshapen_ones() {
        let odd = [DefaultNla::new(999, vec![0; 4]), DefaultNla::new(STA_INFO_RX_PACKETS, vec![1])];
        let good = [
            Info::Signal(-61),
            Info::TxBitrate(vec![Bitrate32(8667)]),
            Info::TxPackets(30),
            Info::TxRetries(20),
            Info::TxFailed(10),
        ];
        let info = DefaultNla::new(ATTR_STA_INFO, [encode(&odd[..]), encode(&good[..])].concat());
        let answer = encode(&[Attr::Mac([2; 6]), Attr::Other(info)][..]);
        let expected = Station {
            signal_dbm: Some(-61),
            bitrate: Some(Bitrate(866_700)),
            tx_packets: Some(30),
            tx_retries: Some(20),
            tx_failed: Some(10),
            ..Station::default()
        };
        assert_eq!(station(Attributes(&answer)), Some((Mac([2; 6]), expected)));
    }

    #[test]
    fn only_a_whole_survey_of_the_channel_in_use_counts() {
        use Nl80211SurveyInfo::*;
        let read = |info| survey(Attributes(&encode(&[Attr::SurveyInfo(info)][..])), 5180);
        let whole = |mhz| vec![Frequency(mhz), ActiveTime(900), BusyTime(300)];
        assert_eq!(read(whole(5180)), Some(Survey { active_ms: 900, busy_ms: 300 }));
        assert_eq!(read(whole(5200)), None);
        assert_eq!(read(vec![Frequency(5180), ActiveTime(900)]), None);
    }
}
