//! Pings the configured hosts out of the uplink itself, whatever the routing table prefers.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket as StdSocket};
use std::time::{Duration, Instant};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type};
use mesh_client::Probes;
use mesh_proto::Family;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::health::{Health, Verdict};

/// DSCP CS6, network control, which many queues serve first.
const TRAFFIC_CLASS: u32 = 0xC0;
const ECHO_HEADER_LEN: usize = 8;

/// The prober of one address family.
pub struct Prober {
    family: Family,
    uplink: String,
    hosts: Hosts,
    /// Carried by every probe, so that nobody who has not seen one can answer.
    token: [u8; 8],
    sent: u64,
    answered: u64,
    /// When the last probe was sent, and how long the last one that was answered in time took.
    sent_at: Instant,
    round_trip: Option<Duration>,
    socket: UdpSocket,
    pub health: Health,
}

impl Prober {
    /// `hosts` are of `family`, and there is at least one.
    pub fn new(
        family: Family,
        uplink: &str,
        hosts: Vec<IpAddr>,
        interval: Duration,
    ) -> io::Result<Self> {
        let socket = icmp_socket(family)?;
        socket.set_nonblocking(true)?;
        match family {
            Family::Ipv4 => socket.set_tos_v4(TRAFFIC_CLASS)?,
            Family::Ipv6 => socket.set_tclass_v6(TRAFFIC_CLASS)?,
        }
        Ok(Self {
            family,
            uplink: uplink.into(),
            hosts: Hosts { all: hosts, unanswered: 0 },
            token: rand::random(),
            sent: 0,
            answered: 0,
            sent_at: Instant::now(),
            round_trip: None,
            socket: UdpSocket::from_std(StdSocket::from(socket))?,
            health: Health::new(interval, Instant::now()),
        })
    }

    pub fn verdict(&self) -> Verdict {
        self.health.verdict()
    }

    /// The host that answered last.
    pub fn host(&self) -> IpAddr {
        self.hosts.all[0]
    }

    pub fn status(&self) -> Probes {
        let round_trip = self.round_trip.filter(|_| self.verdict() == Verdict::Working);
        let round_trip_ms = round_trip.map(|time| time.as_secs_f64() * 1e3);
        Probes { host: self.host(), sent: self.sent, answered: self.answered, round_trip_ms }
    }

    /// Probes until the verdict changes. It can be cancelled and called again.
    pub async fn changed(&mut self) {
        let before = self.verdict();
        let mut buffer = [0; 128];
        while self.verdict() == before {
            tokio::select! {
                () = tokio::time::sleep_until(self.health.next_probe().into()) => {
                    if let Err(error) = self.send() {
                        tracing::debug!("cannot probe through {}: {error}", self.uplink);
                    }
                    self.health.probed(Instant::now());
                }
                Ok((len, from)) = self.socket.recv_from(&mut buffer) => {
                    if let Some(sequence) = self.answer(&buffer[..len])
                        && self.hosts.answered(from.ip())
                    {
                        self.answered += 1;
                        if sequence == self.sent as u16 {
                            self.round_trip = Some(self.sent_at.elapsed());
                        }
                        self.health.answered(Instant::now());
                    }
                }
            }
        }
    }

    fn send(&mut self) -> io::Result<()> {
        (self.sent, self.sent_at) = (self.sent + 1, Instant::now());
        let host = self.hosts.pick();
        let socket = socket2::SockRef::from(&self.socket);
        // Bound each time, because the uplink may appear late or be made again.
        socket.bind_device(Some(self.uplink.as_bytes()))?;
        socket.send_to(&self.request(), &SocketAddr::new(host, 0).into()).map(drop)
    }

    fn request(&self) -> Vec<u8> {
        let id = u16::from_be_bytes([self.token[0], self.token[1]]);
        let echo = IcmpEchoHeader { id, seq: self.sent as u16 };
        let header = match self.family {
            Family::Ipv4 => Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &self.token)
                .to_bytes()
                .to_vec(),
            // The kernel fills in an ICMPv6 checksum.
            Family::Ipv6 => Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes().to_vec(),
        };
        [&header[..], &self.token].concat()
    }

    /// The number of the probe that `packet` answers.
    fn answer(&self, packet: &[u8]) -> Option<u16> {
        // A raw IPv4 socket returns the IP header too.
        let (start, reply) = match self.family {
            Family::Ipv4 => {
                let header_len = packet.first().map_or(0, |first| usize::from(first & 0x0F) * 4);
                (header_len, etherparse::icmpv4::TYPE_ECHO_REPLY)
            }
            Family::Ipv6 => (0, etherparse::icmpv6::TYPE_ECHO_REPLY),
        };
        let (header, token) = packet.get(start..)?.split_first_chunk::<ECHO_HEADER_LEN>()?;
        let [kind, .., high, low] = *header;
        (kind == reply && token == self.token).then_some(u16::from_be_bytes([high, low]))
    }
}

/// Chooses whom to probe, so that silent hosts do not make gaps in the answers of one that works.
struct Hosts {
    /// The first is the one that answered last.
    all: Vec<IpAddr>,
    /// The probes since that answer.
    unanswered: usize,
}

impl Hosts {
    /// After a miss the others take turns. The first keeps every second probe, since the miss may
    /// have been one lost packet.
    fn pick(&mut self) -> IpAddr {
        let (turn, others) = (self.unanswered, &self.all[1..]);
        self.unanswered = turn.wrapping_add(1);
        match turn.is_multiple_of(2) || others.is_empty() {
            true => self.all[0],
            false => others[turn / 2 % others.len()],
        }
    }

    /// Notes an answer. Returns whether it is from one of the hosts.
    fn answered(&mut self, from: IpAddr) -> bool {
        let Some(index) = self.all.iter().position(|host| *host == from) else { return false };
        self.all.swap(0, index);
        self.unanswered = 0;
        true
    }
}

pub fn icmp_socket(family: Family) -> io::Result<Socket> {
    match family {
        Family::Ipv4 => Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4)),
        Family::Ipv6 => Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_that_answered_is_probed_until_it_misses_and_then_every_second_time() {
        let host = |number| IpAddr::from([198, 19, 0, number]);
        let mut hosts = Hosts { all: (1..=4).map(host).collect(), unanswered: 0 };
        assert!(!hosts.answered(host(9)));
        for _ in 0..3 {
            assert!(hosts.answered(host(3)));
            assert_eq!(hosts.pick(), host(3));
        }
        assert_eq!([(); 7].map(|()| hosts.pick()), [2, 3, 1, 3, 4, 3, 2].map(host));
    }
}
