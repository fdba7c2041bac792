//! A file's documents as one flat array of nodes, each of which knows its line.
//!
//! Nodes lie in the order written, so a collection is a range of the array. An alias is a
//! reference and never a copy. Scalars are all text: the field that reads one gives it a type.

use std::fmt::Write;

use super::error::shorten;
use super::{Error, limits};

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Null,
    Text {
        start: u32,
        end: u32,
    },
    /// `end` is the index after the last descendant.
    List {
        end: u32,
    },
    /// The children are a key and a value in turn.
    Map {
        end: u32,
    },
    Alias {
        target: u32,
    },
}

/// A collection that is still being built has no end yet.
const OPEN: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Node {
    kind: Kind,
    /// Zero where the source has no lines.
    line: u32,
}

/// The size that the tree would have with every alias expanded.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
}

/// A finished node, and what an alias to it costs.
#[derive(Clone, Copy)]
pub(super) struct Anchor {
    index: u32,
    size: Size,
    height: usize,
}

struct Frame {
    index: u32,
    before: Size,
    height: usize,
}

#[derive(Default)]
pub(super) struct Tree {
    file: String,
    nodes: Vec<Node>,
    text: String,
    open: Vec<Frame>,
    size: Size,
}

impl Tree {
    pub(crate) fn new(file: &str) -> Self {
        Self { file: file.to_owned(), ..Self::default() }
    }

    /// Adds a scalar. `None` is null.
    pub(crate) fn scalar(&mut self, line: usize, text: Option<&str>) -> Result<Anchor, Error> {
        let size = Size { values: 1, bytes: text.map_or(0, str::len) };
        let (start, end) = (self.text.len() as u32, (self.text.len() + size.bytes) as u32);
        let kind = text.map_or(Kind::Null, |_| Kind::Text { start, end });
        let index = self.push(line, kind, size, 0)?;
        self.text.push_str(text.unwrap_or_default());
        Ok(Anchor { index, size, height: 0 })
    }

    pub(crate) fn alias(&mut self, line: usize, anchor: Anchor) -> Result<(), Error> {
        self.push(line, Kind::Alias { target: anchor.index }, anchor.size, anchor.height).map(drop)
    }

    pub(crate) fn open_list(&mut self, line: usize) -> Result<(), Error> {
        self.open(line, Kind::List { end: OPEN })
    }

    pub(crate) fn open_map(&mut self, line: usize) -> Result<(), Error> {
        self.open(line, Kind::Map { end: OPEN })
    }

    fn open(&mut self, line: usize, kind: Kind) -> Result<(), Error> {
        let before = self.size;
        let index = self.push(line, kind, Size { values: 1, bytes: 0 }, 1)?;
        self.open.push(Frame { index, before, height: 1 });
        Ok(())
    }

    /// Ends the innermost collection.
    pub(crate) fn close(&mut self) -> Result<Anchor, Error> {
        let Some(Frame { index, before, height }) = self.open.pop() else {
            return Err(Error::in_file(&self.file, "a list or mapping ends that never began"));
        };
        let after = self.nodes.len() as u32;
        if let Kind::List { end } | Kind::Map { end } = &mut self.nodes[index as usize].kind {
            *end = after;
        }
        self.raise_parent(height);
        if let Kind::Map { .. } = self.kind(index) {
            self.check_keys(index)?;
        }
        let (values, bytes) = (self.size.values - before.values, self.size.bytes - before.bytes);
        Ok(Anchor { index, size: Size { values, bytes }, height })
    }

    fn push(&mut self, line: usize, kind: Kind, size: Size, height: usize) -> Result<u32, Error> {
        self.size.values += size.values;
        self.size.bytes += size.bytes;
        let excess = if self.open.len() + height > limits::DEPTH {
            format!("nested more than {} levels deep", limits::DEPTH)
        } else if self.size.values > limits::VALUES {
            format!("more than {} values, counting what aliases expand to", limits::VALUES)
        } else if self.size.bytes > limits::FILE_BYTES {
            format!("more than {} MiB, counting what aliases expand to", limits::FILE_BYTES >> 20)
        } else {
            self.raise_parent(height);
            self.nodes.push(Node { kind, line: line as u32 });
            return Ok(self.nodes.len() as u32 - 1);
        };
        Err(Error::at_line(&self.file, line, excess))
    }

    fn raise_parent(&mut self, height: usize) {
        if let Some(parent) = self.open.last_mut() {
            parent.height = parent.height.max(height + 1);
        }
    }

    fn check_keys(&self, map: u32) -> Result<(), Error> {
        let mut keys = Vec::new();
        for key in self.children(map).step_by(2) {
            let hint = "a key must be text; is this a template that was not rendered?";
            keys.push((self.text(key).ok_or_else(|| self.error(key, hint))?, key));
        }
        keys.sort_unstable();
        let Some(pair) = keys.windows(2).find(|pair| pair[0].0 == pair[1].0) else { return Ok(()) };
        let first = self.nodes[pair[0].1 as usize].line;
        let hint = if self.open.is_empty() { "; is a `---` missing between policies?" } else { "" };
        Err(self.error(pair[1].1, format!("duplicate key, first given on line {first}{hint}")))
    }

    fn resolve(&self, index: u32) -> u32 {
        match self.nodes[index as usize].kind {
            Kind::Alias { target } => target,
            _ => index,
        }
    }

    /// What the node is, seen through an alias.
    pub(crate) fn kind(&self, index: u32) -> Kind {
        self.nodes[self.resolve(index) as usize].kind
    }

    pub(crate) fn text(&self, index: u32) -> Option<&str> {
        let Kind::Text { start, end } = self.kind(index) else { return None };
        Some(&self.text[start as usize..end as usize])
    }

    fn after(&self, index: u32) -> u32 {
        match self.nodes[index as usize].kind {
            Kind::List { end } | Kind::Map { end } => end.min(self.nodes.len() as u32),
            _ => index + 1,
        }
    }

    fn siblings(&self, first: u32, end: u32) -> impl Iterator<Item = u32> + Clone {
        let inside = move |index: u32| (index < end).then_some(index);
        std::iter::successors(inside(first), move |index| inside(self.after(*index)))
    }

    pub(crate) fn documents(&self) -> impl Iterator<Item = u32> {
        self.siblings(0, self.nodes.len() as u32)
    }

    pub(crate) fn children(&self, index: u32) -> impl Iterator<Item = u32> + Clone {
        let index = self.resolve(index);
        self.siblings(index + 1, self.after(index))
    }

    /// An error at a node. The field's path is computed only here, so a valid file costs no paths.
    pub(crate) fn error(&self, index: u32, message: impl std::fmt::Display) -> Error {
        let mut field = String::new();
        let mut at = self.documents().take_while(|root| *root <= index).last().unwrap_or(index);
        while at != index {
            let before = self.children(at).take_while(|child| *child <= index);
            let Some((position, child)) = before.enumerate().last() else { break };
            if let Kind::Map { .. } = self.kind(at) {
                let key = self.children(at).nth(position & !1).and_then(|key| self.text(key));
                let dot = if field.is_empty() { "" } else { "." };
                let _ = write!(field, "{dot}{}", shorten(key.unwrap_or("?")));
            } else {
                let _ = write!(field, "[{position}]");
            }
            at = child;
        }
        let line = self.nodes[index as usize].line as usize;
        Error { field, ..Error::at_line(&self.file, line, message) }
    }
}
