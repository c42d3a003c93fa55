//! A refused rule, with the place of its mistake marked.

use std::fmt;
use std::ops::Range;

/// How much of a long rule is shown on each side of its mistake, in characters.
const CONTEXT: usize = 36;

/// It prints as the cause, then the rule, then a line of carets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleError {
    /// What is wrong, and what would be right.
    pub cause: String,
    /// Where the mistake starts, in characters from 1.
    pub column: usize,
    excerpt: String,
}

impl RuleError {
    pub(super) fn new(rule: &str, span: Range<usize>, cause: String) -> Self {
        let plain = |text: &str| -> Vec<char> {
            text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
        };
        let (before, rest) = (plain(&rule[..span.start]), plain(&rule[span.start..]));
        let shown_before = &before[before.len().saturating_sub(CONTEXT)..];
        let shown: String = shown_before.iter().chain(rest.iter().take(CONTEXT + 20)).collect();
        let carets = "^".repeat(rule[span].chars().count().clamp(1, CONTEXT));
        let excerpt = format!("  {shown}\n  {:indent$}{carets}", "", indent = shown_before.len());
        Self { cause, column: before.len() + 1, excerpt }
    }
}

impl fmt::Display for RuleError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bad rule at column {}: {}\n{}", self.column, self.cause, self.excerpt)
    }
}

impl std::error::Error for RuleError {}
