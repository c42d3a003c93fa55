//! The exchange of routes between the mesh's directory and the kernel's tables.
//!
//! [`import`] reads the table that another router fills. [`plan`] says which routes the kernel then
//! needs, and [`Installed`] keeps exactly those there.

pub mod import;
mod installed;
mod notices;
pub mod plan;
mod route;

pub use self::installed::Installed;
pub use self::notices::{Notice, Notices};
