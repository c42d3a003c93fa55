//! The checks that the fuzz targets make. `cargo test` makes them too, on seeded inputs.

#[path = "../../mesh-proto/tests/parsers/checks.rs"]
mod checks;

pub use checks::{control, radiotap, rule};
