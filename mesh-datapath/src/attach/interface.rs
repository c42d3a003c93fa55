//! What the kernel says about an interface.

use std::io;

use mesh_proto::Mac;
use netlink_packet_core::{DecodeError, DefaultNla, Emitable, NLM_F_DUMP, Nla, NlasIterator};
use netlink_packet_core::{Parseable, ParseableParametrized};
use netlink_packet_generic::ctrl::nlas::GenlCtrlAttrs;
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use netlink_packet_route::RouteNetlinkMessage::{GetLink, NewLink};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::Netlink;

#[derive(Debug, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: Option<Mac>,
    pub is_up: bool,
    /// It is made of software, as a veth, bridge or tunnel is.
    pub is_virtual: bool,
    /// The frames for which its receive ring had no room.
    pub missed: u64,
    /// The frames that it dropped on their way in, and on their way out.
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    /// The id of its XDP program.
    pub xdp: Option<u32>,
}

impl Interface {
    pub fn get(route: &Netlink, index: u32) -> io::Result<Self> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        Self::ask_for_one(route, question)
    }

    pub fn named(route: &Netlink, name: &str) -> io::Result<Self> {
        let mut question = LinkMessage::default();
        question.attributes.push(LinkAttribute::IfName(name.into()));
        Self::ask_for_one(route, question)
    }

    pub fn all(route: &Netlink) -> io::Result<Vec<Self>> {
        Self::ask(route, LinkMessage::default(), NLM_F_DUMP)
    }

    fn ask_for_one(route: &Netlink, question: LinkMessage) -> io::Result<Self> {
        let found = Self::ask(route, question, 0)?.pop();
        found.ok_or_else(|| io::Error::other("the kernel's description of it is unreadable"))
    }

    fn ask(route: &Netlink, question: LinkMessage, flags: u16) -> io::Result<Vec<Self>> {
        let answers = route.request(GetLink(question), flags)?.into_iter();
        Ok(answers
            .filter_map(|it| if let NewLink(link) = it { Some(link.into()) } else { None })
            .collect())
    }
}

impl From<LinkMessage> for Interface {
    fn from(link: LinkMessage) -> Self {
        let is_virtual = link.header.flags.contains(LinkFlags::Loopback);
        let mut this = Self {
            index: link.header.index,
            is_up: link.header.flags.contains(LinkFlags::Up),
            is_virtual,
            ..Self::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => this.name = name,
                LinkAttribute::Address(mac) => this.mac = mac.try_into().ok().map(Mac),
                LinkAttribute::LinkInfo(info) => {
                    this.is_virtual |= info.iter().any(|it| matches!(it, LinkInfo::Kind(_)));
                }
                LinkAttribute::Stats64(counts) => {
                    // Some drivers give one loss under several of these names.
                    this.missed = counts
                        .rx_missed_errors
                        .max(counts.rx_over_errors)
                        .max(counts.rx_fifo_errors);
                    (this.rx_dropped, this.tx_dropped) = (counts.rx_dropped, counts.tx_dropped);
                }
                LinkAttribute::Xdp(xdp) => {
                    this.xdp = xdp
                        .iter()
                        .find_map(|it| if let LinkXdp::ProgId(id) = it { Some(*id) } else { None });
                }
                _ => {}
            }
        }
        this
    }
}

/// What a driver can do with XDP, as of now.
#[derive(Clone, Copy, Debug)]
pub struct XdpFeatures {
    /// It runs programs, and can redirect their frames.
    pub redirects: bool,
    /// It sends the frames that are redirected to it.
    pub transmits: bool,
}

/// The `netdev` family of generic netlink, which came with Linux 6.3.
pub struct Netdev {
    socket: Netlink,
    family: u16,
}

impl Netdev {
    pub fn open() -> Option<Self> {
        let socket = Netlink::open(NETLINK_GENERIC).ok()?;
        let nlas = vec![GenlCtrlAttrs::FamilyName(DeviceMessage::family_name().into())];
        let question = GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas });
        let answer = socket.request(question, 0).ok()?.pop()?.payload.nlas;
        let family = answer
            .iter()
            .find_map(|it| if let GenlCtrlAttrs::FamilyId(id) = it { Some(*id) } else { None })?;
        Some(Self { socket, family })
    }

    pub fn xdp_features(&self, index: u32) -> Option<XdpFeatures> {
        const IFINDEX: u16 = 1;
        const XDP_FEATURES: u16 = 3;
        const BASIC_AND_REDIRECT: u64 = 0b011;
        const NDO_XMIT: u64 = 0b100;
        let ifindex = DefaultNla::new(IFINDEX, index.to_ne_bytes().into());
        let mut question = GenlMessage::from_payload(DeviceMessage(vec![ifindex]));
        question.set_resolved_family_id(self.family);
        let answer = self.socket.request(question, 0).ok()?.pop()?.payload.0;
        let mut bits = [0; 8];
        answer
            .iter()
            .find(|it| it.kind() == XDP_FEATURES && it.value_len() == 8)?
            .emit_value(&mut bits);
        let has = |wanted| u64::from_ne_bytes(bits) & wanted == wanted;
        Some(XdpFeatures { redirects: has(BASIC_AND_REDIRECT), transmits: has(NDO_XMIT) })
    }
}

/// `NETDEV_CMD_DEV_GET`, or its answer.
#[derive(Debug)]
struct DeviceMessage(Vec<DefaultNla>);

impl GenlFamily for DeviceMessage {
    fn family_name() -> &'static str {
        "netdev"
    }

    fn command(&self) -> u8 {
        1
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for DeviceMessage {
    fn buffer_len(&self) -> usize {
        self.0.as_slice().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.0.as_slice().emit(buffer);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for DeviceMessage {
    fn parse_with_param(bytes: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        NlasIterator::new(bytes)
            .map(|nla| DefaultNla::parse(&nla?))
            .collect::<Result<_, _>>()
            .map(Self)
    }
}
