//! Text for people and for other programs.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

/// Writes a message to standard error. If that is closed there is nobody left to tell.
pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", message.to_string().replace(is_hazard, "\u{fffd}"));
}

/// Warnings are shown even with `--quiet`.
pub fn warn(message: impl Display) {
    tell(format_args!("warning: {message}"));
}

/// Control characters, and the marks that reverse the direction of text.
fn is_hazard(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that cannot move the cursor or change a terminal's state.
pub fn for_terminal(text: &str) -> String {
    text.chars().map(|c| if is_hazard(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A CSV cell that a spreadsheet does not run as a formula.
pub fn for_spreadsheet(text: &str) -> Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}").into() } else { text.into() }
}

pub fn bytes(count: u64) -> impl Display {
    indicatif::HumanBytes(count)
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)?)
}

/// Columns padded to their widest cell.
pub fn print_table(rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0);
    let (widths, mut out): (Vec<usize>, _) =
        ((0..rows.first().map_or(0, Vec::len)).map(width).collect(), io::stdout().lock());
    for row in rows {
        let cells: Vec<String> = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub fn print_fields(fields: impl IntoIterator<Item = (&'static str, String)>) -> io::Result<()> {
    print_table(&fields.into_iter().map(|(name, value)| vec![name.to_owned(), value]).collect::<Vec<_>>())
}

pub fn csv_line<'a>(cells: impl IntoIterator<Item = &'a str>) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells)?;
    Ok(writer.into_inner()?)
}
