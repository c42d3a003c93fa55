//! Tests of the protocol in the simulator, one module for each topic.

mod model;
mod policies;
mod properties;
mod ranking;
mod rule_search;
mod scenario;
mod targets;
