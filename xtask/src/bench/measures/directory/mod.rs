//! The directory: how it scales, and how soon traffic follows a prefix that moves.

pub mod moves;
pub mod size;
