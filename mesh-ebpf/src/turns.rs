//! Deficit round robin, and other choices among gateways.

use mesh_common::maps::{GATEWAY_SLOTS, GatewayTable, Tokens};

use crate::kernel::{self, reload};
use crate::work::{Slots, Work};

/// Those of `able` that should get new flows.
#[inline(always)]
pub fn preferred(able: Slots, table: &GatewayTable) -> Slots {
    if able & table.placing == 0 { able } else { able & table.placing }
}

/// One round of deficit round robin: each gateway in `work.among` earns its share of `cost`, and
/// the richest pays for all and becomes `work.slot`.
///
/// Two CPUs may both pick the same gateway. As no addition is lost, it then pays twice and sits
/// out longer, and the split stays exact.
#[inline(never)]
pub fn take_turn(work: &mut Work, table: &GatewayTable, tokens: &mut Tokens, cost: u32) {
    let mut price = 0;
    pick_highest(work, table, |slot| {
        let earned = (u32::from(table.shares[slot]) * cost) as i32;
        price += earned;
        let balance = kernel::fetch_add(&mut tokens[slot], earned) + earned;
        // Flipping the sign bit keeps the order of signed numbers.
        balance as u32 ^ 1 << 31
    });
    kernel::fetch_add(&mut tokens[work.slot()], -price);
}

/// Sets `work.slot` to the member of `work.among` with the highest score.
#[inline(always)]
pub fn pick_highest(work: &mut Work, table: &GatewayTable, mut score: impl FnMut(usize) -> u32) {
    work.highest = 0;
    kernel::repeat(table.slots.into(), |slot| {
        let slot = slot % GATEWAY_SLOTS;
        if reload(&work.among) >> slot & 1 != 0 {
            let score = score(slot);
            if score >= reload(&work.highest) {
                (work.highest, work.slot) = (score, slot as u8);
            }
        }
        true
    });
}
