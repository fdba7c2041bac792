//! The tables of differences in `docs/compatibility.md`, and the check that each is complete.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

const PAGE: &str = include_str!("../../../docs/compatibility.md");

/// One call whose result differs.
#[derive(Debug)]
pub struct Difference {
    /// What is true of the case, in the terms of the table's first column.
    pub facts: Vec<&'static str>,
    pub call: &'static str,
    pub without: String,
    pub with: String,
    /// The calls that led to it.
    pub history: String,
}

/// The terms in backticks in the first four columns of a row.
struct Row([Vec<&'static str>; 4]);

impl Row {
    fn all(heading: &str) -> impl Iterator<Item = Self> {
        let section = PAGE.split("\n## ").filter(move |one| one.lines().next() == Some(heading));
        section.flat_map(str::lines).filter(|line| line.starts_with("| `")).map(|line| {
            let mut cells = line.split('|').skip(1);
            Self(
                [(); 4].map(|()| {
                    cells.next().unwrap_or_default().split('`').skip(1).step_by(2).collect()
                }),
            )
        })
    }

    fn covers(&self, difference: &Difference) -> bool {
        let [facts, calls, without, with] = &self.0;
        facts.iter().all(|fact| difference.facts.contains(fact))
            && calls.contains(&difference.call)
            && without.contains(&difference.without.as_str())
            && with.contains(&difference.with.as_str())
    }
}

/// The rows that one test answers for. Each row belongs to exactly one part.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Sockets,
    Resolvers,
}

/// Fails if a difference has no row, or if a row of this part describes none of them. A row does
/// not apply if it has the fact `absent`, which is not true of this kernel.
pub fn check(
    heading: &str,
    part: Part,
    absent: Option<&str>,
    differences: &[Difference],
) -> Result<()> {
    let is_for_resolvers = |row: &Row| row.0[1].contains(&"getaddrinfo");
    let rows = Row::all(heading).filter(|row| is_for_resolvers(row) == (part == Part::Resolvers));
    let rows: Vec<_> =
        rows.filter(|row| absent.is_none_or(|fact| !row.0[0].contains(&fact))).collect();
    let mut faults = BTreeSet::new();
    for one in differences.iter().filter(|one| !rows.iter().any(|row| row.covers(one))) {
        let Difference { facts, call, without, with, history } = one;
        faults
            .insert(format!("not listed: {call} gives {with}, not {without}: {facts:?} {history}"));
    }
    for row in rows.iter().filter(|row| !differences.iter().any(|one| row.covers(one))) {
        faults.insert(format!("no longer occurs: {:?}", row.0));
    }
    let faults = Vec::from_iter(faults);
    ensure!(faults.is_empty(), "docs/compatibility.md is wrong:\n{}", faults.join("\n"));
    Ok(())
}
