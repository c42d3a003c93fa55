//! From text to a tree, within limits.
//!
//! The parsers tell a position only in an error. So the line of a node is found by parsing again
//! and failing at that node, with the same count of nodes that stops an alias bomb.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::{Node, Value};

/// The deepest nesting of lists and sections.
const MAX_DEPTH: usize = 32;
/// Aliases may expand a document to this many times its size.
const MAX_EXPANSION: usize = 8;

/// A line, if known, and a cause.
type Failure = (Option<usize>, String);

pub fn tree(text: &str) -> Result<Node, Failure> {
    let mut pass = Pass::new(text);
    if is_json(text) {
        return pass.json(text);
    }
    if text.trim_start().starts_with("//") {
        return Err((Some(1), "a comment starts with #, not with //".into()));
    }
    check_brackets(text)?;
    let first = pass.yaml(text)?;
    if pass.numbers.is_empty() {
        return Ok(first);
    }
    Pass { numbers: pass.numbers, ..Pass::new(text) }.yaml(text)
}

pub fn line_of(text: &str, place: usize) -> Option<usize> {
    let mut pass = Pass { stop_at: Some(place), ..Pass::new(text) };
    if is_json(text) { pass.json(text) } else { pass.yaml(text) }.err()?.0
}

/// JSON has its own parser, because YAML's refuses some of its escapes.
fn is_json(text: &str) -> bool {
    serde_json::from_str::<de::IgnoredAny>(text).is_ok()
}

/// The YAML parser takes quadratic time over open brackets, before any limit of ours applies.
fn check_brackets(text: &str) -> Result<(), Failure> {
    let (mut depth, mut line, mut skip_to, mut last) = (0usize, 1, None, ' ');
    for c in text.chars() {
        line += usize::from(c == '\n');
        match (skip_to, c) {
            (Some('"'), '"') if last == '\\' => {}
            (Some(end), _) => skip_to = skip_to.filter(|_| c != end),
            (None, '#') if last.is_whitespace() => skip_to = Some('\n'),
            (None, '"' | '\'') if depth > 0 && !last.is_alphanumeric() => skip_to = Some(c),
            (None, '[' | '{') if depth == MAX_DEPTH => return Err((Some(line), too_deep())),
            (None, '[' | '{') => depth += 1,
            (None, ']' | '}') => depth = depth.saturating_sub(1),
            _ => {}
        }
        last = if last == '\\' { '_' } else { c };
    }
    Ok(())
}

fn too_deep() -> String {
    format!("it is nested more than {MAX_DEPTH} deep")
}

/// One walk over a document.
struct Pass {
    nodes: usize,
    depth: usize,
    /// What is left for the expanded document: a unit for each node and each byte of text.
    budget: usize,
    stop_at: Option<usize>,
    /// The places of numbers. A second pass asks for these as text, to get their spelling.
    numbers: HashSet<usize>,
}

impl Pass {
    fn new(text: &str) -> Self {
        let budget = 1024 + MAX_EXPANSION * text.len();
        Self { nodes: 0, depth: 0, budget, stop_at: None, numbers: HashSet::new() }
    }

    fn json(&mut self, text: &str) -> Result<Node, Failure> {
        self.deserialize(&mut serde_json::Deserializer::from_str(text))
            .map_err(|error| (Some(error.line()), error.to_string()))
    }

    fn yaml(&mut self, text: &str) -> Result<Node, Failure> {
        self.deserialize(serde_yaml::Deserializer::from_str(text)).map_err(|error| {
            let line = error.location().map(|location| location.line());
            let source = line.and_then(|line| text.lines().nth(line.saturating_sub(1)));
            let hint = match source.unwrap_or_default() {
                source if source.trim_start_matches(' ').starts_with('\t') => {
                    "; YAML is indented with spaces, not tabs"
                }
                source if source.starts_with("```") => "; remove the ``` lines around the text",
                source if source.contains(['*', '!']) || source.contains("::") => {
                    "; a value that starts with * or !, or ends in a colon, needs quotes"
                }
                _ => "",
            };
            (line, format!("{error}{hint}"))
        })
    }

    /// Counts a node that holds `bytes` of text, and returns its place.
    fn admit<E: de::Error>(&mut self, bytes: usize) -> Result<usize, E> {
        if self.stop_at == Some(self.nodes) {
            return Err(E::custom("here"));
        }
        if self.depth > MAX_DEPTH {
            return Err(E::custom(too_deep()));
        }
        self.budget = self.budget.checked_sub(1 + bytes).ok_or_else(|| {
            E::custom(format!("aliases expand it to over {MAX_EXPANSION} times its size"))
        })?;
        self.nodes += 1;
        Ok(self.nodes - 1)
    }

    fn number<E: de::Error>(&mut self, value: impl ToString) -> Result<Node, E> {
        let place = self.admit(0)?;
        self.numbers.insert(place);
        Ok(Node { place, value: Value::Number(value.to_string()) })
    }
}

impl<'de> DeserializeSeed<'de> for &mut Pass {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Node, D::Error> {
        match self.numbers.contains(&self.nodes) {
            true => parser.deserialize_str(self),
            false => parser.deserialize_any(self),
        }
    }
}

macro_rules! visit_numbers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Node, E> {
            self.number(value)
        }
    )*};
}

impl<'de> Visitor<'de> for &mut Pass {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a !tag")
    }

    visit_numbers!(visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        Ok(Node { place: self.admit(0)?, value: Value::Empty })
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Node, E> {
        Ok(Node { place: self.admit(0)?, value: Value::Flag(flag) })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        let place = self.admit(text.len())?;
        let kind = if self.numbers.contains(&place) { Value::Number } else { Value::Text };
        Ok(Node { place, value: kind(text.to_owned()) })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let (place, mut items) = (self.admit(0)?, Vec::new());
        self.depth += 1;
        while let Some(item) = list.next_element_seed(&mut *self)? {
            items.push(item);
        }
        self.depth -= 1;
        Ok(Node { place, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (place, mut entries) = (self.admit(0)?, Vec::new());
        self.depth += 1;
        while let Some(key) = map.next_key_seed(&mut *self)? {
            entries.push((key, map.next_value_seed(&mut *self)?));
        }
        self.depth -= 1;
        Ok(Node { place, value: Value::Map(merged(entries)) })
    }
}

/// Applies YAML's `<<` key, whose entries yield to the section's own.
fn merged(entries: Vec<(Node, Node)>) -> Vec<(Node, Node)> {
    let is_merge = |(key, value): &(Node, Node)| {
        key.text() == Ok("<<") && value.items().iter().all(|item| item.entries().is_ok())
    };
    let (merges, mut entries): (Vec<_>, Vec<_>) = entries.into_iter().partition(is_merge);
    if !merges.is_empty() {
        let name = |key: &Node| key.text().unwrap_or_default().to_owned();
        let mut names: HashSet<_> = entries.iter().map(|(key, _)| name(key)).collect();
        let sections = merges.iter().flat_map(|(_, value)| value.items());
        let inherited = sections.flat_map(|section| section.entries().unwrap_or_default());
        entries.extend(inherited.filter(|(key, _)| names.insert(name(key))).cloned());
    }
    entries
}
