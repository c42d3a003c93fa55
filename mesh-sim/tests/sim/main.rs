//! Tests of the protocol in the simulator, one module for each topic.

mod policies;
mod properties;
mod ranking;
mod rule_search;
mod scenario;
