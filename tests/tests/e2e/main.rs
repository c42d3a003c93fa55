//! End-to-end tests of the real binary, one module for each topic. They share a binary to save
//! link time.

mod lab;
