//! Measures a route hop by hop, with echoes that turn round at each of its nodes in turn.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Discovery;
use crate::Time;
use crate::context::Timer;
use crate::io::{Command, RequestId};
use crate::link::Probe;
use crate::mesh::Mesh;
use crate::path::Path;
use crate::units::{millis, secs};
use crate::view::TraceHop;

const ROUNDS: usize = 10;
const ROUND_GAP: Duration = millis(30);
/// How long after the last round its echoes are waited for.
const TIMEOUT: Duration = secs(1);

struct Trace {
    path: Path,
    /// When each round went out.
    sent: Vec<Time>,
    /// The round trips, by hop and round.
    times: Vec<[Option<Duration>; ROUNDS]>,
}

#[derive(Default)]
pub(super) struct Traces(BTreeMap<RequestId, Trace>);

impl Discovery {
    pub(super) fn begin_trace(&mut self, mesh: &mut Mesh, id: RequestId, path: Path) {
        if path.hops.is_empty() {
            let here = TraceHop { hop: 0, address: path.origin, rtt_ms: Some(0.0), loss: 0.0 };
            return mesh.ctx.command(Command::Traced(id, vec![here]));
        }
        let times = vec![[None; ROUNDS]; path.hops.len()];
        self.traces.0.insert(id, Trace { path, sent: Vec::new(), times });
        self.continue_trace(mesh, id);
    }

    pub fn continue_trace(&mut self, mesh: &mut Mesh, id: RequestId) {
        let Some(trace) = self.traces.0.get_mut(&id) else { return };
        let round = trace.sent.len();
        if round == ROUNDS {
            return self.end_trace(mesh, id);
        }
        trace.sent.push(mesh.ctx.now);
        let hops = trace.path.hops.clone();
        for hop in 0..hops.len() {
            let out = hops[..=hop].iter().map(|hop| hop.label);
            let labels: Vec<_> = out.chain(hops[..=hop].iter().rev().map(|hop| hop.back)).collect();
            mesh.links.send_probe(
                &mut mesh.ctx,
                &labels,
                &Probe::Trace { request: id.0, hop, round },
                0,
            );
        }
        mesh.ctx
            .wake_within(Timer::Trace(id), if round + 1 == ROUNDS { TIMEOUT } else { ROUND_GAP });
    }

    pub fn trace_returned(&mut self, mesh: &mut Mesh, request: u64, hop: usize, round: usize) {
        let id = RequestId(request);
        let Some(trace) = self.traces.0.get_mut(&id) else { return };
        let (Some(times), Some(sent)) = (trace.times.get_mut(hop), trace.sent.get(round)) else {
            return;
        };
        times[round].get_or_insert(mesh.ctx.now - *sent);
        if trace.times.iter().flatten().all(Option::is_some) {
            self.end_trace(mesh, id);
        }
    }

    fn end_trace(&mut self, mesh: &mut Mesh, id: RequestId) {
        let Some(trace) = self.traces.0.remove(&id) else { return };
        let hops =
            trace.path.hops.iter().zip(trace.times).zip(1..).map(|((hop, times), number)| {
                let mut times: Vec<_> = times.into_iter().flatten().collect();
                times.sort_unstable();
                TraceHop {
                    hop: number,
                    address: hop.node,
                    rtt_ms: times.get(times.len() / 2).map(|median| median.as_secs_f64() * 1000.0),
                    loss: (ROUNDS - times.len()) as f64 / ROUNDS as f64,
                }
            });
        mesh.ctx.command(Command::Traced(id, hops.collect()));
    }
}
