//! The results, printed as Markdown.

use std::fs;

use anyhow::Result;

use crate::chart::Panel;
use crate::comparison::Sorted;

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Under(f64),
    Over(f64),
}

impl Bound {
    pub fn limit(self) -> f64 {
        let (Self::AtMost(limit) | Self::AtLeast(limit) | Self::Under(limit) | Self::Over(limit)) =
            self;
        limit
    }

    fn judge(self, value: f64) -> (&'static str, bool) {
        match self {
            Self::AtMost(limit) => ("at most", value <= limit),
            Self::AtLeast(limit) => ("at least", value >= limit),
            Self::Under(limit) => ("under", value < limit),
            Self::Over(limit) => ("over", value > limit),
        }
    }
}

#[derive(Default)]
pub struct Report {
    targets: Vec<[String; 4]>,
    pub panels: Vec<Panel>,
    began: Ticks,
}

/// The processors' time since boot, and how much of it a hypervisor gave to others.
#[derive(Clone, Copy, Default)]
struct Ticks {
    all: f64,
    stolen: f64,
}

impl Ticks {
    fn now() -> Result<Self> {
        let stat = fs::read_to_string("/proc/stat")?;
        let fields = stat.split_whitespace().skip(1).take(8).map(str::parse);
        let fields = fields.collect::<Result<Vec<f64>, _>>()?;
        Ok(Self { all: fields.iter().sum(), stolen: fields.last().copied().unwrap_or_default() })
    }
}

impl Report {
    /// Prints what the figures will have been measured on.
    pub fn begin() -> Result<Self> {
        let setting = |name| fs::read_to_string(format!("/proc/sys/{name}"));
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
        println!(
            "{} cores of {}, Linux {}, TCP congestion control {}",
            std::thread::available_parallelism()?,
            model.unwrap_or(std::env::consts::ARCH),
            setting("kernel/osrelease")?.trim(),
            setting("net/ipv4/tcp_congestion_control")?.trim(),
        );
        Ok(Self { began: Ticks::now()?, ..Self::default() })
    }

    pub fn target(&mut self, what: &str, measured: f64, bound: Bound) {
        let (words, met) = bound.judge(measured);
        let (wanted, met) =
            (format!("{words} {}", bound.limit()), if met { "yes" } else { "**no**" });
        self.targets.push([what.into(), figure(measured), wanted, met.into()]);
    }

    /// Compares the median of the rounds with its bound, and shows its confidence interval.
    pub fn median(&mut self, what: &str, ratios: &Sorted, bound: Bound) {
        self.target(what, ratios.median(), bound);
        let [low, high] = ratios.confidence().map(figure);
        if let Some([_, measured, ..]) = self.targets.last_mut() {
            *measured += &format!(" ({low} to {high})");
        }
    }

    pub fn finish(&self) -> Result<()> {
        if !self.targets.is_empty() {
            table("Targets", ["", "measured", "target", "met"], self.targets.iter().cloned());
        }
        let (began, now) = (self.began, Ticks::now()?);
        let stolen = 100.0 * (now.stolen - began.stolen) / (now.all - began.all);
        println!("\nThe hypervisor took {stolen:.1}% of the processors' time.");
        Ok(())
    }
}

pub fn table<const N: usize>(
    title: &str,
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    println!("\n### {title}\n\n| {} |\n|{}", heads.join(" | "), " --- |".repeat(N));
    rows.into_iter().for_each(|row| println!("| {} |", row.join(" | ")));
}

/// Three significant digits, or all that come before the point.
pub fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

/// The median, and the middle half around it.
pub fn spread(values: &Sorted) -> String {
    let [low, median, high] = [25, 50, 75].map(|percent| figure(values.percentile(percent)));
    if low == high { median } else { format!("{median} ({low} to {high})") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_judged_before_rounding() {
        let mut report = Report::default();
        report.target("ratio", 1.304, Bound::AtMost(1.3));
        assert_eq!(report.targets[0], ["ratio", "1.30", "at most 1.3", "**no**"]);
    }
}
