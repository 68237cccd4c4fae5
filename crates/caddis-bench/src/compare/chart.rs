//! The ratios as bars in SVG, on a scale where half is as far from 1 as double.

use super::Broker;

const ROW: usize = 22;
const EVEN_AT: f64 = 260.0;
const PIXELS_PER_DOUBLING: f64 = 130.0;

pub(super) fn draw(ratios: &[(&str, Broker, f64)]) -> String {
    let height = (ratios.len() + 2) * ROW;
    let bars = ratios.iter().enumerate().map(|(index, (name, peer, ratio))| {
        let (top, length) =
            ((index + 1) * ROW + 12, ratio.clamp(0.5, 5.0).log2() * PIXELS_PER_DOUBLING);
        let (left, width, baseline) = (EVEN_AT + length.min(0.0), length.abs(), top + 12);
        let (colour, label_at) =
            (if length < 0.0 { "#c2410c" } else { "#0f766e" }, left + width + 6.0);
        format!(
            "<text x='10' y='{baseline}'>{name}</text>\
             <rect x='{left:.0}' y='{top}' width='{width:.0}' height='15' fill='{colour}'/>\
             <text x='{label_at:.0}' y='{baseline}'>{ratio:.2}× {peer}</text>\n"
        )
    });
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='700' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='20' font-weight='bold'>The best peer's cost over Caddis's. Right of the line, Caddis leads.</text>\n\
         {}<path d='M{EVEN_AT} 30V{}' stroke='black'/>\n</svg>\n",
        bars.collect::<String>(),
        height - 8
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wins_go_right_and_losses_go_left() {
        let chart = draw(&[("win", Broker::Flashmq, 2.0), ("loss", Broker::Mosquitto, 0.5)]);
        assert!(
            chart.contains("x='260' y='34' width='130'")
                && chart.contains("x='130' y='56' width='130'")
        );
    }
}
