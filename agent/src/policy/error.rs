//! What is wrong with a policy, and where.

use std::fmt::{self, Write};

/// A mistake in a policy, or a warning about one. It displays as `file:line: field: message`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// Empty for a resource from the API server.
    pub file: String,
    pub line: Option<u32>,
    /// A path such as `spec.allow[2].ports[0]`. Empty when the whole file is at fault.
    pub field: String,
    pub message: String,
}

impl Error {
    /// An error about a whole file.
    pub(crate) fn in_file(file: impl fmt::Display, message: impl fmt::Display) -> Self {
        let (file, message) = (file.to_string(), message.to_string());
        Self { file, line: None, field: String::new(), message }
    }

    pub(super) fn at_line(file: &str, line: usize, message: impl fmt::Display) -> Self {
        Self { line: u32::try_from(line).ok().filter(|n| *n > 0), ..Self::in_file(file, message) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = match self.line {
            Some(line) => format!("{}:{line}", self.file),
            None => self.file.clone(),
        };
        let parts = [&place, &self.field, &self.message].map(String::as_str);
        let text = parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": ");
        // Keys and file names come from outside, and this text goes to terminals.
        text.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => f.write_char(c),
        })
    }
}

impl std::error::Error for Error {}

/// Text from a policy, cut to a length that suits a message.
pub(super) fn shorten(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// As [`shorten`], in quotes, with invisible characters escaped.
pub(super) fn quote(text: &str) -> String {
    format!("{:?}", shorten(text))
}

/// Suggests the known word that `written` most likely means, or else lists them all.
pub(super) fn suggest(written: &str, known: &[&str]) -> String {
    let written = shorten(written).to_lowercase();
    let scored = known.iter().map(|word| {
        let lower = word.to_lowercase();
        let related = written.len() > 2 && (lower.contains(&written) || written.contains(&lower));
        let distance = strsim::osa_distance(&written, &lower);
        (!related && distance > (word.len() / 3).max(1), distance, word)
    });
    match scored.min() {
        Some((false, _, word)) => format!("did you mean {word:?}?"),
        _ => format!("expected one of {}", known.join(", ")),
    }
}
