//! Typed reading of a [`Tree`], where each failure names its file, line and field.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::error::{quote, suggest};
use super::tree::{Kind, Tree};
use super::{Error, limits};

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    tree: &'a Tree,
    index: u32,
}

/// A mapping's keys, each with its own position and its value.
pub(super) struct Mapping<'a> {
    at: Field<'a>,
    entries: BTreeMap<&'a str, (Field<'a>, Field<'a>)>,
}

impl<'a> Field<'a> {
    /// The documents of a file, except the empty ones.
    pub(crate) fn documents(tree: &'a Tree) -> impl Iterator<Item = Self> {
        tree.documents().map(move |index| Self { tree, index }).filter(|root| !root.is_null())
    }

    pub(crate) fn error(self, message: impl Display) -> Error {
        self.tree.error(self.index, message)
    }

    pub(crate) fn is_null(self) -> bool {
        matches!(self.tree.kind(self.index), Kind::Null)
    }

    fn children(self) -> impl Iterator<Item = Self> + Clone {
        self.tree.children(self.index).map(move |index| Self { index, ..self })
    }

    fn expected(self, wanted: &str) -> Error {
        let found = match self.tree.kind(self.index) {
            Kind::List { .. } => "a list".to_owned(),
            Kind::Map { .. } => "a mapping".to_owned(),
            _ => self.tree.text(self.index).map_or("nothing".to_owned(), quote),
        };
        self.error(format!("expected {wanted}, found {found}"))
    }

    /// A scalar, without the blanks around it.
    pub(crate) fn text(self) -> Result<&'a str, Error> {
        let text = self.tree.text(self.index).ok_or_else(|| self.expected("a single value"))?;
        if text.len() > limits::VALUE_BYTES {
            return Err(self.error(format!("longer than {} bytes", limits::VALUE_BYTES)));
        }
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(
                self.error(format!("{} is not Unicode; save the file as UTF-8", quote(text)))
            );
        }
        // These come with text pasted from a page or a chat, and would make a selector silently
        // match nothing.
        if text.trim().starts_with(['“', '”', '„', '‘', '’']) {
            return Err(self.error(format!("{} has typographic quotes; use \" or '", quote(text))));
        }
        if text.contains(['\u{200b}', '\u{2060}', '\u{feff}', '\u{ad}']) {
            return Err(self.error(format!("{} has an invisible character", quote(text))));
        }
        Ok(text.trim())
    }

    /// Reads a scalar with `parse`. Its error message follows the quoted value.
    pub(crate) fn parse<T>(self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Error> {
        let text = self.text()?;
        parse(text).map_err(|reason| self.error(format!("{} {reason}", quote(text))))
    }

    pub(crate) fn items(self, limit: usize) -> Result<impl Iterator<Item = Self> + Clone, Error> {
        if !matches!(self.tree.kind(self.index), Kind::List { .. }) {
            return Err(self.expected("a list, such as [a, b]"));
        }
        match self.children().nth(limit) {
            Some(_) => Err(self.error(format!("more than {limit} items"))),
            None => Ok(self.children()),
        }
    }

    /// A list of scalars, with no spare capacity: rules are kept for as long as the agent runs.
    pub(crate) fn list<T>(
        self,
        limit: usize,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, Error> {
        let items = self.items(limit)?;
        let mut list = Vec::with_capacity(items.clone().count());
        for item in items {
            list.push(item.parse(&parse)?);
        }
        Ok(list)
    }

    /// A mapping with any keys. YAML's merge key, `<<`, is applied.
    pub(crate) fn mapping(self) -> Result<Mapping<'a>, Error> {
        let mut mapping = Mapping { at: self, entries: BTreeMap::new() };
        mapping.merge_from(self)?;
        Ok(mapping)
    }

    /// The value under a path of keys, if there is one.
    pub(crate) fn descend(self, path: &[&str]) -> Option<Self> {
        path.iter().try_fold(self, |field, key| field.mapping().ok()?.get(key))
    }

    /// Reads a mapping, and refuses any key that is not `known`.
    pub(crate) fn object(self, known: &[&str]) -> Result<Mapping<'a>, Error> {
        self.mapping()?.only(known)
    }
}

impl<'a> Mapping<'a> {
    /// Adds the keys that are not there yet. The tree's depth limit bounds the recursion.
    fn merge_from(&mut self, from: Field<'a>) -> Result<(), Error> {
        if !matches!(from.tree.kind(from.index), Kind::Map { .. }) {
            return Err(from.expected("a mapping of keys to values"));
        }
        let mut merged = None;
        let mut children = from.children();
        while let (Some(key), Some(value)) = (children.next(), children.next()) {
            match from.tree.text(key.index).unwrap_or_default() {
                "<<" => merged = Some(value),
                name => drop(self.entries.entry(name).or_insert((key, value))),
            }
        }
        let Some(merged) = merged else { return Ok(()) };
        match merged.tree.kind(merged.index) {
            Kind::List { .. } => merged.children().try_for_each(|each| self.merge_from(each)),
            _ => self.merge_from(merged),
        }
    }

    pub(crate) fn only(self, known: &[&str]) -> Result<Self, Error> {
        let unknown = self.entries.iter().filter(|(name, _)| !known.contains(name));
        match unknown.min_by_key(|(_, (key, _))| key.index) {
            Some((name, (key, _))) => {
                Err(key.error(format!("unknown field {}; {}", quote(name), suggest(name, known))))
            }
            None => Ok(self),
        }
    }

    /// Each key with its value.
    pub(crate) fn entries(&self) -> impl ExactSizeIterator<Item = (Field<'a>, Field<'a>)> {
        self.entries.values().copied()
    }

    /// The value of a key that is present, even if it is null.
    pub(crate) fn written(&self, key: &str) -> Option<Field<'a>> {
        self.entries.get(key).map(|(_, value)| *value)
    }

    /// The value of a key, unless it is absent or null.
    pub(crate) fn get(&self, key: &str) -> Option<Field<'a>> {
        self.written(key).filter(|value| !value.is_null())
    }

    pub(crate) fn require(&self, key: &str) -> Result<Field<'a>, Error> {
        self.get(key).ok_or_else(|| match self.written(key) {
            Some(value) => value.error("needs a value"),
            None => self.at.error(format!("missing field {key:?}")),
        })
    }

    /// Reads an optional scalar. A key with a null value is an error, and does not select the
    /// default.
    pub(crate) fn parse<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.written(key).map(|value| value.parse(parse)).transpose()
    }

    /// Reads a list that narrows a match, so that leaving it out matches anything. An empty list is
    /// refused, since a template renders one when its author meant to match nothing.
    pub(crate) fn narrowing<T>(
        &self,
        key: &str,
        limit: usize,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, Error> {
        let Some(value) = self.written(key) else { return Ok(Vec::new()) };
        let list = if value.is_null() { Vec::new() } else { value.list(limit, parse)? };
        if list.is_empty() {
            return Err(
                value.error("is empty; list at least one item, or remove the key to match any")
            );
        }
        Ok(list)
    }
}
