//! A compiled rule, which is also its form on the wire.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::metric::{Fold, Metric, Milli, units};

/// The most terms in a rule.
pub const MAX_TERMS: usize = 24;
/// The deepest nesting of parentheses.
pub const MAX_NESTING: usize = 8;
/// The most routes that one search returns.
pub const MAX_ROUTES: u8 = 8;
/// The largest size of a value in a rule.
pub const MAX_VALUE: Milli = 1_000_000_000_000_000;

/// How many routes a rule asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Quantity {
    /// The best so many.
    Count(u8),
    /// The first that fits.
    Any,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compare {
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Compare {
    pub(super) const SIGNS: [(&str, Self); 4] =
        [("<=", Self::AtMost), ("<", Self::Less), (">=", Self::AtLeast), (">", Self::Greater)];

    pub(super) fn holds(self, left: i64, right: i64) -> bool {
        match self {
            Self::Less => left < right,
            Self::AtMost => left <= right,
            Self::Greater => left > right,
            Self::AtLeast => left >= right,
        }
    }

    pub(super) fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Greater => Self::AtMost,
            Self::AtLeast => Self::Less,
        }
    }

    pub(super) fn wants_low(self) -> bool {
        matches!(self, Self::Less | Self::AtMost)
    }
}

/// A limit on one metric of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Constraint {
    pub metric: Metric,
    pub fold: Fold,
    pub compare: Compare,
    pub value: Milli,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Objective {
    pub metric: Metric,
    pub maximize: bool,
}

/// One step of a condition in postfix order. Negation is compiled into the comparisons, so making
/// a term true never makes the condition false. Pruning and dominance rest on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Constraint(Constraint),
    Overlap(Compare, Milli),
    And,
    Or,
}

/// A rule that may break the limits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub quantity: Quantity,
    pub objectives: Vec<Objective>,
    /// Every route fits an empty condition.
    pub condition: Vec<Step>,
}

/// A rule within the limits, whether it was typed or received.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Program", into = "Program")]
pub struct Rule {
    program: Program,
    /// A bit for each metric that a query gathers: those named, and ETT.
    gathered: u32,
}

impl From<Rule> for Program {
    fn from(rule: Rule) -> Self {
        rule.program
    }
}

impl TryFrom<Program> for Rule {
    type Error = &'static str;

    fn try_from(program: Program) -> Result<Self, Self::Error> {
        if matches!(program.quantity, Quantity::Count(n) if !(1..=MAX_ROUTES).contains(&n)) {
            return Err("it asks for too many routes, or none");
        }
        let terms = program.objectives.len() + program.condition.len().div_ceil(2);
        if !(1..=MAX_TERMS).contains(&terms) {
            return Err("it has too many terms, or none");
        }
        check_condition(&program.condition)?;
        let mut rule = Self { program, gathered: 0 };
        let named = rule.objectives().iter().map(|objective| objective.metric);
        let named = named.chain(rule.constraints().map(|constraint| constraint.metric));
        rule.gathered = named.chain([Metric::Ett]).fold(0, |set, metric| set | 1 << metric as u32);
        Ok(rule)
    }
}

fn check_condition(steps: &[Step]) -> Result<(), &'static str> {
    // For each operand: its depth of parentheses, and whether it needs a pair of its own under &&.
    let mut stack: Vec<(usize, bool)> = Vec::with_capacity(MAX_TERMS);
    for step in steps {
        let operand = match *step {
            Step::Constraint(Constraint { value, .. }) | Step::Overlap(_, value)
                if !(-MAX_VALUE..=MAX_VALUE).contains(&value) =>
            {
                return Err("a value is too large");
            }
            Step::Constraint(Constraint {
                metric, fold: fold @ (Fold::Sum | Fold::Mean), ..
            }) if fold != metric.definition().fold => {
                return Err("a metric is folded in a way that is not its own");
            }
            Step::Constraint(_) | Step::Overlap(..) => (0, false),
            Step::And | Step::Or => {
                let (a, b) = stack.pop().zip(stack.pop()).ok_or("an operator lacks operands")?;
                let or = *step == Step::Or;
                let depth = |(depth, inner_or): (usize, bool)| depth + usize::from(inner_or && !or);
                (depth(a).max(depth(b)), or)
            }
        };
        if operand.0 > MAX_NESTING {
            return Err("it is nested too deeply");
        }
        stack.push(operand);
    }
    if stack.len() > 1 { Err("terms lack an operator") } else { Ok(()) }
}

impl Rule {
    pub fn quantity(&self) -> Quantity {
        self.program.quantity
    }

    /// The most routes that it returns.
    pub fn wanted(&self) -> usize {
        usize::from(match self.quantity() {
            Quantity::Count(count) => count,
            Quantity::Any => 1,
            Quantity::All => MAX_ROUTES,
        })
    }

    /// The metrics that a query gathers, in their order on the wire.
    pub fn metrics(&self) -> impl Iterator<Item = Metric> {
        Metric::ALL.iter().copied().filter(|metric| self.gathers(*metric))
    }

    pub fn gathers(&self, metric: Metric) -> bool {
        self.gathered & 1 << metric as u32 != 0
    }

    /// The position of a gathered metric among [`Self::metrics`].
    pub(super) fn slot(&self, metric: Metric) -> usize {
        (self.gathered & ((1 << metric as u32) - 1)).count_ones() as usize
    }

    pub(super) fn objectives(&self) -> &[Objective] {
        &self.program.objectives
    }

    pub(super) fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.program.condition.iter().filter_map(|step| match step {
            Step::Constraint(constraint) => Some(constraint),
            _ => None,
        })
    }

    /// The condition's truth, given that of its terms.
    pub(super) fn evaluate(
        &self,
        constraint: impl Fn(&Constraint) -> bool,
        overlap: impl Fn(Compare, Milli) -> bool,
    ) -> bool {
        // A stack of truths, one to a bit, on top of the truth of an empty condition.
        let mut stack = 1u32;
        for step in &self.program.condition {
            stack = match step {
                Step::Constraint(term) => stack << 1 | u32::from(constraint(term)),
                Step::Overlap(compare, value) => stack << 1 | u32::from(overlap(*compare, *value)),
                Step::And => stack >> 1 & (stack | !1),
                Step::Or => stack >> 1 | stack & 1,
            };
        }
        stack & 1 == 1
    }
}

impl fmt::Display for Compare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self::SIGNS.iter().filter(|sign| sign.1 == *self).try_for_each(|sign| f.write_str(sign.0))
    }
}

impl fmt::Display for Constraint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let definition = self.metric.definition();
        let over_hops = match self.fold {
            fold if fold == definition.fold => "",
            Fold::Min => "MIN ",
            _ => "MAX ",
        };
        write!(f, "{over_hops}{} {} {}", definition.name, self.compare, units(self.value))
    }
}

/// The rule in its plainest words: objectives first, and no variables or negations.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let under_and = |(text, or): (String, bool)| if or { format!("({text})") } else { text };
        let mut stack = Vec::new();
        for step in &self.program.condition {
            let operand = match step {
                Step::Constraint(term) => term.to_string(),
                Step::Overlap(compare, value) => format!("OVERLAP {compare} {}", units(*value)),
                Step::And | Step::Or => match (stack.pop().zip(stack.pop()), step) {
                    (Some((b, a)), Step::And) => format!("{} && {}", under_and(a), under_and(b)),
                    (Some((b, a)), _) => format!("{} || {}", a.0, b.0),
                    (None, _) => return Err(fmt::Error),
                },
            };
            stack.push((operand, *step == Step::Or));
        }
        let objectives = self.objectives().iter().map(|Objective { metric, maximize }| {
            format!("{} {}", if *maximize { "MAX" } else { "MIN" }, metric.definition().name)
        });
        let alone = self.objectives().is_empty();
        let condition = stack.pop().map(|top| if alone { top.0 } else { under_and(top) });
        match self.quantity() {
            Quantity::Count(1) => {}
            Quantity::Count(count) => write!(f, "{count} ")?,
            Quantity::Any => f.write_str("ANY ")?,
            Quantity::All => f.write_str("ALL ")?,
        }
        f.write_str(&objectives.chain(condition).collect::<Vec<_>>().join(" && "))
    }
}
