//! End-to-end tests of the real binary, one module for each topic. They share a binary to save
//! link time.

mod congestion;
mod discovery;
mod fading;
mod failover;
mod forwarding;
mod lab;
mod packet_sizes;
mod refusals;
mod strangers;
