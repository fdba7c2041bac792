//! The relay's ratios as an SVG bar chart.

use crate::comparison::Sorted;
use crate::report::figure;

const WIDTH: usize = 720;
/// Where the bars begin, and how long the longest is.
const LEFT: f64 = 170.0;
const SPAN: f64 = 490.0;
const ROW: usize = 26;
const PANEL: usize = 5 * ROW + 30;

/// One measure, as ratios to the cooperative client.
pub struct Panel {
    pub title: String,
    pub culvert: Sorted,
    pub relay: Sorted,
    pub redsocks: Sorted,
    pub target: f64,
}

pub fn draw(panels: &[Panel]) -> String {
    let ends = |panel: &Panel| {
        [&panel.culvert, &panel.relay, &panel.redsocks].map(|bar| bar.percentile(75))
    };
    let longest = panels.iter().flat_map(ends).fold(1.6, f64::max);
    let height = panels.len() * PANEL + 36;
    let body: String =
        panels.iter().enumerate().map(|(index, one)| one.draw(index * PANEL, longest)).collect();
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Culvert and redsocks, as ratios to a cooperative client</title>
<rect width="{WIDTH}" height="{height}" fill="#fff"/>
{body}<text x="16" y="{}" font-size="11" fill="#59636e">Bars: the median ratio to a cooperative client. Whiskers: the middle half of the rounds.</text>
</svg>
"##,
        height - 12
    )
}

impl Panel {
    fn draw(&self, top: usize, longest: f64) -> String {
        let x = |ratio: f64| (LEFT + ratio / longest * SPAN).round();
        let (target, first) = (x(self.target), top + 38);
        let mut lines = vec![
            format!(r#"<text x="16" y="{}" font-weight="bold">{}</text>"#, top + 26, self.title),
            format!(
                r##"<path d="M{target} {}v{}" stroke="#bc4c00" stroke-dasharray="4 3"/>"##,
                first - 6,
                4 * ROW + 6
            ),
            format!(
                r##"<text x="{target}" y="{}" font-size="11" text-anchor="middle" fill="#bc4c00">target {}</text>"##,
                first + 4 * ROW + 12,
                self.target
            ),
        ];
        let bars = [
            ("cooperative", "#d1d9e0", &Sorted::new([1.0])),
            ("Culvert", "#54aeff", &self.culvert),
            ("Culvert's relay", "#b6e3ff", &self.relay),
            ("redsocks", "#9aa4ae", &self.redsocks),
        ];
        for (row, (name, colour, ratios)) in bars.into_iter().enumerate() {
            let [low, end, high] = [25, 50, 75].map(|percent| x(ratios.percentile(percent)));
            let (y, length, value) = (first + row * ROW, end - LEFT, figure(ratios.median()));
            let (middle, baseline) = (y + 10, y + 15);
            // The bar is inserted first, so that the target's line is drawn over it.
            lines.insert(
                0,
                format!(
                    r##"<rect x="{LEFT}" y="{y}" width="{length}" height="20" fill="{colour}"/>
<path d="M{low} {middle}H{high}" stroke="#1f2328" stroke-width="2"/>
<text x="16" y="{baseline}">{name}</text>
<text x="{}" y="{baseline}" text-anchor="end">{value}</text>"##,
                    LEFT - 8.0
                ),
            );
        }
        lines.join("\n") + "\n"
    }
}
