//! The order of the items around "and", "or" and "versus".
//!
//! Where an item starts and ends is a guess, and two guesses in a row can exchange anything:
//! "Redis for sessions and Postgres for orders" would become "Postgres for sessions and Redis for
//! orders". So the items of a conjunction change places once, and in one of the two texts.

use std::ops::Range;

use super::hash;
use super::moves::{exchange, run_end, run_start};
use super::stem::Form;
use super::token::{Role, Token, mark};

const AND: u64 = hash("=and");
const RESPECTIVELY: u64 = hash("=respectively");
/// The longest item that may move, in tokens.
const MAX_ITEM: usize = 8;

/// Calls `emit` with the other orders of the items joined at `conjunction`.
pub fn reorder(t: &[Token], conjunction: usize, emit: &mut dyn FnMut(Vec<Token>)) {
    if t[conjunction].has(mark::SWAPPED | mark::AFTER_BRACKET)
        || t.iter().any(|token| token.family == RESPECTIVELY)
    {
        return;
    }
    let last = conjunction + 1;
    for start in conjunction.saturating_sub(MAX_ITEM)..conjunction {
        for end in last + 1..=(last + MAX_ITEM).min(t.len()) {
            let (a, b) = (start..conjunction, last..end);
            if may_swap(t, &a, &b) {
                let mut moved = exchange(t, a, b.clone());
                moved[start + b.len()].marks |= mark::SWAPPED;
                emit(moved);
            }
        }
    }
    sort_list(t, conjunction, emit);
}

fn may_swap(t: &[Token], a: &Range<usize>, b: &Range<usize>) -> bool {
    let links = |item: &Range<usize>| {
        t[item.clone()]
            .iter()
            .filter(|t| !t.role.is_content() && t.role != Role::Of)
            .map(|t| t.role)
    };
    let is_plain = |item: &Range<usize>| {
        links(item).all(|role| role.is_link() && role != Role::Subordinator)
            && t[item.end - 1].role.is_content()
            && t[item.start].role != Role::Of
            && !t[item.start + 1..item.end].iter().any(|token| token.has(mark::GAP))
    };
    // In "A to B and C to D", B and C are not a pair.
    let before = t[..a.start].iter().rfind(|token| !token.role.is_content());
    let after = t[b.end..].iter().find(|token| !token.role.is_content());
    let straddles =
        before.zip(after).is_some_and(|(x, y)| x.role.is_link() && x.family == y.family);
    let is_whole = run_end(t, b.end - 1) == b.end || a.len() == b.len();
    is_plain(a)
        && is_plain(b)
        && links(a).eq(links(b))
        && is_whole
        && !straddles
        && !t.get(b.end).is_some_and(|next| next.has(mark::AFTER_BRACKET))
        && !(t[a.end].family == AND && (is_step(t, a) || is_step(t, b)))
}

/// Steps have an order: "drain the node and reboot".
fn is_step(t: &[Token], item: &Range<usize>) -> bool {
    let first = t[item.start];
    let takes_object = t
        .get(item.start + 1)
        .is_some_and(|next| next.role.is_content() && next.has(mark::AFTER_ARTICLE));
    takes_object
        || first.has(mark::VERB)
            && matches!(first.form, Form::Base | Form::Ing | Form::Ed)
            && !first.has(mark::AFTER_ARTICLE)
}

/// Puts "A, B and C" in a fixed order, so that any two orders of it meet.
fn sort_list(t: &[Token], conjunction: usize, emit: &mut dyn FnMut(Vec<Token>)) {
    let last = conjunction + 1..run_end(t, conjunction + 1);
    let mut items = vec![last];
    let mut end = conjunction;
    loop {
        let start = run_start(t, end);
        if start == end {
            return;
        }
        items.push(start..end);
        if start == 0
            || t[start].marks & mark::GAP != mark::AFTER_PAUSE
            || !t[start - 1].role.is_content()
        {
            break;
        }
        end = start;
    }
    items.reverse();
    let after = items[items.len() - 1].end;
    let in_brackets = t[items[0].start..t.len().min(after + 1)]
        .iter()
        .any(|token| token.has(mark::AFTER_BRACKET));
    if items.len() < 3 || after == conjunction + 1 || in_brackets {
        return;
    }
    // The first run may begin with words that govern the whole list: "support A, B and C".
    for start in items[0].clone() {
        items[0].start = start;
        let articles =
            items[1..].iter().filter(|item| t[item.start].has(mark::AFTER_ARTICLE)).count();
        // "Ada, an engineer, and Bo" has two items, not three.
        let is_mixed = articles != 0 && articles != items.len() - 1;
        if is_mixed || items.iter().any(|item| is_step(t, item)) {
            continue;
        }
        let mut sorted = items.clone();
        sorted.sort_by_key(|item| {
            t[item.clone()].iter().map(|token| token.family).collect::<Vec<_>>()
        });
        let mut moved = t[..start].to_vec();
        for (index, item) in sorted.into_iter().enumerate() {
            if index + 1 == items.len() {
                moved.push(Token {
                    marks: t[conjunction].marks | mark::SWAPPED | mark::SORTED,
                    ..t[conjunction]
                });
            }
            // As nouns they stay out of further moves that would blur the items' bounds.
            moved.extend(
                t[item].iter().map(|token| Token { marks: token.marks | mark::NOUN, ..*token }),
            );
        }
        moved.extend_from_slice(&t[after..]);
        emit(moved);
    }
}
