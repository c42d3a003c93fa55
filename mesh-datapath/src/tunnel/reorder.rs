//! Puts the sprayed packets of each flow back in order.
//!
//! The kernel passes a packet that is next in turn, and hands over one that is early. Each path
//! all but keeps its own order, so once every path has brought a later packet, a missing one is lost and
//! nothing waits for it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use mesh_common::tunnel::{MAX_ORDERS, Receipt, WINDOW};

/// The longest that a packet waits.
pub const MAX_WAIT: Duration = Duration::from_millis(100);
/// The most that waits at once, over all flows.
pub const MAX_BYTES: usize = 4 << 20;
/// What keeping a packet costs beyond its bytes.
const OVERHEAD: usize = 128;
/// The most packets that one overtakes on its own path. GRO keeps this many that it cannot merge,
/// and lets one with TCP's push flag by.
const OVERTAKEN: usize = 8;
/// A flow or path that brings nothing for this long is forgotten.
const IDLE: Duration = Duration::from_secs(1);
/// After this long without an early packet, the kernel stops reporting those that pass.
const CALM: Duration = Duration::from_millis(250);

/// What the buffer has done since the daemon started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReorderStats {
    /// Packets that came early.
    pub held: u64,
    /// Gaps given up after [`MAX_WAIT`].
    pub timeouts: u64,
    /// Gaps given up because the buffer was full.
    pub overflows: u64,
    /// What waits now.
    pub bytes: usize,
}

/// Where the buffer's decisions go.
pub trait Outlet {
    fn deliver(&mut self, packet: &[u8]);
    /// Tells the kernel which number is next, and whether to report the packets that pass.
    fn resume(&mut self, flow: u32, next: u16, waiting: bool);
}

#[derive(Default)]
pub struct Reorder {
    flows: HashMap<u32, Flow>,
    /// Every held packet, oldest first, until its deadline or until it reaches the front released.
    deadlines: VecDeque<(Instant, u32, i64)>,
    stats: ReorderStats,
}

/// Sequence numbers are widened here, so that they do not wrap.
struct Flow {
    next: i64,
    held: BTreeMap<i64, Vec<u8>>,
    paths: BTreeMap<u16, Path>,
    /// When a packet last came early.
    last_early: Instant,
}

struct Path {
    /// The numbers that it has brought last, newest first.
    latest: VecDeque<i64>,
    /// It has been seen to change their order.
    shuffles: bool,
    seen: Instant,
}

impl Path {
    fn note(&mut self, now: Instant, number: i64) {
        self.shuffles |= self.latest.front().is_some_and(|last| number < *last);
        self.latest.truncate(if self.shuffles { OVERTAKEN } else { 0 });
        self.latest.push_front(number);
        self.seen = now;
    }
}

impl Flow {
    fn widen(&self, number: u16) -> i64 {
        self.next + i64::from(number.wrapping_sub(self.next as u16) as i16)
    }

    /// The number below which nothing more can come.
    fn horizon(&self) -> i64 {
        let slowest = self.paths.values().flat_map(|path| &path.latest).min().copied();
        slowest.filter(|_| self.paths.len() > 1).unwrap_or(i64::MIN)
    }
}

impl Reorder {
    pub fn stats(&self) -> ReorderStats {
        self.stats
    }

    /// Takes a packet that came early, or the news that one has passed.
    pub fn accept(&mut self, now: Instant, receipt: Receipt, packet: &[u8], out: &mut impl Outlet) {
        let id = receipt.flow;
        let early = (receipt.passed == 0).then_some(packet);
        if self
            .flows
            .get(&id)
            .is_some_and(|flow| (flow.widen(receipt.next) - flow.next).abs() > WINDOW.into())
        {
            self.forget(id, out);
        }
        if self.flows.len() >= MAX_ORDERS && !self.flows.contains_key(&id) {
            if let Some(packet) = early {
                self.stats.overflows += 1;
                out.deliver(packet);
                out.resume(id, receipt.sequence.wrapping_add(1), false);
            }
            return;
        }
        let fresh = || Flow {
            next: receipt.next.into(),
            held: BTreeMap::new(),
            paths: BTreeMap::new(),
            last_early: now,
        };
        let flow = self.flows.entry(id).or_insert_with(fresh);
        let number = flow.widen(receipt.sequence);
        flow.next = flow.next.max(flow.widen(receipt.next));
        let new_path = || Path { latest: VecDeque::new(), shuffles: false, seen: now };
        flow.paths.entry(receipt.path).or_insert_with(new_path).note(now, number);
        if let Some(packet) = early.filter(|_| !flow.held.contains_key(&number)) {
            flow.last_early = now;
            flow.held.insert(number, packet.to_vec());
            self.deadlines.push_back((now + MAX_WAIT, id, number));
            self.stats.held += 1;
            self.stats.bytes += packet.len() + OVERHEAD;
        }
        let (horizon, next) = (flow.horizon(), flow.next as u16);
        if flow.held.is_empty() && now - flow.last_early >= CALM {
            flow.last_early = now;
            out.resume(id, next, false);
        }
        self.release(id, horizon, out);
        while self.stats.bytes > MAX_BYTES {
            self.stats.overflows += 1;
            self.give_up_oldest(out);
        }
    }

    /// When [`Self::expire`] has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.front().map(|(deadline, ..)| *deadline)
    }

    /// Releases the packets that have waited long enough.
    pub fn expire(&mut self, now: Instant, out: &mut impl Outlet) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            self.stats.timeouts += 1;
            self.give_up_oldest(out);
        }
    }

    /// Forgets idle paths and flows.
    pub fn sweep(&mut self, now: Instant) {
        self.flows.retain(|_, flow| {
            flow.paths.retain(|_, path| now - path.seen < IDLE);
            !flow.paths.is_empty() || !flow.held.is_empty()
        });
    }

    fn forget(&mut self, id: u32, out: &mut impl Outlet) {
        self.release(id, i64::MAX, out);
        self.flows.remove(&id);
    }

    fn give_up_oldest(&mut self, out: &mut impl Outlet) {
        if let Some((_, id, number)) = self.deadlines.pop_front() {
            self.release(id, number, out);
        }
    }

    /// Delivers the packets numbered up to `through`, and those that then follow without a gap.
    fn release(&mut self, id: u32, through: i64, out: &mut impl Outlet) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let mut moved = false;
        while let Some(first) =
            flow.held.first_entry().filter(|first| *first.key() <= flow.next.max(through))
        {
            let (number, packet) = first.remove_entry();
            out.deliver(&packet);
            flow.next = flow.next.max(number + 1);
            self.stats.bytes -= packet.len() + OVERHEAD;
            moved = true;
        }
        if moved {
            // An early packet may be on its way here, so the kernel must go on reporting.
            out.resume(id, flow.next as u16, true);
        }
        while let Some((_, id, number)) = self.deadlines.front()
            && !self.flows.get(id).is_some_and(|flow| flow.held.contains_key(number))
        {
            self.deadlines.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The kernel's side of one flow, whose packets are their own numbers.
    #[derive(Default)]
    struct Kernel {
        next: u16,
        reports: bool,
        delivered: Vec<u16>,
    }

    impl Outlet for Kernel {
        fn deliver(&mut self, packet: &[u8]) {
            self.delivered.push(u16::from_be_bytes([packet[0], packet[1]]));
        }

        fn resume(&mut self, _: u32, next: u16, reports: bool) {
            (self.next, self.reports) = (next, reports);
        }
    }

    struct Bench {
        kernel: Kernel,
        buffer: Reorder,
        now: Instant,
    }

    impl Bench {
        fn starting_at(next: u16) -> Self {
            let kernel = Kernel { next, ..Kernel::default() };
            Self { kernel, buffer: Reorder::default(), now: Instant::now() }
        }

        /// Odd and even numbers take different paths.
        fn arrive(&mut self, numbers: impl IntoIterator<Item = u16>) -> &[u16] {
            for sequence in numbers {
                let packet = sequence.to_be_bytes().repeat(700);
                let passed = sequence == self.kernel.next;
                if passed {
                    self.kernel.deliver(&packet);
                    self.kernel.next = sequence.wrapping_add(1);
                }
                let (next, path, passed) = (self.kernel.next, sequence % 2, passed.into());
                let receipt = Receipt { flow: 7, sequence, next, path, passed };
                self.buffer.accept(self.now, receipt, &packet, &mut self.kernel);
            }
            &self.kernel.delivered
        }
    }

    #[test]
    fn early_packets_wait_for_the_slower_path() {
        let mut bench = Bench::starting_at(0);
        assert_eq!(bench.arrive([1, 3, 5]), [0; 0]);
        assert_eq!(bench.arrive([0, 2, 4, 6]), [0, 1, 2, 3, 4, 5, 6]);
        assert_eq!((bench.buffer.stats().bytes, bench.buffer.deadline()), (0, None));
    }

    #[test]
    fn kernel_reports_passing_packets_until_none_has_come_early_for_a_while() {
        let mut bench = Bench::starting_at(0);
        bench.arrive([1, 0, 2]);
        assert!(bench.kernel.reports);
        bench.now += CALM;
        bench.arrive([3]);
        assert!(!bench.kernel.reports && bench.kernel.next == 4);
    }

    #[test]
    fn order_holds_where_the_numbers_wrap() {
        let mut bench = Bench::starting_at(65534);
        assert_eq!(bench.arrive([65535, 1, 65534, 0]), [65534, 65535, 0, 1]);
    }

    #[test]
    fn nothing_waits_for_a_packet_that_every_path_has_overtaken() {
        assert_eq!(Bench::starting_at(0).arrive([1, 3, 5, 0, 4]), [0, 1, 3, 4, 5]);
    }

    #[test]
    fn path_that_has_changed_its_order_once_is_waited_for() {
        let mut bench = Bench::starting_at(0);
        assert_eq!(bench.arrive([1, 3, 2, 0]), [1, 2, 3, 0]);
        assert_eq!(bench.arrive([5, 7, 9, 8, 4, 6])[4..], [4, 5, 6, 7, 8, 9]);
        assert_eq!(bench.arrive(11..=28).last(), Some(&28), "a loss is still found");
    }

    #[test]
    fn no_packet_waits_longer_than_the_limit() {
        let mut bench = Bench::starting_at(0);
        bench.arrive([1, 3]);
        bench.buffer.expire(bench.now + MAX_WAIT / 2, &mut bench.kernel);
        assert_eq!(bench.kernel.delivered, [0; 0]);
        bench.buffer.expire(bench.now + MAX_WAIT, &mut bench.kernel);
        assert_eq!(bench.arrive([4]), [1, 3, 4]);
        assert_eq!(bench.buffer.stats().timeouts, 2);
    }

    #[test]
    fn full_buffer_releases_its_oldest_packets_and_loses_none() {
        let mut bench = Bench::starting_at(0);
        let odd: Vec<u16> = (1..8000).step_by(2).collect();
        for number in &odd {
            bench.arrive([*number]);
            assert!(bench.buffer.stats().bytes <= MAX_BYTES);
        }
        assert!(bench.buffer.stats().overflows > 1000);
        bench.buffer.expire(bench.now + MAX_WAIT, &mut bench.kernel);
        assert_eq!(bench.kernel.delivered, odd);
    }

    #[test]
    fn number_of_flows_is_bounded_and_idle_ones_are_forgotten() {
        let mut bench = Bench::starting_at(0);
        for flow in 0..MAX_ORDERS as u32 + 5 {
            let receipt = Receipt { flow, sequence: 1, ..Receipt::default() };
            bench.buffer.accept(bench.now, receipt, &[0, 1], &mut bench.kernel);
        }
        assert_eq!((bench.buffer.flows.len(), bench.kernel.delivered.len()), (MAX_ORDERS, 5));
        bench.buffer.expire(bench.now + IDLE, &mut bench.kernel);
        bench.buffer.sweep(bench.now + IDLE);
        assert!(bench.buffer.flows.is_empty());
    }
}
