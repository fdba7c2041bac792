//! Runs the variants of a comparison in turns, so that background load affects them all equally.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Fewer rounds than this give no useful spread, so a slow machine runs past its time budget.
const MIN_ROUNDS: usize = 11;

/// Numbers in ascending order. There is at least one.
pub struct Sorted(Vec<f64>);

impl Sorted {
    pub fn new(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        assert!(!values.is_empty(), "nothing was measured");
        values.sort_by(f64::total_cmp);
        Self(values)
    }

    /// By nearest rank, so it is a value that was measured.
    pub fn percentile(&self, percent: usize) -> f64 {
        self.0[(self.0.len() * percent).div_ceil(100).saturating_sub(1)]
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// The values between which the true median lies with 95% confidence, by the sign test.
    pub fn confidence(&self) -> [f64; 2] {
        let count = self.count() as f64;
        let outside = (count / 2.0 - 0.98 * count.sqrt()).floor().max(1.0) as usize;
        [self.0[outside - 1], self.0[self.count() - outside]]
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

/// One variant's samples, round by round.
#[derive(Clone, Default)]
pub struct Rounds(Vec<Vec<f64>>);

impl Rounds {
    pub fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    pub fn samples(&self) -> Sorted {
        Sorted::new(self.0.iter().flatten().copied())
    }

    /// For each round, this variant's median over that of `base`.
    pub fn over(&self, base: &Self) -> Sorted {
        let median = |round: &Vec<f64>| Sorted::new(round.iter().copied()).median();
        Sorted::new(self.0.iter().zip(&base.0).map(|(own, base)| median(own) / median(base)))
    }
}

pub struct Comparison {
    pub lasts: Duration,
    /// The shortest time from one round to the next. It keeps a sandbox under the agent's rate
    /// limits, past which the agent would have less to do.
    pub pace: Duration,
}

impl Comparison {
    /// Gives each of `N` variants a `turn` in every round. The first round only warms up.
    pub fn run<const N: usize>(
        &self,
        mut turn: impl FnMut(usize) -> Result<Vec<f64>>,
    ) -> Result<[Rounds; N]> {
        let mut all: [Rounds; N] = std::array::from_fn(|_| Rounds::default());
        let mut order: [usize; N] = std::array::from_fn(|index| index);
        let (began, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
        for round in 0.. {
            let round_began = Instant::now();
            if round > MIN_ROUNDS && began.elapsed() >= self.lasts {
                break;
            }
            ensure!(!culvert_tests::is_interrupted(), "interrupted");
            random.shuffle(&mut order);
            for variant in order {
                let samples = turn(variant)?;
                all[variant].0.extend((round > 0).then_some(samples));
            }
            thread::sleep(self.pace.saturating_sub(round_began.elapsed()));
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_value_at_its_nearest_rank() {
        let sorted = Sorted::new((1..=200).rev().map(f64::from));
        assert_eq!([0, 50, 99, 100].map(|at| sorted.percentile(at)), [1.0, 100.0, 198.0, 200.0]);
    }

    #[test]
    fn a_hundred_values_hold_their_median_between_the_40th_and_the_61st() {
        assert_eq!(Sorted::new((1..=100).map(f64::from)).confidence(), [40.0, 61.0]);
    }

    #[test]
    fn a_round_that_is_slow_for_everyone_leaves_the_ratio_alone() {
        let base = Rounds(vec![vec![1.0], vec![10.0], vec![1.0]]);
        let ratios = Rounds(vec![vec![2.0], vec![20.0], vec![2.0]]).over(&base);
        assert_eq!((ratios.percentile(0), ratios.percentile(100)), (2.0, 2.0));
    }

    #[test]
    fn the_warm_up_round_is_not_counted() {
        let mut turns = 0.0;
        let comparison = Comparison { lasts: Duration::ZERO, pace: Duration::ZERO };
        let outcome = comparison.run(|_| {
            turns += 1.0;
            Ok(vec![turns])
        });
        let [only] = outcome.unwrap().map(|rounds: Rounds| rounds.samples());
        assert_eq!((only.count(), only.percentile(0)), (MIN_ROUNDS, 2.0));
    }
}
