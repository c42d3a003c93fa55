//! The packets that wait for a route, within fixed bounds.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use mesh_proto::io::Want;

use super::packet::Packet;

const MAX_WANTS: usize = 512;
const MAX_PACKETS_PER_WANT: usize = 256;
const MAX_BYTES: usize = 1 << 20;
/// Longer than any search. It matters only if the protocol never answers.
const MAX_WAIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Held {
    queues: BTreeMap<Want, Queue>,
    /// The bytes in the queues that each sender began.
    charged: HashMap<IpAddr, usize>,
    bytes: usize,
}

struct Queue {
    /// The sender of the first packet.
    owner: IpAddr,
    since: Instant,
    packets: Vec<Packet>,
}

/// The memory that a packet takes. Its share of the bookkeeping also makes many tiny queues count.
fn cost(packet: &Packet) -> usize {
    packet.bytes.len() + size_of::<Packet>() + size_of::<Queue>()
}

impl Held {
    pub fn has(&self, want: Want) -> bool {
        self.queues.contains_key(&want)
    }

    pub fn len(&self) -> usize {
        self.queues.values().map(|queue| queue.packets.len()).sum()
    }

    /// Adds a packet, and returns how many were dropped to stay within bounds.
    pub fn push(&mut self, want: Want, packet: Packet, now: Instant) -> usize {
        let new = || Queue { owner: packet.source, since: now, packets: Vec::new() };
        let queue = self.queues.entry(want).or_insert_with(new);
        if queue.packets.len() == MAX_PACKETS_PER_WANT {
            return 1;
        }
        self.bytes += cost(&packet);
        *self.charged.entry(queue.owner).or_default() += cost(&packet);
        queue.packets.push(packet);
        let mut dropped = 0;
        while self.queues.len() > MAX_WANTS || self.bytes > MAX_BYTES {
            dropped += self.victim().map_or(0, |victim| self.take(victim).len());
        }
        dropped
    }

    /// The oldest want of the sender that holds most, so that a sweep pushes out only itself.
    fn victim(&self) -> Option<Want> {
        let (greediest, _) = self.charged.iter().max_by_key(|(_, bytes)| **bytes)?;
        let own = self.queues.iter().filter(|(_, queue)| queue.owner == *greediest);
        own.min_by_key(|(_, queue)| queue.since).map(|(want, _)| *want)
    }

    /// Removes a want's packets, oldest first.
    pub fn take(&mut self, want: Want) -> Vec<Packet> {
        let Some(queue) = self.queues.remove(&want) else { return Vec::new() };
        let freed: usize = queue.packets.iter().map(cost).sum();
        self.bytes -= freed;
        if let Some(left) = self.charged.remove(&queue.owner).filter(|&bytes| bytes > freed) {
            self.charged.insert(queue.owner, left - freed);
        }
        queue.packets
    }

    pub fn overdue(&self, now: Instant) -> Vec<Want> {
        let late = self.queues.iter().filter(|(_, queue)| now - queue.since > MAX_WAIT);
        late.map(|(want, _)| *want).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn address(host: u32) -> IpAddr {
        Ipv4Addr::from_bits(0xC612_0000 + host).into()
    }

    fn push(held: &mut Held, from: u32, to: u32, len: usize, now: Instant) -> usize {
        let (source, destination) = (address(from), address(to));
        let packet =
            Packet { ticket: Default::default(), source, destination, bytes: vec![0; len] };
        held.push(Want::Address(destination), packet, now)
    }

    #[test]
    fn a_sweep_stays_bounded_and_spares_other_senders() {
        for len in [28, 9000] {
            let (mut held, start) = (Held::default(), Instant::now());
            push(&mut held, 1, 2, 100, start);
            let later = start + Duration::from_millis(1);
            let dropped: usize = (10..2010).map(|to| push(&mut held, 9, to, len, later)).sum();
            assert!(held.queues.len() <= MAX_WANTS && held.bytes <= MAX_BYTES);
            assert_eq!(held.len() + dropped, 2001);
            assert_eq!(held.take(Want::Address(address(2))).len(), 1);
        }
    }

    #[test]
    fn a_full_queue_keeps_its_first_packets() {
        let (mut held, now) = (Held::default(), Instant::now());
        let dropped: usize = (0..300).map(|len| push(&mut held, 1, 2, len, now)).sum();
        let kept = held.take(Want::Address(address(2)));
        assert_eq!(dropped, 300 - MAX_PACKETS_PER_WANT);
        assert!(kept.iter().map(|packet| packet.bytes.len()).eq(0..MAX_PACKETS_PER_WANT));
        assert_eq!((held.bytes, held.charged.len()), (0, 0));
    }

    #[test]
    fn a_want_without_an_answer_falls_overdue() {
        let (mut held, now) = (Held::default(), Instant::now());
        push(&mut held, 1, 2, 100, now);
        assert_eq!(held.overdue(now + MAX_WAIT), []);
        assert_eq!(held.overdue(now + 2 * MAX_WAIT), [Want::Address(address(2))]);
    }
}
