//! One scrape of the agent's metrics.

use std::fmt;

pub struct Metrics(pub String);

impl Metrics {
    /// Each series as it is written, labels included, with its value.
    pub fn series(&self) -> impl Iterator<Item = (&str, f64)> {
        self.0.lines().filter(|line| !line.starts_with('#')).filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            Some((series, value.parse().ok()?))
        })
    }

    /// The sum over the series of a metric that carry all the given labels; zero if none does.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let matches = |series: &str| {
            let (metric, present) = series.split_once('{').unwrap_or((series, ""));
            let present = format!(",{present}");
            let has = |(key, value): &(_, _)| present.contains(&format!(",{key}=\"{value}\""));
            metric == name && labels.iter().all(has)
        };
        self.series().filter(|(series, _)| matches(series)).fold(0.0, |sum, (_, value)| sum + value)
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
