//! Our TC filter on an interface's ingress.
//!
//! It works on every kernel, is replaced atomically, and stays without a pin.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};

use super::netlink::Netlink;
use crate::modules;
use crate::programs::{Program, Programs};

/// Ahead of the filters that shapers add, and clear of the 1 that most tools take.
const PRIORITY: u32 = 5;
/// It tells our filter from others.
const HANDLE: TcHandle = TcHandle { major: 0, minor: mesh_common::ETHERTYPE_DATA };
const INGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_INGRESS };
const EGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_EGRESS };

/// Makes `program` our filter, in one step if another was. Returns false if it already is.
pub fn ensure(
    route: &Netlink,
    ifindex: u32,
    programs: &Programs,
    program: Program,
) -> Result<bool> {
    if attached(route, ifindex)? == Some(programs.get(program).info()?.id()) {
        return Ok(false);
    }
    let add = || route.request(NewQueueDiscipline(clsact(ifindex)), NLM_F_CREATE | NLM_F_EXCL);
    match modules::retry(add) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
            return Err(error).context("cannot add a clsact qdisc, which needs CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_ACT");
        }
        _ => {}
    }
    let options = [
        TcFilterBpfOption::ProgFd(programs.get(program).fd()?.as_fd().as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(program.name().into()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut filter = ours(ifindex);
    filter.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
    modules::retry(|| route.request(NewTrafficFilter(filter.clone()), NLM_F_CREATE)).with_context(|| {
        format!(
            "cannot add a TC filter, which needs CONFIG_NET_CLS_BPF and priority {PRIORITY} free"
        )
    })?;
    Ok(true)
}

/// Removes our filter if it is there, and then the `clsact` if that holds no other.
pub fn remove(route: &Netlink, ifindex: u32) -> Result<()> {
    if attached(route, ifindex)?.is_none() {
        return Ok(());
    }
    route.request(DelTrafficFilter(ours(ifindex)), 0).context("cannot remove the TC filter")?;
    if list(route, ifindex, INGRESS)?.is_empty() && list(route, ifindex, EGRESS)?.is_empty() {
        // It fails for a plain `ingress` qdisc, which is not ours to remove.
        let _ = route.request(DelQueueDiscipline(clsact(ifindex)), 0);
    }
    Ok(())
}

/// The id of the program in our filter.
fn attached(route: &Netlink, ifindex: u32) -> io::Result<Option<u32>> {
    let wanted = ours(ifindex).header;
    let filters = list(route, ifindex, INGRESS)?.into_iter();
    let filters =
        filters.filter(|it| (it.header.handle, it.header.info) == (wanted.handle, wanted.info));
    let mut options = filters.flat_map(|filter| filter.attributes).flat_map(|it| match it {
        TcAttribute::Options(options) => options,
        _ => Vec::new(),
    });
    Ok(options.find_map(|option| match option {
        TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => Some(id),
        _ => None,
    }))
}

fn list(route: &Netlink, ifindex: u32, parent: TcHandle) -> io::Result<Vec<TcMessage>> {
    let mut question = TcMessage::with_index(ifindex as i32);
    question.header.parent = parent;
    let answers = route.request(GetTrafficFilter(question), NLM_F_DUMP)?.into_iter();
    Ok(answers
        .filter_map(|it| if let NewTrafficFilter(filter) = it { Some(filter) } else { None })
        .collect())
}

fn ours(ifindex: u32) -> TcMessage {
    let mut filter = message(ifindex, INGRESS, HANDLE, "bpf");
    filter.header.info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter
}

fn clsact(ifindex: u32) -> TcMessage {
    message(ifindex, TcHandle::CLSACT, TcHandle { major: u16::MAX, minor: 0 }, "clsact")
}

fn message(ifindex: u32, parent: TcHandle, handle: TcHandle, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex as i32);
    (message.header.parent, message.header.handle) = (parent, handle);
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}
