//! The flow table. The programs add to it, and the daemon ends its entries.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Map, MapData};
use mesh_common::maps::{self, FlowKey, Traffic};
use mesh_proto::NodeTag;
use nix::time::{ClockId, clock_gettime};

use super::map::{Counters, Hash, MapFill};
use crate::sys::Bucket;

/// Long enough for the last ACK, and for a FIN that is sent again.
const CLOSED: Duration = Duration::from_secs(10);
const UNANSWERED: Duration = Duration::from_secs(30);
/// For UDP and other protocols, and for TCP while the table is nearly full.
const IDLE: Duration = Duration::from_secs(300);
/// What RFC 5382 asks of a NAT: just over TCP's keep-alive interval.
const IDLE_TCP: Duration = Duration::from_secs(2 * 3600 + 240);

/// The batches examined in one call, which bounds the time for which it holds up the daemon.
const BATCHES_PER_SWEEP: usize = 16;
/// The calls that are skipped after each pass over a table that has room.
const REST: u32 = 4;

/// A flow that leaves the mesh through a gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The IP protocol number. The ports are zero unless it is TCP or UDP.
    pub protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The designated gateway.
    pub gateway: NodeTag,
    pub sent: Traffic,
    /// The time since its last packet, either way.
    pub idle: Duration,
    /// Both directions have ended.
    pub closed: bool,
}

type Entries = Vec<(FlowKey, maps::Flow)>;

/// A view of the flow table that any thread can use.
#[derive(Clone)]
pub struct FlowReader(Arc<Hash<FlowKey, maps::Flow>>);

impl FlowReader {
    /// Reads the whole table, which takes too long for the thread that routes.
    pub fn list(&self) -> Vec<Flow> {
        let entries = self.0.entries().unwrap_or_default();
        let now = now_ms();
        let flow = |(key, flow): (FlowKey, maps::Flow)| Flow {
            protocol: key.protocol,
            source: SocketAddr::new(key.source.into(), key.source_port),
            destination: SocketAddr::new(key.destination.into(), key.destination_port),
            gateway: flow.gateway,
            sent: flow.sent,
            idle: idle(&flow, now),
            closed: flow.is_closed(),
        };
        entries.into_iter().map(flow).collect()
    }
}

pub struct Flows {
    map: Hash<FlowKey, maps::Flow>,
    reader: FlowReader,
    overflows: Counters<u64>,
    /// Where the pass over the table has got to.
    cursor: Bucket,
    /// The entries that this pass has left in the table so far.
    kept: usize,
    /// The entries that the last whole pass left.
    used: usize,
    rest: u32,
}

/// If the pinned table is not of the size now wanted, unpins it and returns its entries.
pub fn unpin_resized_flows(directory: &Path, capacity: u32) -> Result<Entries> {
    let pin = directory.join("FLOWS");
    let old = || Hash::new(Map::HashMap(MapData::from_pin(&pin)?).try_into()?, "flows");
    match old() {
        Ok(old) if old.capacity() != capacity as usize => {
            fs::remove_file(&pin)?;
            old.entries()
        }
        _ => Ok(Vec::new()),
    }
}

impl Flows {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let map = Hash::take(ebpf, "flows")?;
        Ok(Self {
            reader: FlowReader(Arc::new(map.try_clone()?)),
            map,
            overflows: Counters::take(ebpf, "flow_overflows")?,
            cursor: 0,
            kept: 0,
            used: 0,
            rest: 0,
        })
    }

    /// Takes over as many of an older table's entries as fit.
    pub fn adopt(&mut self, entries: Entries) {
        let _full = entries.into_iter().try_for_each(|(key, flow)| self.map.set(key, flow));
    }

    /// Goes on with the pass over the table, and removes the flows that have ended.
    pub fn sweep(&mut self) -> Result<()> {
        if self.rest > 0 {
            self.rest -= 1;
            return Ok(());
        }
        for _ in 0..BATCHES_PER_SWEEP {
            let batch = self.map.batch(self.cursor)?;
            let now = now_ms();
            for (key, flow) in batch.entries {
                if idle(&flow, now) > lifetime(&key, &flow, self.is_crowded()) {
                    self.map.remove(key);
                } else {
                    self.kept += 1;
                }
            }
            self.cursor = batch.next.unwrap_or(0);
            if batch.next.is_none() {
                self.used = std::mem::take(&mut self.kept);
                self.rest = if self.is_crowded() { 0 } else { REST };
                break;
            }
        }
        Ok(())
    }

    fn is_crowded(&self) -> bool {
        self.used * 10 >= self.map.capacity() * 9
    }

    pub fn reader(&self) -> FlowReader {
        self.reader.clone()
    }

    pub fn overflows(&self) -> Result<u64> {
        Ok(self.overflows.get(0)?.iter().sum())
    }

    /// As of the last pass, since counting means reading the whole table.
    pub fn fill(&self) -> Result<MapFill> {
        Ok(MapFill { refused: self.overflows()?, ..self.map.fill_of(self.used) })
    }
}

/// How long a flow may be idle.
fn lifetime(key: &FlowKey, flow: &maps::Flow, crowded: bool) -> Duration {
    match key.protocol {
        _ if flow.is_closed() => CLOSED,
        _ if flow.answered == 0 => UNANSWERED,
        FlowKey::TCP if !crowded => IDLE_TCP,
        _ => IDLE,
    }
}

fn idle(flow: &maps::Flow, now_ms: u32) -> Duration {
    let signed = now_ms.wrapping_sub(flow.last_seen_ms) as i32;
    Duration::from_millis(signed.max(0) as u64)
}

/// The clock that the programs read.
pub fn now_ms() -> u32 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).expect("Linux has this clock");
    Duration::from(now).as_millis() as u32
}
