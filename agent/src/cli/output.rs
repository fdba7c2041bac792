//! Writing for a terminal or a pipe.
//!
//! All text passes through [`Cell`] or [`json`], which escape control characters. A closed pipe is
//! not an error.

use std::fmt::{self, Display};
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};

use crate::model::text;

pub(crate) const PLAIN: Style = Style::new();
pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GREEN: Style = AnsiColor::Green.on_default();
pub(crate) const CYAN: Style = AnsiColor::Cyan.on_default();
pub(crate) const YELLOW: Style = AnsiColor::Yellow.on_default();
pub(crate) const RED: Style = AnsiColor::Red.on_default();

/// Printable text on one line, in one style.
#[derive(Clone, Debug)]
pub(crate) struct Cell(String, Style);

pub(crate) fn styled(style: Style, text: impl Display) -> Cell {
    Cell(text::visible(&text.to_string()), style)
}

pub(crate) fn plain(text: impl Display) -> Cell {
    styled(PLAIN, text)
}

impl Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(text, style) = self;
        let gap = f.width().unwrap_or(0).saturating_sub(text.chars().count());
        write!(f, "{style}{text}{style:#}{:gap$}", "")
    }
}

/// Aligns rows in columns. A row's last cell does not count towards any width.
pub(crate) fn table(rows: &[Vec<Cell>]) -> String {
    let mut widths = Vec::new();
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate().rev().skip(1)) {
        widths.resize(widths.len().max(column + 1), 0);
        widths[column] = widths[column].max(cell.0.chars().count());
    }
    let line = |row: &Vec<Cell>| {
        let Some((last, rest)) = row.split_last() else { return "\n".to_owned() };
        let padded = rest.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        (padded.collect::<String>() + &last.to_string()).trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Makes a row for each value, with the label on the first row only.
pub(crate) fn field(label: &str, values: impl IntoIterator<Item = Cell>) -> Vec<Vec<Cell>> {
    let labels = std::iter::once(label).chain(std::iter::repeat(""));
    labels.zip(values).map(|(label, value)| vec![styled(BOLD, label), value]).collect()
}

/// Writes to standard output, with colour only on a terminal and without `NO_COLOR`. Returns false
/// if the reader has closed the pipe.
pub(crate) fn print(text: &str) -> Result<bool> {
    let mut output = anstream::stdout().lock();
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<bool> {
    print(&(text::ascii_json(serde_json::to_string_pretty(value)?) + "\n"))
}

/// Writes to standard error. A failure is ignored, since there is nowhere to report it.
pub(crate) fn eprint(text: &str) {
    let _ = anstream::stderr().write_all(text.as_bytes());
}

/// One message on standard error, such as `error: ...`.
pub(crate) fn say(label: &str, message: impl Display) {
    let style = match label {
        "error" => RED,
        "warning" => YELLOW,
        _ => BOLD,
    };
    eprint(&format!("{} {}\n", styled(style, format!("{label}:")), plain(message)));
}
