//! The faster hooks, which pinned links hold. They come before the TC filter and share its maps,
//! so if one is missing or goes, the filter does its work.

use std::path::Path;

use anyhow::Result;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, Xdp, XdpMode};

use super::interface::Interface;
use crate::pins;

/// Attaches `program` natively, in one step if an older one was there. Returns false if it is.
pub fn ensure_xdp(interface: &Interface, program: &mut Xdp, pin: &Path) -> Result<bool> {
    if interface.xdp == Some(program.info()?.id()) {
        return Ok(false);
    }
    let replaced = open(pin).and_then(|link| Ok(program.attach_to_link(link.try_into()?)?));
    match replaced {
        // The pin alone should hold the link, so that removing it detaches the program.
        Ok(id) => drop(program.take_link(id)?),
        // There is no link, or its interface has gone and this one has the same index.
        Err(_) => {
            pins::remove_link(pin)?;
            let id = program.attach_to_if_index(interface.index, XdpMode::Driver)?;
            FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
        }
    }
    Ok(true)
}

/// Attaches `program` by tcx as well, which costs less than a filter. It fails before Linux 6.6.
pub fn ensure_tcx(interface: &Interface, program: &mut SchedClassifier, pin: &Path) -> Result<()> {
    let attached = open(pin).and_then(|link| Ok(link.info()?.program_id()));
    if attached.ok() == Some(program.info()?.id()) {
        return Ok(());
    }
    pins::remove_link(pin)?;
    let first = TcAttachOptions::TcxOrder(LinkOrder::first());
    let id = program.attach_with_options(&interface.name, TcAttachType::Ingress, first)?;
    FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
    Ok(())
}

fn open(pin: &Path) -> Result<FdLink> {
    Ok(PinnedLink::from_pin(pin)?.into())
}
