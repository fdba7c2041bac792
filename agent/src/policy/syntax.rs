//! Builds a [`Tree`] from YAML or JSON.

use std::cell::Cell;
use std::collections::HashMap;
use std::{fmt, io};

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::Error;
use super::tree::Tree;

/// The YAML scanner queues every token of a `[...]` or `{...}` that might turn out to be a key,
/// at about 100 bytes each, before the tree's limits see any. This bounds that queue.
const LOOK_AHEAD: usize = 100_000;

pub(super) fn read(file: &str, text: &str) -> Result<Tree, Error> {
    if !text.trim_start().starts_with('{') {
        return yaml(file, text);
    }
    // JSON has a reader of its own because all of it would land in that queue, and because its
    // surrogate escapes are not YAML. What is not JSON may still be YAML's flow style.
    json(file, text).or_else(|error| match error {
        Json::Refused(error) => Err(error),
        Json::Malformed(error) if file.ends_with(".json") => yaml(file, text).or(Err(error)),
        Json::Malformed(_) => yaml(file, text),
    })
}

fn yaml(file: &str, text: &str) -> Result<Tree, Error> {
    let queued = Cell::new(0);
    let input = counting_tokens(text, &queued);
    let mut tree = Tree::new(file);
    let (mut anchors, mut open) = (HashMap::new(), Vec::new());
    let mut last_line = 1;
    for event in Parser::new_from_iter(input) {
        if queued.replace(0) > LOOK_AHEAD {
            let advice = "write it in block style, or make the whole file JSON";
            let message =
                format!("over {LOOK_AHEAD} lines and punctuation marks in one value; {advice}");
            return Err(Error::at_line(file, last_line, message));
        }
        let (event, span) = event.map_err(|error| malformed(file, text, &error))?;
        let line = span.start.line();
        let finished = match event {
            Event::Scalar(_, _, _, Some(tag))
            | Event::SequenceStart(_, Some(tag))
            | Event::MappingStart(_, Some(tag))
                if !tag.is_yaml_core_schema() || tag.suffix == "binary" =>
            {
                let message = "YAML tags are not supported, and `!` does not negate a value";
                return Err(Error::at_line(file, line, message));
            }
            Event::Scalar(value, style, id, _) => {
                let plain = style == ScalarStyle::Plain;
                let null = plain && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                // A value that is left out has the position of whatever follows it.
                let line = if null && value.is_empty() { last_line } else { line };
                Some((id, tree.scalar(line, (!null).then_some(&value))?))
            }
            Event::SequenceStart(id, _) => {
                open.push(id);
                tree.open_list(line).map(|()| None)?
            }
            Event::MappingStart(id, _) => {
                open.push(id);
                tree.open_map(line).map(|()| None)?
            }
            Event::SequenceEnd | Event::MappingEnd => {
                Some((open.pop().unwrap_or(0), tree.close()?))
            }
            Event::Alias(id) => {
                let cycle = || Error::at_line(file, line, "an alias refers to its own container");
                tree.alias(line, *anchors.get(&id).ok_or_else(cycle)?).map(|()| None)?
            }
            _ => None,
        };
        anchors.extend(finished.filter(|(id, _)| *id != 0));
        last_line = line;
    }
    Ok(tree)
}

/// Yields the characters of `text`, and ends early if `queued` passes [`LOOK_AHEAD`]. Every token
/// needs a punctuation mark or a line of its own, so those are counted.
fn counting_tokens(text: &str, queued: &Cell<usize>) -> impl Iterator<Item = char> {
    let (mut previous, mut comment) = ('\n', false);
    text.chars().take_while(move |&c| {
        let new_line = matches!(previous, '\n' | '\r') && !matches!(c, '\n' | '\r');
        // Punctuation in a comment is not counted. A quote ends the comment, since the `#` may have
        // been inside a string.
        comment |= c == '#' && matches!(previous, ' ' | '\t' | '\n' | '\r');
        comment &= !matches!(c, '\n' | '\r' | '"' | '\'');
        previous = c;
        let mark = !comment && ",:[]{}?&*!\"'".contains(c);
        queued.set(queued.get() + usize::from(mark || new_line));
        queued.get() <= LOOK_AHEAD
    })
}

fn malformed(file: &str, text: &str, error: &ScanError) -> Error {
    let line = error.marker().line();
    let written = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let hint = if error.info().contains("anchor") && written.contains('*') {
        "; a pattern that starts with * needs quotes"
    } else if written.trim_start_matches(' ').starts_with('\t') {
        "; indent with plain spaces"
    } else if written.starts_with("```") {
        "; remove the Markdown fence"
    } else if let Some(at) = text.lines().take(line).position(has_no_break_space) {
        &format!("; line {} has a no-break space, where YAML needs a plain one", at + 1)
    } else if text.lines().take(line).any(|line| line.trim_start().starts_with("//")) {
        "; // does not start a comment"
    } else {
        ""
    };
    Error::at_line(file, line, format!("invalid YAML: {}{hint}", error.info()))
}

fn has_no_break_space(line: &str) -> bool {
    line.split('#').next().is_some_and(|code| code.contains('\u{a0}'))
}

enum Json {
    Malformed(Error),
    /// Valid so far, but past a limit or with a duplicate key.
    Refused(Error),
}

fn json(file: &str, text: &str) -> Result<Tree, Json> {
    let line = Cell::new(1);
    let mut builder = Builder { tree: Tree::new(file), line: &line, refused: None };
    let input = Lines { rest: text.as_bytes(), next: 1, line: &line };
    let mut reader = serde_json::Deserializer::from_reader(input);
    match (&mut builder).deserialize(&mut reader).and_then(|()| reader.end()) {
        Ok(()) => Ok(builder.tree),
        Err(error) => Err(builder.refused.map(Json::Refused).unwrap_or_else(|| {
            Json::Malformed(Error::at_line(file, error.line(), format!("invalid JSON: {error}")))
        })),
    }
}

pub(super) fn from_value(value: &serde_json::Value) -> Result<Tree, Error> {
    let mut builder = Builder { tree: Tree::new(""), line: &Cell::new(0), refused: None };
    match (&mut builder).deserialize(value) {
        Ok(()) => Ok(builder.tree),
        Err(error) => Err(builder.refused.unwrap_or_else(|| Error::in_file("", error))),
    }
}

/// A reader that yields one byte at a time, and stores that byte's line number in `line`.
struct Lines<'a> {
    rest: &'a [u8],
    next: usize,
    line: &'a Cell<usize>,
}

impl io::Read for Lines<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(slot), [byte, rest @ ..]) = (buffer.first_mut(), self.rest) else { return Ok(0) };
        (*slot, self.rest) = (*byte, rest);
        self.line.set(self.next);
        self.next += usize::from(*byte == b'\n');
        Ok(1)
    }
}

struct Builder<'a> {
    tree: Tree,
    line: &'a Cell<usize>,
    refused: Option<Error>,
}

impl Builder<'_> {
    fn add<T, E: de::Error>(
        &mut self,
        step: impl FnOnce(&mut Tree, usize) -> Result<T, Error>,
    ) -> Result<(), E> {
        step(&mut self.tree, self.line.get()).map(drop).map_err(|error| {
            self.refused = Some(error);
            E::custom("refused")
        })
    }
}

impl<'de> DeserializeSeed<'de> for &mut Builder<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Builder<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.add(|tree, line| tree.scalar(line, None))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<(), E> {
        self.add(|tree, line| tree.scalar(line, Some(value)))
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.add(Tree::open_list)?;
        while items.next_element_seed(&mut *self)?.is_some() {}
        self.add(|tree, _| tree.close())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        self.add(Tree::open_map)?;
        while entries.next_key_seed(&mut *self)?.is_some() {
            entries.next_value_seed(&mut *self)?;
        }
        self.add(|tree, _| tree.close())
    }
}
