//! A rule's text as tokens with their positions.

use std::ops::Range;

use winnow::ascii::{digit0, digit1};
use winnow::combinator::{alt, opt, preceded, repeat};
use winnow::error::EmptyError;
use winnow::token::{any, one_of, take_while};
use winnow::{LocatingSlice, Parser};

use super::program::Compare;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Word,
    Number,
    Compare(Compare),
    And,
    Or,
    Not,
    Open,
    Close,
    /// Anything else. The parser says what it wanted in its place.
    Stray,
    End,
}

#[derive(Clone, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// In bytes.
    pub span: Range<usize>,
}

type Input<'a> = LocatingSlice<&'a str>;

/// The tokens of `text`, the last of which is [`Kind::End`].
pub fn tokens(text: &str) -> Vec<Token<'_>> {
    let token =
        kind.with_taken().with_span().map(|((kind, text), span)| Token { kind, text, span });
    let spaced = preceded(take_while(0.., char::is_whitespace), token);
    let mut tokens: Vec<_> =
        repeat(0.., spaced).parse_next(&mut Input::new(text)).unwrap_or_default();
    let end = text.trim_end().len();
    tokens.push(Token { kind: Kind::End, text: "", span: end..end });
    tokens
}

fn kind(input: &mut Input<'_>) -> Result<Kind, EmptyError> {
    let digits = alt(((digit1, opt(('.', digit0))).void(), ('.', digit1).void()));
    let number = (opt(one_of(['-', '+', '\u{2212}'])), digits);
    let in_word = |c: char| c.is_alphanumeric() || "-_/".contains(c);
    let word = (one_of(|c: char| c.is_alphabetic() || c == '_'), take_while(0.., in_word));
    let stray_operator = alt(("!=", "==", "=<", "=>", "<>"));
    alt((
        number.value(Kind::Number),
        word.value(Kind::Word),
        stray_operator.value(Kind::Stray),
        alt(Compare::SIGNS.map(|(sign, compare)| sign.value(Kind::Compare(compare)))),
        "&&".value(Kind::And),
        "||".value(Kind::Or),
        any.map(|c| match c {
            '!' => Kind::Not,
            '(' => Kind::Open,
            ')' => Kind::Close,
            _ => Kind::Stray,
        }),
    ))
    .parse_next(input)
}
