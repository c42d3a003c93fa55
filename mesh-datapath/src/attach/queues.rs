//! The queues of all interfaces.

use std::collections::BTreeMap;
use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::{GetQueueDiscipline, NewQueueDiscipline};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::netlink::Netlink;

/// What an interface sends through.
#[derive(Default)]
pub struct Queues {
    /// At any depth: a shaper can sit below `mq`.
    pub kinds: Vec<String>,
    /// The root's count, which includes those below it.
    pub drops: u64,
}

/// By the index of the interface.
pub fn all(route: &Netlink) -> io::Result<BTreeMap<u32, Queues>> {
    let mut all = BTreeMap::<u32, Queues>::new();
    for answer in route.request(GetQueueDiscipline(TcMessage::default()), NLM_F_DUMP)? {
        let NewQueueDiscipline(TcMessage { header, attributes, .. }) = answer else { continue };
        let queues = all.entry(header.index as u32).or_default();
        for attribute in attributes {
            match attribute {
                TcAttribute::Kind(kind) if header.parent != TcHandle::CLSACT => {
                    queues.kinds.push(kind);
                }
                TcAttribute::Stats(stats) if header.parent == TcHandle::ROOT => {
                    queues.drops = stats.drops.into();
                }
                _ => {}
            }
        }
    }
    Ok(all)
}
