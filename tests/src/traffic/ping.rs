//! ICMP echoes, and the errors that come back instead.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use etherparse::checksum::Sum16BitWords;
use socket2::{Protocol, Socket, Type};

use super::{POLL, domain_of, roomy_socket, set_option};
use crate::{Address, Host, millis, secs, wait_until};

const ICMP_HEADER: usize = 8;
const IPV6_HEADER: usize = 40;

/// What became of an echo request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ping {
    Reply(Duration),
    /// ICMP said that the destination cannot be reached.
    Unreachable,
    /// ICMP said that only packets of this size fit.
    TooBig(u32),
    /// The sender's own kernel refused it, for want of a route or for its size.
    Refused,
    Lost,
}

impl Ping {
    pub fn answered(self) -> bool {
        matches!(self, Self::Reply(_))
    }
}

/// How to send an echo request.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    /// Of the whole IP packet.
    pub size: usize,
    /// Sets DF and ignores the path MTU that the kernel has learned. Otherwise DF is clear.
    pub dont_fragment: bool,
    pub timeout: Duration,
}

impl Default for Echo {
    fn default() -> Self {
        Self { size: 84, dont_fragment: false, timeout: secs(10) }
    }
}

impl Host {
    /// Sends one echo request, and waits long for the answer.
    pub fn ping(&self, to: impl Address) -> Ping {
        self.ping_with(to, Echo::default())
    }

    /// Whether one echo request is answered promptly.
    pub fn reaches(&self, to: impl Address) -> bool {
        self.ping_with(to, Echo { timeout: millis(500), ..Echo::default() }).answered()
    }

    /// Pings until there is a reply.
    #[track_caller]
    pub fn wait_reaches(&self, to: impl Address) {
        wait_until(&format!("{} reaches {}", self.name, to.address()), || self.reaches(to));
    }

    pub fn ping_with(&self, to: impl Address, echo: Echo) -> Ping {
        let to = to.address();
        let socket = self.icmp_socket(to, echo.dont_fragment);
        let (token, start) = (rand::random(), Instant::now());
        let request = request(to, token, echo.size);
        if socket.send_to(&request, &SocketAddr::new(to, 0).into()).is_err() {
            return Ping::Refused;
        }
        let mut packet = vec![0; usize::from(u16::MAX)];
        while start.elapsed() < echo.timeout {
            while let Ok(size) = (&socket).read(&mut packet) {
                let parse = if to.is_ipv4() { parse_v4 } else { parse_v6 };
                match parse(&packet[..size], start.elapsed()) {
                    Some((ping, echo)) if echo.get(4..ICMP_HEADER) == Some(&token) => return ping,
                    _ if start.elapsed() > echo.timeout => break,
                    _ => {}
                }
            }
        }
        Ping::Lost
    }

    fn icmp_socket(&self, to: IpAddr, dont_fragment: bool) -> Socket {
        let (protocol, level, option) = match to {
            IpAddr::V4(_) => (Protocol::ICMPV4, libc::SOL_IP, libc::IP_MTU_DISCOVER),
            IpAddr::V6(_) => (Protocol::ICMPV6, libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER),
        };
        let socket = roomy_socket(self, domain_of(to), Type::RAW, Some(protocol));
        let mode = if dont_fragment { libc::IP_PMTUDISC_PROBE } else { libc::IP_PMTUDISC_DONT };
        set_option(&socket, level, option, mode);
        socket.set_read_timeout(Some(POLL)).expect("set a time-out");
        socket
    }
}

/// An echo request with `token` as its identifier and sequence number.
fn request(to: IpAddr, token: [u8; 4], size: usize) -> Vec<u8> {
    let (kind, ip_header) = if to.is_ipv4() { (8, 20) } else { (128, IPV6_HEADER) };
    let mut message = [[kind, 0, 0, 0], token].concat();
    message.extend((ICMP_HEADER + ip_header..size).map(|offset| offset as u8));
    // For ICMPv6 the kernel writes its own.
    let checksum = Sum16BitWords::new().add_slice(&message).ones_complement();
    message[2..4].copy_from_slice(&checksum.to_ne_bytes());
    message
}

/// What an ICMP packet says, and the echo message that it says it of.
fn parse_v4(packet: &[u8], elapsed: Duration) -> Option<(Ping, &[u8])> {
    fn payload(packet: &[u8]) -> Option<&[u8]> {
        packet.get(usize::from(packet.first()? & 0xF) * 4..)
    }
    let message = payload(packet)?;
    let (header, quoted) = message.split_first_chunk::<ICMP_HEADER>()?;
    Some(match *header {
        [0, ..] => (Ping::Reply(elapsed), message),
        [3, 4, .., a, b] => (Ping::TooBig(u32::from_be_bytes([0, 0, a, b])), payload(quoted)?),
        [3, ..] => (Ping::Unreachable, payload(quoted)?),
        _ => return None,
    })
}

fn parse_v6(message: &[u8], elapsed: Duration) -> Option<(Ping, &[u8])> {
    let (header, quoted) = message.split_first_chunk::<ICMP_HEADER>()?;
    let quoted = quoted.get(IPV6_HEADER..);
    Some(match *header {
        [129, ..] => (Ping::Reply(elapsed), message),
        [2, .., a, b, c, d] => (Ping::TooBig(u32::from_be_bytes([a, b, c, d])), quoted?),
        [1, ..] => (Ping::Unreachable, quoted?),
        _ => return None,
    })
}
