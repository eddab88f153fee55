//! Finds runs of content words and exchanges them, for the rules that reorder a text.

use std::ops::Range;

use super::hash;
use super::token::{Mark, Token};

pub const BY: u64 = hash("=by");

/// The start of the run of content words that ends before `end`.
pub fn run_start(tokens: &[Token], end: usize) -> usize {
    let mut start = end;
    while start > 0 && tokens[start - 1].role.is_content() {
        start -= 1;
        if tokens[start].has(Mark::GAP) {
            break;
        }
    }
    start
}

/// The end of the run of content words that begins at `start`.
pub fn run_end(tokens: &[Token], start: usize) -> usize {
    let continues =
        |&at: &usize| tokens[at].role.is_content() && (at == start || !tokens[at].has(Mark::GAP));
    start + (start..tokens.len()).take_while(continues).count()
}

/// The tokens with two ranges exchanged, `a` being the earlier. Neither may be empty.
pub fn exchange(t: &[Token], a: Range<usize>, b: Range<usize>) -> Vec<Token> {
    let mut moved =
        [&t[..a.start], &t[b.clone()], &t[a.end..b.start], &t[a.clone()], &t[b.end..]].concat();
    for (new, old) in [(a.start, a.start), (b.end - a.len(), b.start)] {
        moved[new].marks = moved[new].marks & !Mark::GAP | t[old].marks & Mark::GAP;
    }
    moved
}
