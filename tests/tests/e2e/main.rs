//! End-to-end tests of the real binary, one module for each topic. They share a binary to save
//! link time.

mod black_holes;
mod commands;
mod congestion;
mod control;
mod costs;
mod directory;
mod discovery;
mod fading;
mod failover;
mod forwarding;
mod hardship;
mod interfaces;
mod lab;
mod later;
mod leaks;
mod metrics;
mod monitoring;
mod multipath;
mod operator;
mod packages;
mod packet_sizes;
mod radios;
mod ranking;
mod refusals;
mod released;
mod restart;
mod rules;
mod simulate;
mod startup;
mod state_file;
mod strangers;
mod talk;
mod tuning;
mod uplink_load;
mod uplinks;
