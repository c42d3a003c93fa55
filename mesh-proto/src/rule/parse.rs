//! From a rule's text to its compiled form. `docs/rules.md` has the grammar.

use std::collections::BTreeMap;

use super::RuleError;
use super::lex::{self, Kind, Token};
use super::metric::{Fold, Metric, Milli, milli};
use super::program::{
    Compare, Constraint, MAX_NESTING, MAX_ROUTES, MAX_TERMS, MAX_VALUE, Objective, Program,
    Quantity, Rule, Step,
};
use crate::settings::text::{self, quoted, same_word};

/// The longest rule, in bytes.
pub const MAX_LENGTH: usize = 1024;

/// The numbers that a rule may use by name.
pub type Variables = BTreeMap<String, f64>;

/// Steps in postfix order. With none it is true, as an objective is of every route.
type Condition = Vec<Step>;

impl Rule {
    pub fn parse(text: &str, variables: &Variables) -> Result<Self, RuleError> {
        Self::parse_with(text, Some(variables))
    }

    /// Checks all of a rule that can be checked without knowing the variables.
    pub fn check(text: &str) -> Result<(), RuleError> {
        Self::parse_with(text, None).map(drop)
    }

    fn parse_with(text: &str, variables: Option<&Variables>) -> Result<Self, RuleError> {
        if text.len() > MAX_LENGTH {
            let end = text.floor_char_boundary(MAX_LENGTH);
            let cause = format!("a rule holds at most {MAX_LENGTH} bytes");
            return Err(RuleError::new(&text[..end], end..end, cause));
        }
        let tokens = lex::tokens(text);
        Parser { text, variables, rest: &tokens, objectives: Vec::new(), terms: 0 }.rule()
    }

    /// Whether a rule could use `name` as a variable.
    pub fn is_variable_name(name: &str) -> bool {
        matches!(&lex::tokens(name)[..], [word, _] if word.kind == Kind::Word && word.text == name)
    }
}

/// What surrounds a term.
#[derive(Clone, Copy, Default)]
struct Scope {
    negated: bool,
    depth: usize,
}

struct Parser<'a> {
    text: &'a str,
    /// With `None`, any name will do.
    variables: Option<&'a Variables>,
    /// Never empty: the last token is not consumed.
    rest: &'a [Token<'a>],
    objectives: Vec<Objective>,
    terms: usize,
}

impl<'a> Parser<'a> {
    fn rule(mut self) -> Result<Rule, RuleError> {
        let (first, quantity) = (self.peek(), self.quantity()?);
        let condition = self.alternatives(Scope::default())?;
        self.expect(Kind::End, "`&&`, `||` or the end")?;
        let program =
            Program { quantity, objectives: std::mem::take(&mut self.objectives), condition };
        Rule::try_from(program).map_err(|cause| self.error(first, cause))
    }

    fn quantity(&mut self) -> Result<Quantity, RuleError> {
        let token = self.peek();
        if self.take(Kind::Number) {
            let count = token.text.parse().ok().filter(|count| (1..=MAX_ROUTES).contains(count));
            let cause = format!("ask for 1 to {MAX_ROUTES} routes, or write ALL");
            return count.map(Quantity::Count).ok_or_else(|| self.error(token, cause));
        }
        let named = self.keyword([("ALL", Quantity::All), ("ANY", Quantity::Any)]);
        Ok(named.unwrap_or(Quantity::Count(1)))
    }

    fn alternatives(&mut self, scope: Scope) -> Result<Condition, RuleError> {
        let mut condition = self.conjunction(scope)?;
        while self.take(Kind::Or) {
            condition = join(condition, self.conjunction(scope)?, scope.negated);
        }
        Ok(condition)
    }

    fn conjunction(&mut self, scope: Scope) -> Result<Condition, RuleError> {
        let mut condition = self.operand(scope)?;
        while self.take(Kind::And) {
            condition = join(condition, self.operand(scope)?, !scope.negated);
        }
        Ok(condition)
    }

    fn operand(&mut self, mut scope: Scope) -> Result<Condition, RuleError> {
        while self.take(Kind::Not) {
            scope.negated = !scope.negated;
        }
        let token = self.peek();
        if !self.take(Kind::Open) {
            return self.term(scope);
        }
        if scope.depth == MAX_NESTING {
            return Err(self.error(token, format!("parentheses nest at most {MAX_NESTING} deep")));
        }
        let inner = self.alternatives(Scope { depth: scope.depth + 1, ..scope })?;
        self.expect(Kind::Close, "`&&`, `||` or `)`").map(|()| inner)
    }

    fn term(&mut self, scope: Scope) -> Result<Condition, RuleError> {
        let first = self.peek();
        self.terms += 1;
        if self.terms > MAX_TERMS {
            return Err(self.error(first, format!("a rule holds at most {MAX_TERMS} terms")));
        }
        if self.keyword([("OVERLAP", ())]).is_some() {
            let compare =
                self.compare(scope).ok_or_else(|| self.wanted("a limit, such as `< 40`"))?;
            return Ok(vec![Step::Overlap(compare, self.value("%")?)]);
        }
        let over_hops = self.keyword([("MIN", Fold::Min), ("MAX", Fold::Max)]);
        let metric = self.metric(over_hops.is_none())?;
        let definition = metric.definition();
        match (self.compare(scope), over_hops) {
            (Some(compare), _) => {
                let (fold, value) =
                    (over_hops.unwrap_or(definition.fold), self.value(definition.unit)?);
                Ok(vec![Step::Constraint(Constraint { metric, fold, compare, value })])
            }
            (None, Some(_)) if scope.negated => {
                Err(self.error(first, "an objective cannot be negated; swap MIN and MAX instead"))
            }
            (None, Some(fold)) => {
                self.objectives.push(Objective { metric, maximize: fold == Fold::Max });
                Ok(Condition::new())
            }
            (None, None) => Err(self.wanted(&format!(
                "a limit such as `< 10`, or MIN or MAX before {}",
                definition.name
            ))),
        }
    }

    /// `first` says that it would be the first word of its term.
    fn metric(&mut self, first: bool) -> Result<Metric, RuleError> {
        let named = Metric::ALL.iter().map(|metric| (metric.definition().name, *metric));
        if let Some(metric) = self.keyword(named.clone()) {
            return Ok(metric);
        }
        let token = self.peek();
        let is = |words: &[&str]| words.iter().any(|word| same_word(word, token.text));
        if token.kind != Kind::Word || is(&["AND", "OR", "NOT", "MIN", "MAX"]) {
            return Err(self.wanted(if first {
                "a term, such as `MIN DELAY`"
            } else {
                "a metric"
            }));
        }
        if is(&["OVERLAP"]) {
            return Err(self.error(token, "OVERLAP takes only a limit, as in `OVERLAP < 40`"));
        }
        let others = ["MIN", "MAX", "OVERLAP"].into_iter().filter(|_| first);
        let hint = match is(&["LATENCY", "RTT"]) {
            true => "DELAY",
            false => {
                text::nearest(token.text, named.map(|n| n.0).chain(others)).unwrap_or_default()
            }
        };
        Err(self.error(
            token,
            match is(&["ALL", "ANY"]) {
                true => "ALL and ANY come once, at the start".to_owned(),
                false => format!("{} is not a metric; did you mean {hint}?", quoted(token.text)),
            },
        ))
    }

    fn compare(&mut self, scope: Scope) -> Option<Compare> {
        let kind @ Kind::Compare(compare) = self.peek().kind else { return None };
        self.take(kind);
        Some(if scope.negated { compare.negated() } else { compare })
    }

    /// A number or a variable. A number may repeat the metric's `unit`.
    fn value(&mut self, unit: &str) -> Result<Milli, RuleError> {
        let token = self.peek();
        let value = match token.kind {
            Kind::Number => text::number(token.text),
            Kind::Word => self.variable(token.text),
            _ => return Err(self.wanted("a number or a variable")),
        };
        let value = milli(value.map_err(|cause| self.error(token, cause))?);
        if !(-MAX_VALUE..=MAX_VALUE).contains(&value) {
            return Err(self.error(token, "this number is too large"));
        }
        self.take(token.kind);
        let next = self.peek();
        if next.kind != Kind::End && next.text == unit {
            self.take(next.kind);
        } else if next.span.start == token.span.end && (next.kind == Kind::Word || next.text == "%")
        {
            let cause = match unit {
                "" => "this metric has no unit; write a plain number".to_owned(),
                _ => format!("this metric is in {unit}; write a plain number of them"),
            };
            return Err(self.error(next, cause));
        }
        Ok(value)
    }

    fn variable(&self, word: &str) -> Result<f64, String> {
        let Some(variables) = self.variables else { return Ok(0.0) };
        let found = variables.iter().find(|(name, _)| same_word(name, word));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let hint = match text::nearest(word, variables.keys().map(String::as_str)) {
                Some(name) => format!("did you mean {}?", quoted(name)),
                None => "write a number, or define it there".to_owned(),
            };
            format!("{} is not in `rule_variables`; {hint}", quoted(word))
        })
    }

    fn peek(&self) -> &'a Token<'a> {
        &self.rest[0]
    }

    fn take(&mut self, kind: Kind) -> bool {
        let found = self.peek().kind == kind;
        self.rest = &self.rest[usize::from(found && kind != Kind::End)..];
        found
    }

    /// Takes one of the words, and gives what it stands for.
    fn keyword<T>(&mut self, words: impl IntoIterator<Item = (&'static str, T)>) -> Option<T> {
        let (_, meaning) = words.into_iter().find(|(word, _)| same_word(word, self.peek().text))?;
        self.take(Kind::Word).then_some(meaning)
    }

    fn expect(&mut self, kind: Kind, wanted: &str) -> Result<(), RuleError> {
        if self.take(kind) { Ok(()) } else { Err(self.wanted(wanted)) }
    }

    /// The error for a next token that is not what was wanted.
    fn wanted(&self, wanted: &str) -> RuleError {
        let token = self.peek();
        let hint = match token.text.to_ascii_lowercase().as_str() {
            "and" | "&" | ";" => "; write `&&`",
            "or" | "|" => "; write `||`",
            "not" => "; write `!`",
            "," => "; join terms with `&&`, and write decimals with a point",
            "=" | "==" | "!=" | "<>" | "=<" | "=>" | "≤" | "≥" => {
                "; compare with <, <=, > or >="
            }
            _ => "",
        };
        let found = if token.kind == Kind::End { "the end".into() } else { quoted(token.text) };
        self.error(token, format!("expected {wanted}, found {found}{hint}"))
    }

    fn error(&self, token: &Token<'_>, cause: impl Into<String>) -> RuleError {
        RuleError::new(self.text, token.span.clone(), cause.into())
    }
}

/// Both conditions, or else either.
fn join(a: Condition, b: Condition, both: bool) -> Condition {
    match (a.is_empty() || b.is_empty(), both) {
        (true, true) => [a, b].concat(),
        (true, false) => Condition::new(),
        (false, _) => [a, b, vec![if both { Step::And } else { Step::Or }]].concat(),
    }
}
