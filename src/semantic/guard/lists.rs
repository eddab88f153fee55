//! The order of the items around "and", "or" and "versus", and of a name and its alias.
//!
//! Where an item starts and ends is a guess, and two guesses in a row can exchange anything:
//! "Redis for sessions and Postgres for orders" would become "Postgres for sessions and Redis for
//! orders". So the items of a conjunction may change places only once, and in only one of the two
//! texts. Throughout, `t` is the text's tokens.

use std::ops::Range;

use super::hash;
use super::runs::{BY, exchange, run_end, run_start};
use super::stem::Form;
use super::token::{Mark, Role, Token};

const AND: u64 = hash("=and");
const RESPECTIVELY: u64 = hash("=respectively");
/// The longest item that may move, in tokens.
const MAX_ITEM: usize = 8;

/// Calls `emit` with the other orders of the items joined at `conjunction`.
pub fn reorder(t: &[Token], conjunction: usize, emit: &mut dyn FnMut(Vec<Token>)) {
    if t[conjunction].has(Mark::SWAPPED | Mark::AFTER_BRACKET) || is_ordered(t, conjunction) {
        return;
    }
    let last = conjunction + 1;
    for start in conjunction.saturating_sub(MAX_ITEM)..conjunction {
        for end in last + 1..=(last + MAX_ITEM).min(t.len()) {
            let (a, b) = (start..conjunction, last..end);
            if may_swap(t, &a, &b) {
                let mut moved = exchange(t, a, b.clone());
                moved[start + b.len()].marks |= Mark::SWAPPED;
                emit(moved);
            }
        }
    }
    sort_list(t, conjunction, emit);
}

/// Whether a word gives the list an order, or a second list close by pairs with it or nests in it:
/// "sort by name and date", "set min and max to 1 and 5", "A and B or C".
fn is_ordered(t: &[Token], conjunction: usize) -> bool {
    let is_tied = |other: usize| {
        let between = &t[conjunction.min(other) + 1..conjunction.max(other)];
        let links = between.iter().filter(|token| !token.role.is_content()).count();
        between.len() <= MAX_ITEM && links <= 1
    };
    t.iter().enumerate().any(|(at, token)| {
        token.family == RESPECTIVELY
            || token.has(Mark::ORDERS) && (at < conjunction || at + 1 == t.len())
            || token.role == Role::Conjunction && at != conjunction && is_tied(at)
    })
}

/// "Dead letter queue (DLQ)" to "DLQ (dead letter queue)": both name one thing.
pub fn swap_alias(t: &[Token], open: usize, emit: &mut dyn FnMut(Vec<Token>)) {
    let brackets = t[..open].iter().filter(|token| token.has(Mark::AFTER_BRACKET)).count();
    let (start, end) = (run_start(t, open), run_end(t, open));
    let start = (start..open).rfind(|&at| t[at].has(Mark::AFTER_ARTICLE)).unwrap_or(start);
    let is_name = |token: &Token| {
        token.role == Role::Term
            && token.form != Form::Ed
            && !token.has(Mark::ADVERB | Mark::SWAPPED)
    };
    if brackets % 2 == 0
        && start < open
        && open < end
        && t.get(end).is_none_or(|next| next.has(Mark::AFTER_BRACKET))
        && t[start..end].iter().all(is_name)
        && !is_step(t, &(start..open))
    {
        let mut moved = exchange(t, start..open, open..end);
        moved[start + end - open].marks |= Mark::SWAPPED;
        emit(moved);
    }
}

/// Whether the ranges on either side of a conjunction are two whole items whose order means nothing.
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
            && !t[item.start + 1..item.end].iter().any(|token| token.has(Mark::GAP))
    };
    // In "A to B and C to D", B and C are not a pair.
    let before = t[..a.start].iter().rfind(|token| !token.role.is_content());
    let after = t[b.end..].iter().find(|token| !token.role.is_content());
    let straddles =
        before.zip(after).is_some_and(|(x, y)| x.role.is_link() && x.family == y.family);
    let is_whole = run_end(t, b.end - 1) == b.end || a.len() == b.len();
    // In "old logs and metrics", the metrics may be old too.
    let is_plural = |item: &Range<usize>| t[item.end - 1].form == Form::S;
    let shares_modifier = a.len().min(b.len()) == 1
        && a.len() != b.len()
        && is_plural(a)
        && is_plural(b)
        && !t[b.start].has(Mark::AFTER_ARTICLE);
    // What opens a text and has an object is a verb, listed or not: "cordon and drain nodes".
    let is_object = |at: usize| {
        t.get(at).is_some_and(|noun| {
            noun.role.is_content()
                && !noun.has(Mark::GAP)
                && (noun.form == Form::S || noun.has(Mark::AFTER_ARTICLE))
        })
    };
    let are_orders = a.start == 0
        && t[0].form == Form::Base
        && !t[0].has(Mark::AFTER_ARTICLE)
        && is_object(b.start + 1);
    is_plain(a)
        && !joins_clauses(t, a.start, a.end, b.end)
        && !shares_modifier
        && is_plain(b)
        && links(a).eq(links(b))
        && is_whole
        && !straddles
        && !t.get(b.end).is_some_and(|next| next.has(Mark::AFTER_BRACKET))
        && !(t[a.end].family == AND && (are_orders || is_step(t, a) || is_step(t, b)))
}

/// Whether the last item may be the subject of a new clause: "keep A and B is retired".
fn joins_clauses(t: &[Token], start: usize, conjunction: usize, end: usize) -> bool {
    let Some(next) = t.get(end).filter(|next| !next.has(Mark::AFTER_PAUSE)) else {
        return false;
    };
    let before = start.checked_sub(1).map(|at| t[at].role);
    let is_subject = matches!(before, None | Some(Role::Operator | Role::Subordinator | Role::Of));
    if next.role == Role::Operator || next.has(Mark::AFTER_AUXILIARY) {
        return !is_subject;
    }
    // One word may be a noun that the items share: "add read and write replicas".
    let is_shared = (start == 1 || end + 1 == t.len() && before.is_some_and(Role::is_link))
        && run_end(t, end) == end + 1
        && !t[conjunction].has(Mark::AFTER_PAUSE)
        && !t[conjunction + 1].has(Mark::AFTER_ARTICLE);
    next.role.is_content() && !is_subject && !is_shared
}

/// Whether the item is an action. Actions keep their order: "drain the node and reboot".
fn is_step(t: &[Token], item: &Range<usize>) -> bool {
    let first = t[item.start];
    let takes_object = t
        .get(item.start + 1)
        .is_some_and(|next| next.role.is_content() && next.has(Mark::AFTER_ARTICLE));
    // "Written by A and reviewed by B" credits two people, in either order.
    let has_agent = t.get(item.start + 1).is_some_and(|next| next.family == BY);
    takes_object
        || first.has(Mark::VERB)
            && !(has_agent && first.form == Form::Ed)
            && matches!(first.form, Form::Base | Form::Ing | Form::Ed)
            && !first.has(Mark::AFTER_ARTICLE)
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
            || t[start].marks & Mark::GAP != Mark::AFTER_PAUSE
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
        .any(|token| token.has(Mark::AFTER_BRACKET));
    if items.len() < 3 || after == conjunction + 1 || in_brackets {
        return;
    }
    // The first run may begin with words that govern the whole list: "support A, B and C".
    for start in items[0].clone() {
        items[0].start = start;
        let articles =
            items[1..].iter().filter(|item| t[item.start].has(Mark::AFTER_ARTICLE)).count();
        // "Ada, an engineer, and Bo" has two items, not three.
        let is_mixed = articles != 0 && articles != items.len() - 1;
        if is_mixed
            || joins_clauses(t, start, conjunction, after)
            || items.iter().any(|item| is_step(t, item))
        {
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
                    marks: t[conjunction].marks | Mark::SWAPPED | Mark::SORTED,
                    ..t[conjunction]
                });
            }
            // Marking the items as nouns keeps later moves from turning them into verbs, which would
            // move words from one item to the next.
            moved.extend(
                t[item].iter().map(|token| Token { marks: token.marks | Mark::NOUN, ..*token }),
            );
        }
        moved.extend_from_slice(&t[after..]);
        emit(moved);
    }
}
