//! Reads labelled pairs of texts: TSV or CSV as spreadsheets save them, or JSON Lines.

use serde_json::Value;

/// The names that the three columns may have, without case or punctuation.
const FIRST: &[&str] = &["texta", "a", "text1", "querya", "query1", "question1", "sentence1"];
const SECOND: &[&str] = &["textb", "b", "text2", "queryb", "query2", "question2", "sentence2"];
const LABEL: &[&str] = &["label", "same", "isduplicate", "duplicate", "match"];
const DELIMITERS: [u8; 4] = [b'\t', b',', b';', b'|'];
/// How far down a header is looked for, below titles and notes.
const MAX_PREAMBLE_ROWS: usize = 10;

/// Two texts, and whether they ask the same thing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pair {
    pub a: String,
    pub b: String,
    pub same: bool,
    pub line: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PairsError {
    #[error("line {line}: {problem}")]
    Row { line: usize, problem: String },
    #[error(
        "it holds no pairs; each row needs text_a, text_b and a label (1 for the same meaning, 0 for not)"
    )]
    Empty,
}

struct Row {
    line: usize,
    cells: Vec<String>,
}

pub fn parse(text: &str) -> Result<Vec<Pair>, PairsError> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Old Windows tools end a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1a}');
    if text.trim_start().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{')) {
        let problem = "this is a JSON array; write one object on each line instead".to_owned();
        return Err(PairsError::Row { line: 1, problem });
    }
    let pairs = if text.trim_start().starts_with('{') { json_lines(text) } else { table(text) }?;
    if pairs.is_empty() { Err(PairsError::Empty) } else { Ok(pairs) }
}

fn json_lines(text: &str) -> Result<Vec<Pair>, PairsError> {
    let lines = (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty());
    lines
        .map(|(line, text)| {
            let bad = |problem: String| PairsError::Row { line, problem };
            let object: serde_json::Map<String, Value> =
                serde_json::from_str(text).map_err(|error| {
                    bad(format!(
                        "not one whole JSON object (at column {}); JSON Lines has one on each line",
                        error.column()
                    ))
                })?;
            let field = |names: &[&str]| {
                object.iter().find(|(key, _)| is_one_of(key, names)).and_then(|(_, value)| {
                    match value {
                        Value::String(text) => Some(text.clone()),
                        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
                        _ => None,
                    }
                })
            };
            pair(line, [FIRST, SECOND, LABEL].map(field).each_ref().map(Option::as_deref))
        })
        .collect()
}

fn table(text: &str) -> Result<Vec<Pair>, PairsError> {
    let tables = DELIMITERS.map(|delimiter| rows(text, delimiter));
    let with_header = tables.iter().find_map(|rows| {
        let mut preamble = rows.iter().take(MAX_PREAMBLE_ROWS).enumerate();
        preamble.find_map(|(index, row)| Some((&rows[index + 1..], columns(row)?, row.cells.len())))
    });
    let (rows, columns, width) = with_header.unwrap_or_else(|| {
        // With no header, the delimiter is the one that puts the most labels in the third column.
        let is_labelled = |row: &&Row| row.cells.get(2).is_some_and(|cell| label(cell).is_some());
        let best = tables.iter().rev().max_by_key(|rows| rows.iter().filter(is_labelled).count());
        (best.map_or(&[][..], Vec::as_slice), [0, 1, 2], usize::MAX)
    });
    rows.iter()
        // Files that were joined repeat their header.
        .filter(|row| self::columns(row) != Some(columns))
        .map(|row| {
            if row.cells.iter().skip(width).any(|cell| !cell.is_empty()) {
                let problem =
                    "it has more cells than the header; quote a text that holds the delimiter";
                return Err(PairsError::Row { line: row.line, problem: problem.to_owned() });
            }
            pair(row.line, columns.map(|column| row.cells.get(column).map(String::as_str)))
        })
        .collect()
}

/// The rows that are not blank.
fn rows(text: &str, delimiter: u8) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .quoting(delimiter != b'\t' || is_quoted_tsv(text))
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let row = |record: csv::StringRecord| {
        // The reader places a record where the one before it ended, so empty lines are added here.
        let (line, byte) =
            record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        let skipped = text.bytes().skip(byte).take_while(|&byte| byte == b'\n').count();
        Row {
            line: line + skipped,
            cells: record.iter().map(|cell| cell.trim().to_owned()).collect(),
        }
    };
    // Reading valid UTF-8 from memory with any number of cells cannot fail.
    let rows = reader.records().flatten().map(row);
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty())).collect()
}

/// Whether quotation marks in a TSV file enclose cells, as spreadsheets write them, or are part of
/// the text, as scripts write them. They enclose cells if every cell that opens with one is well formed.
fn is_quoted_tsv(text: &str) -> bool {
    let mut rest = text;
    loop {
        if let Some(cell) = rest.strip_prefix('"') {
            rest = cell;
            loop {
                let Some((_, after)) = rest.split_once('"') else {
                    return false;
                };
                rest = after.strip_prefix('"').unwrap_or(after);
                if rest.len() == after.len() {
                    break;
                }
            }
            if !rest.is_empty() && !rest.starts_with(['\t', '\n']) {
                return false;
            }
        }
        match rest.split_once(['\t', '\n']) {
            Some((_, next)) => rest = next,
            None => return true,
        }
    }
}

/// The places of the two texts and the label, if the row is a header.
fn columns(header: &Row) -> Option<[usize; 3]> {
    let find = |names| header.cells.iter().position(|cell| is_one_of(cell, names));
    Some([find(FIRST)?, find(SECOND)?, find(LABEL)?])
}

/// "Text A", "text_a" and "textA" are one name.
fn is_one_of(name: &str, names: &[&str]) -> bool {
    let name: String = name.chars().filter(|c| c.is_alphanumeric()).collect();
    names.iter().any(|known| known.eq_ignore_ascii_case(&name))
}

fn pair(line: usize, [a, b, same]: [Option<&str>; 3]) -> Result<Pair, PairsError> {
    let bad = |problem: String| PairsError::Row { line, problem };
    let required = |cell: Option<&str>, name: &str| {
        let cell = cell.map(str::trim).filter(|cell| !cell.is_empty());
        cell.map(str::to_owned).ok_or_else(|| {
            bad(format!("{name} is missing; each row needs text_a, text_b and label"))
        })
    };
    let (a, b, same) = (required(a, "text_a")?, required(b, "text_b")?, required(same, "label")?);
    let same = label(&same).ok_or_else(|| {
        let shown: String = same.chars().take(40).collect();
        bad(format!("the label is {shown:?}; use 1, true or yes for the same meaning, and 0, false or no otherwise"))
    })?;
    Ok(Pair { a, b, same, line })
}

fn label(cell: &str) -> Option<bool> {
    // A spreadsheet may show a whole number as 1.00, 1,00 or 1E+00.
    let number = cell.replace(',', ".").parse::<f64>().ok();
    match number.map_or_else(|| cell.to_ascii_lowercase(), |number| number.to_string()).as_str() {
        "1" | "true" | "yes" | "y" | "same" => Some(true),
        "0" | "false" | "no" | "n" | "different" => Some(false),
        _ => None,
    }
}
