//! What is wrong with an input, and where.

use std::fmt;

use mesh_proto::settings::text;

/// A refused input. It prints as `file:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub file: String,
    pub line: Option<usize>,
    pub cause: String,
}

impl Error {
    pub fn new(file: &str, line: Option<usize>, cause: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line, cause: cause.into() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        // Parsers repeat their input in their errors, and it must not drive the terminal.
        let message = format!("{}{line}: {}", self.file, self.cause);
        f.write_str(&message.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}"))
    }
}

impl std::error::Error for Error {}

/// A refused node, not yet tied to its file. `Document::explain` makes an [`Error`] of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub(crate) place: Option<usize>,
    /// The dotted path of the value.
    path: String,
    cause: String,
}

impl Fault {
    /// Names the key under which the fault lies. The innermost key is given first.
    pub fn under(mut self, key: &str) -> Self {
        self.path = if self.path.is_empty() { key.into() } else { format!("{key}.{}", self.path) };
        self
    }

    pub(crate) fn at(mut self, place: usize) -> Self {
        self.place.get_or_insert(place);
        self
    }
}

impl From<String> for Fault {
    fn from(cause: String) -> Self {
        Self { place: None, path: String::new(), cause }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path.is_empty() {
            true => f.write_str(&self.cause),
            false => write!(f, "{}: {}", self.path, self.cause),
        }
    }
}

impl std::error::Error for Fault {}

impl serde::de::Error for Fault {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        cause.to_string().into()
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Self {
        text::unknown_key(field, known.iter().copied()).into()
    }

    fn missing_field(field: &'static str) -> Self {
        format!("the key `{field}` is required").into()
    }

    fn duplicate_field(field: &'static str) -> Self {
        format!("the key `{field}` is given twice").into()
    }
}
