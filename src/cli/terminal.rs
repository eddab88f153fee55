//! Output that holds other people's text, which must not be able to steer the terminal.

use std::io::{self, IsTerminal, Write};

use indicatif::{ProgressBar, ProgressStyle};

/// One line of text, with control characters written as escapes.
pub fn line(text: &str) -> String {
    let shown = |c: char| if steers(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(shown).collect()
}

/// The same JSON, with the characters that could steer a terminal escaped. JSON itself requires
/// that only of the first 32 control characters.
pub fn json(text: &str) -> String {
    let shown = |c: char| match c {
        '\r' | '\t' => " ".to_owned(),
        c if c != '\n' && steers(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.to_string(),
    };
    text.chars().map(shown).collect()
}

/// Writes rows in aligned columns. Those from `numbers_from` on are aligned to the right.
pub fn table<const N: usize>(
    out: &mut impl Write,
    rows: &[[String; N]],
    numbers_from: usize,
) -> io::Result<()> {
    let rows: Vec<_> = rows.iter().map(|row| row.each_ref().map(|cell| line(cell))).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    // The width has a limit, so that one long cell shifts only its own row.
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0).min(48));
    for row in &rows {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
            if column < numbers_from {
                format!("{cell:<width$}")
            } else {
                format!("{cell:>width$}")
            }
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// Returns what to call with the count so far. It draws a bar on a terminal, and gives a log a
/// line for each tenth.
pub fn progress(name: &'static str, total: usize, unit: &'static str) -> impl FnMut(usize) {
    let style = ProgressStyle::with_template("{prefix}: {pos} of {len} {msg} {wide_bar}");
    let bar = ProgressBar::new(total as u64).with_prefix(name).with_message(unit);
    let bar = bar.with_style(style.expect("the template is valid"));
    move |done| {
        let tenth = |count: u64| count * 10 / total.max(1) as u64;
        if !io::stderr().is_terminal() && tenth(done as u64) > tenth(bar.position()) {
            let _ = writeln!(io::stderr(), "{name}: {done} of {total} {unit}");
        }
        bar.set_position(done as u64);
    }
}

/// Control characters, line separators, and the marks that reorder text.
fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
