//! Our XDP program on an interface, held by a pinned link.

use std::path::Path;

use anyhow::Result;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{Xdp, XdpMode};

use super::interface::Interface;
use crate::pins;

/// Attaches `program` natively, in one step if an older one was there. Returns false if it is.
pub fn ensure(interface: &Interface, program: &mut Xdp, pin: &Path) -> Result<bool> {
    if interface.xdp == Some(program.info()?.id()) {
        return Ok(false);
    }
    if replace(program, pin).is_err() {
        // There is no link, or its interface has gone and this one has the same index.
        pins::remove_link(pin)?;
        let id = program.attach_to_if_index(interface.index, XdpMode::Driver)?;
        FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
    }
    Ok(true)
}

fn replace(program: &mut Xdp, pin: &Path) -> Result<()> {
    let id = program.attach_to_link(FdLink::from(PinnedLink::from_pin(pin)?).try_into()?)?;
    // The pin alone should hold the link, so that removing it detaches the program.
    program.take_link(id)?;
    Ok(())
}
