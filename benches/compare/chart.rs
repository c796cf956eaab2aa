//! CPU per operation as an SVG of bars: one panel for each workload, two panels to a row.

use crate::report::figure;

const PANEL_WIDTH: usize = 420;
const LABEL_WIDTH: usize = 130;
const LONGEST_BAR: f64 = 220.0;
const LINE: usize = 22;
const MARGIN: usize = 20;

pub struct Panel {
    pub title: String,
    pub bars: Vec<(String, f64)>,
}

pub fn draw(panels: &[Panel]) -> String {
    let mut shapes = vec![format!(
        r#"<text x="{MARGIN}" y="30" font-size="16" font-weight="bold">CPU per operation, in µs (less is better; each panel has its own scale)</text>"#
    )];
    let mut top = 3 * LINE;
    for row in panels.chunks(2) {
        for (column, panel) in row.iter().enumerate() {
            draw_panel(panel, MARGIN + column * PANEL_WIDTH, top, &mut shapes);
        }
        top += (row.iter().map(|panel| panel.bars.len()).max().unwrap_or(0) + 2) * LINE;
    }
    let (width, height) = (2 * PANEL_WIDTH + MARGIN, top - LINE);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="{width}" height="{height}" fill="white"/>
{}
</svg>
"##,
        shapes.join("\n")
    )
}

fn draw_panel(panel: &Panel, left: usize, top: usize, shapes: &mut Vec<String>) {
    shapes.push(format!(r#"<text x="{left}" y="{top}" font-weight="bold">{}</text>"#, panel.title));
    let most = panel.bars.iter().map(|(_, value)| *value).fold(0.0, f64::max);
    for (index, (name, value)) in panel.bars.iter().enumerate() {
        let (x, y) = (left + LABEL_WIDTH, top + (index + 1) * LINE);
        let length = (value / most * LONGEST_BAR).ceil() as usize;
        let colour = if name.starts_with("sidekey") { "#d1242f" } else { "#8c959f" };
        shapes.push(format!(r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#, x - 8));
        shapes.push(format!(
            r#"<rect x="{x}" y="{}" width="{length}" height="16" fill="{colour}"/>"#,
            y - 13
        ));
        shapes.push(format!(r#"<text x="{}" y="{y}">{}</text>"#, x + length + 6, figure(*value)));
    }
}
