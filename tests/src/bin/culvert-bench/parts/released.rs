//! This agent beside the released one. Each has a lab of its own, and both labs take turns in every round.

use std::path::PathBuf;

use anyhow::Result;
use culvert_tests::network::OTHER;
use culvert_tests::{Agent, culvert_binary, released_binary};

use super::paths::{BULK, FIRST_BYTE, Measure, PATHS, ROUND_TRIP, ensure_paths_were_taken};
use crate::comparison::{Comparison, Rounds};
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Sandbox, Testbed, ensure_no_event_was_dropped, policy_for};

/// Which of [`PATHS`] the release has too, each with the place of its baseline in this list.
const SHARED: [(usize, usize); 6] = [(0, 0), (2, 0), (3, 0), (4, 0), (6, 4), (7, 4)];

/// How many pairs of labs a measure uses in turn. Two sandboxes that are set up alike can differ by 2% for
/// as long as they last, which more rounds would not average out.
const LABS: usize = 10;

/// How much worse than the release a path may be. The paths without Culvert show the noise of a run.
const TOLERANCE: f64 = 0.01;
const BULK_TOLERANCE: f64 = 0.05;

struct Node {
    agent: Agent,
    sandboxes: Vec<Sandbox>,
    _testbed: Testbed,
}

pub fn run(report: &mut Report) -> Result<()> {
    [FIRST_BYTE, ROUND_TRIP, BULK].iter().try_for_each(|measure| compare(measure, report))
}

fn compare(measure: &Measure, report: &mut Report) -> Result<()> {
    let comparison = Comparison { lasts: measure.comparison.lasts / 5, ..measure.comparison };
    let mut rounds: [Rounds; 2 * SHARED.len()] = Default::default();
    for _ in 0..LABS {
        let mut nodes = [Node::start(released_binary()?)?, Node::start(culvert_binary()?)?];
        let more: [Rounds; 2 * SHARED.len()] = comparison.run(|turn| {
            let (node, index) = (&mut nodes[turn / SHARED.len()], turn % SHARED.len());
            node.sandboxes[index].measure(&measure.command(PATHS[SHARED[index].0].2))
        })?;
        for Node { agent, .. } in &nodes {
            ensure_paths_were_taken(agent, [1, 1, 1])?;
            ensure_no_event_was_dropped(agent)?;
        }
        rounds.iter_mut().zip(more).for_each(|(all, more)| all.append(more));
    }

    let (released, current) = rounds.split_at(SHARED.len());
    let Measure { title, unit, .. } = measure;
    let bound = match measure.is_rate() {
        true => Bound::AtLeast(1.0 - BULK_TOLERANCE),
        false => Bound::AtMost(1.0 + TOLERANCE),
    };
    let mut rows = Vec::new();
    for (index, (path, base)) in SHARED.into_iter().enumerate() {
        let name = PATHS[path].0;
        let [(old, old_ratio), (new, new_ratio)] = [released, current].map(|all| {
            (figure(all[index].samples().median()), spread(&all[index].over(&all[base])))
        });
        rows.push([name.into(), old, old_ratio, new, new_ratio]);
        let what = format!("{title}, now / released: {name}");
        report.median(&what, &current[index].over(&released[index]), bound);
    }
    let heads = ["", "released", "ratio (middle half)", "now", "ratio (middle half)"];
    table(&format!("{title} beside the release, in {unit}"), heads, rows);
    Ok(())
}

impl Node {
    fn start(binary: PathBuf) -> Result<Self> {
        let testbed = Testbed::new()?;
        let sandboxes = SHARED.iter().map(|(path, _)| testbed.sandbox(PATHS[*path].1));
        let sandboxes = sandboxes.collect::<Result<Vec<_>>>()?;
        let policy = policy_for("enforced", &format!("allow: [{{cidrs: [{}]}}]", OTHER.v4));
        let agent = testbed.lab.agent(&policy).binary(binary).start()?;
        for (index, (_, base)) in SHARED.into_iter().enumerate() {
            if index != base {
                agent.wait_for_proxy(&sandboxes[index].container)?;
            }
        }
        Ok(Self { agent, sandboxes, _testbed: testbed })
    }
}
