//! Values as people type them. Each error names the cause and a form that would work.

use std::time::Duration;

use crate::Bitrate;

/// The most characters of a refused value that an error repeats.
const QUOTED_CHARS: usize = 60;

/// `text` in backquotes, cut short, and safe to print on a terminal.
pub fn quoted(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars().take(QUOTED_CHARS) {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    let cut = if text.chars().nth(QUOTED_CHARS).is_some() { "..." } else { "" };
    format!("`{shown}{cut}`")
}

/// Whether two words differ only in letter case, or in `-` for `_`.
pub fn same_word(a: &str, b: &str) -> bool {
    let fold = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.bytes().map(fold).eq(b.bytes().map(fold))
}

/// The name that `word` most resembles. A dotted name is also compared by its last part, which
/// finds a key that was written in the wrong section.
pub fn nearest<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(QUOTED_CHARS).collect::<String>().to_lowercase();
    let last = |name: &str| name.rsplit('.').next().unwrap_or_default().to_owned();
    let alike = |a: &str, b: &str| {
        (strsim::jaro_winkler(a, b) + strsim::normalized_damerau_levenshtein(a, b)) / 2.0
    };
    let score = |name: &str| {
        let name = name.to_lowercase();
        alike(&word, &name).max(0.9 * alike(&last(&word), &last(&name)))
    };
    let scored = names.into_iter().map(|name| (score(name), name));
    scored.reduce(|best, next| if next.0 > best.0 { next } else { best }).map(|(_, name)| name)
}

/// The error for a key that is none of `known`.
pub fn unknown_key<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(key, known) {
        Some(name) => format!("unknown key {}; the nearest valid key is `{name}`", quoted(key)),
        None => format!("unknown key {}", quoted(key)),
    }
}

/// The position of `text` among `words`, in any letter case.
pub fn choice(text: &str, words: &[&str]) -> Result<usize, String> {
    words.iter().position(|word| same_word(word, text.trim())).ok_or_else(|| {
        let hint = nearest(text, words.iter().copied()).unwrap_or_default();
        format!("{} is not one of {}; did you mean `{hint}`?", quoted(text), words.join(", "))
    })
}

/// `true` or `false`, by any of their usual names.
pub fn flag(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "enabled" | "1" => Ok(true),
        "false" | "no" | "n" | "off" | "disabled" | "0" => Ok(false),
        _ => Err(format!("{} is neither true nor false", quoted(text))),
    }
}

/// A finite number. A typeset minus sign counts as `-`.
pub fn number(text: &str) -> Result<f64, String> {
    match text.trim().replace(['\u{2212}', '\u{2013}'], "-").parse::<f64>() {
        Ok(value) if value.is_finite() => Ok(value),
        _ if text.contains(',') => Err(comma(text)),
        _ => Err(format!("{} is not a number", quoted(text))),
    }
}

/// A whole number, in decimal or as `0x…`.
pub fn whole(text: &str) -> Result<i128, String> {
    let digits = text.trim().to_ascii_lowercase();
    let exact = match digits.strip_prefix("0x") {
        Some(hex) => i128::from_str_radix(hex, 16),
        None => digits.parse(),
    };
    exact.or_else(|_| match number(text)? {
        value if value.fract() == 0.0 => Ok(value as i128),
        _ => Err(format!("{} is not a whole number", quoted(text))),
    })
}

fn comma(text: &str) -> String {
    format!("the comma in {} is ambiguous; write 1500 or 1.5", quoted(text))
}

/// A number that is not negative, and the unit after it.
fn with_unit<'a>(text: &'a str, example: &str) -> Result<(f64, &'a str), String> {
    let text = text.trim();
    let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    match number(digits) {
        Ok(value) if value >= 0.0 => Ok((value, unit)),
        _ if digits.contains(',') => Err(comma(text)),
        _ => Err(format!("{} is not an amount like {example}", quoted(text))),
    }
}

/// A time with its unit, such as `50ms` or `1.5 s`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let (value, unit) = with_unit(text, "50ms or 2s")?;
    let micros = match unit.to_lowercase().as_str() {
        "us" | "µs" | "μs" => 1.0,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1e3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1e6,
        "m" | "min" | "mins" | "minute" | "minutes" => 60e6,
        "h" | "hour" | "hours" => 3600e6,
        "" if value == 0.0 => 0.0,
        "" => return Err(format!("{} has no unit; write {value}s or {value}ms", quoted(text))),
        _ => return Err(format!("{} is not a unit of time; use ms, s, min or h", quoted(unit))),
    };
    // A year, which keeps sums of times far from overflow.
    match value * micros {
        total if total <= 365.0 * 86_400e6 => Ok(Duration::from_micros(total.round() as u64)),
        _ => Err(format!("{} is longer than a year", quoted(text))),
    }
}

/// A rate with its unit, such as `100Mbit`, `100 Mbit/s` or `1.5gbps`.
pub fn bitrate(text: &str) -> Result<Bitrate, String> {
    let (value, unit) = with_unit(text, "100Mbit")?;
    if unit.is_empty() {
        return Err(format!("{} has no unit; write {value}Mbit or {value}kbit", quoted(text)));
    }
    let lower = unit.to_lowercase();
    let (scale, rest) = [("k", 1e3), ("m", 1e6), ("g", 1e9)]
        .into_iter()
        .find_map(|(prefix, scale)| Some((scale, lower.strip_prefix(prefix)?)))
        .unwrap_or((1.0, &lower));
    if ["B", "B/s", "B/S", "Bps"].iter().any(|bytes| unit.ends_with(bytes)) {
        return Err(format!("{} may mean bytes or bits; write it in Mbit", quoted(text)));
    }
    if !["", "b", "bit", "bits", "bps"].contains(&rest.trim_end_matches("/s")) {
        return Err(format!("{} is not a unit of rate; use kbit, Mbit or Gbit", quoted(unit)));
    }
    match value * scale {
        rate if (1e3..=1e12).contains(&rate) => Ok(Bitrate::from_bits_per_second(rate)),
        _ => Err(format!("{} is outside 1kbit to 1000Gbit", quoted(text))),
    }
}

/// A time in the form that [`duration`] reads.
pub fn show_duration(span: Duration) -> String {
    match span.as_micros() {
        micros if micros % 1_000_000 == 0 => format!("{}s", micros / 1_000_000),
        micros => format!("{}ms", micros as f64 / 1e3),
    }
}

/// A rate in the form that [`bitrate`] reads.
pub fn show_bitrate(rate: Bitrate) -> String {
    match rate.0 {
        kbit if kbit % 1_000_000 == 0 => format!("{}Gbit", kbit / 1_000_000),
        kbit if kbit >= 1000 => format!("{}Mbit", f64::from(kbit) / 1e3),
        kbit => format!("{kbit}kbit"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_however_it_is_spelled() {
        for text in ["100Mbit", "100 Mbit/s", "100mbit", "100MBIT", "100Mbps", "0.1 Gb/s", "100M"] {
            assert_eq!(bitrate(text), Ok(Bitrate::mbit(100)), "{text}");
        }
    }

    #[test]
    fn ambiguous_amounts_are_refused_with_their_cause() {
        assert!(bitrate("100").unwrap_err().contains("no unit"));
        assert!(bitrate("100 MB/s").unwrap_err().contains("bytes or bits"));
        assert!(bitrate("1,500Mbit").unwrap_err().contains("comma"));
        assert!(duration("5").unwrap_err().contains("5s or 5ms"));
        assert!(duration("-5s").is_err() && number("nan").is_err() && whole("1.5").is_err());
    }

    #[test]
    fn shown_amounts_read_back_the_same() {
        for kbit in [1, 999, 1500, 54_000, 2_000_000] {
            assert_eq!(bitrate(&show_bitrate(Bitrate(kbit))), Ok(Bitrate(kbit)));
        }
        for span in [0, 1, 1500, 50_000, 90_000_000].map(Duration::from_micros) {
            assert_eq!(duration(&show_duration(span)), Ok(span));
        }
    }

    #[test]
    fn quoted_text_cannot_drive_a_terminal() {
        assert_eq!(quoted("a\x1b[2J\n"), "`a\\u{1b}[2J\\n`");
    }
}
