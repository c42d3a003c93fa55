//! The rule language of Configurable Mesh Routing, and the arithmetic of a search under a rule.

mod error;
mod frontier;
mod lex;
mod metric;
mod parse;
mod program;
mod select;
mod tally;
#[cfg(test)]
mod tests;

pub use error::RuleError;
pub use frontier::{Frontier, MAX_COPIES};
pub use metric::{LinkFacts, Metric, NodeFacts};
pub use parse::Variables;
pub use program::{Quantity, Rule};
pub use select::Candidate;
pub use tally::Tallies;
