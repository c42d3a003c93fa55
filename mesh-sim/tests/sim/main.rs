//! Tests of the protocol in the simulator, one module for each topic.

mod policies;
mod rule_search;
