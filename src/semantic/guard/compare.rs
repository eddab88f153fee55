//! Compares two readings: the same words, the same mood, and an order that moves can reconcile.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};

use super::reading::{Reading, is_counted};
use super::stem::Form;
use super::token::{Role, Token, mark, mood};
use super::{mix, moves};

const MAX_MOVES: usize = 5;
/// The search gives up, and the texts differ, after it has looked at this many tokens.
const MAX_WORK: usize = 40_000;

/// Why two texts are not the same request. Words are given as the guard read them.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Difference {
    #[error("the numbers differ: {0} and {1}")]
    Number(String, String),
    #[error("{0:?} and {1:?} are not known to mean the same")]
    Replaced(String, String),
    #[error("only one text has {0:?}")]
    Unmatched(String),
    #[error("the texts use different words for {0:?}, which need not mean the same here")]
    Sense(String),
    #[error("they ask different kinds of question")]
    Question,
    #[error("they differ in tense, or in what is and what should be")]
    Tense,
    #[error("the same words are in different roles: their order, form or prepositions differ")]
    Roles,
}

pub fn compare(a: &Reading, b: &Reading) -> Result<(), Difference> {
    same_words(a, b)?;
    same_mood(a.mood, b.mood)?;
    // The search is bounded, so only a fixed order of the two makes it symmetric.
    if reconcile(&a.min(b).tokens, &a.max(b).tokens) {
        return Ok(());
    }
    let lacks_sense = |(_, x): &(usize, &Token)| {
        is_counted(x) && !b.tokens.iter().any(|y| x.means(y) && spelled_alike(x, y))
    };
    Err(match a.tokens.iter().enumerate().find(lacks_sense) {
        Some((index, _)) => Difference::Sense(a.word(index).to_owned()),
        None => Difference::Roles,
    })
}

fn same_words(a: &Reading, b: &Reading) -> Result<(), Difference> {
    let is_number = |reading: &Reading, index: usize| reading.tokens[index].role == Role::Number;
    match (surplus(a, b), surplus(b, a)) {
        (None, None) => Ok(()),
        (Some(x), None) => Err(Difference::Unmatched(a.word(x).to_owned())),
        (None, Some(y)) => Err(Difference::Unmatched(b.word(y).to_owned())),
        (Some(x), Some(y)) if is_number(a, x) && is_number(b, y) => {
            Err(Difference::Number(a.word(x).to_owned(), b.word(y).to_owned()))
        }
        (Some(x), Some(y)) => Err(Difference::Replaced(a.word(x).to_owned(), b.word(y).to_owned())),
    }
}

/// The first token that `a` has more often than `b`.
fn surplus(a: &Reading, b: &Reading) -> Option<usize> {
    let mut unused: Vec<_> = b.tokens.iter().filter(|t| is_counted(t)).map(|t| t.family).collect();
    a.tokens.iter().position(|token| {
        is_counted(token)
            && unused.iter().position(|&f| f == token.family).map(|at| unused.swap_remove(at)).is_none()
    })
}

/// A bare topic matches a question about it, but two different questions do not match.
fn same_mood(a: u8, b: u8) -> Result<(), Difference> {
    let clash = |bits: u8| a & bits != 0 && b & bits != 0 && a & b & bits == 0;
    if clash(mood::QUESTION) || (a ^ b) & mood::FACT != 0 {
        return Err(Difference::Question);
    }
    let advises = |m: u8| if m & mood::QUESTION & !mood::FACT != 0 && m & mood::TENSE == 0 { m | mood::SHOULD } else { m };
    let (x, y) = (advises(a) & mood::TENSE, advises(b) & mood::TENSE);
    if x != 0 && y != 0 && x & y == 0 && (a & b & mood::QUESTION & !mood::FACT == 0 || (x | y) & mood::PAST != 0) {
        return Err(Difference::Tense);
    }
    Ok(())
}

/// Searches, nearest first, for moves on either side that make the two agree.
fn reconcile(a: &[Token], b: &[Token]) -> bool {
    if agree(a, b) {
        return true;
    }
    let mut work = 0;
    let mut seen = HashSet::new();
    let start = [a.to_vec(), b.to_vec()];
    let mut queue = BinaryHeap::from([Reverse((distance(&neighbours(a), &neighbours(b)), 0, start))]);
    while let Some(Reverse((apart, depth, pair))) = queue.pop() {
        for side in 0..2 {
            let other = &pair[1 - side];
            let target = neighbours(other);
            let mut found = false;
            moves::each(&pair[side], &mut |moved| {
                work += moved.len();
                if found || work > MAX_WORK {
                    return;
                }
                found = agree(&moved, other);
                let now_apart = distance(&neighbours(&moved), &target);
                if now_apart <= apart && depth + 1 < MAX_MOVES {
                    let mut next = [moved, other.clone()];
                    next.swap(0, side);
                    if seen.insert(fingerprint(&next)) {
                        queue.push(Reverse((now_apart, depth + 1, next)));
                    }
                }
            });
            if found || work > MAX_WORK {
                return found;
            }
        }
    }
    false
}

fn fingerprint(pair: &[Vec<Token>; 2]) -> u64 {
    pair.iter().flatten().fold(0, |sum, token| mix(sum ^ token.family) ^ u64::from(token.marks))
}

/// A sorted hash of each two adjacent tokens, with all prepositions taken as one.
fn neighbours(tokens: &[Token]) -> Vec<u64> {
    let families = tokens.iter().map(|token| if is_counted(token) { token.family } else { 1 });
    let mut previous = 0;
    let mut pairs: Vec<_> =
        families.chain([0]).map(|family| mix(std::mem::replace(&mut previous, family)) ^ family).collect();
    pairs.sort_unstable();
    pairs
}

fn distance(a: &[u64], b: &[u64]) -> usize {
    let missing = |a: &[u64], b: &[u64]| a.iter().filter(|pair| b.binary_search(pair).is_err()).count();
    missing(a, b) + missing(b, a)
}

fn agree(a: &[Token], b: &[Token]) -> bool {
    a.len() == b.len()
        && a.iter().zip(b).enumerate().all(|(at, (x, y))| {
            if !is_counted(x) && !is_counted(y) {
                return links_agree(x, y);
            }
            let modifies = |tokens: &[Token]| {
                tokens.get(at + 1).is_some_and(|next| next.role == Role::Term && !next.has(mark::AFTER_ARTICLE))
            };
            x.role == y.role
                && x.means(y)
                && spelled_alike(x, y)
                // Folding both sides would let two phrases trade places.
                && x.marks & y.marks & mark::FOLDED == 0
                && forms_agree(x, y, at == 0, modifies(a))
                && forms_agree(y, x, at == 0, modifies(b))
        })
}

fn spelled_alike(x: &Token, y: &Token) -> bool {
    (x.marks | y.marks) & mark::EXACT == 0 || x.spelling == y.spelling
}

/// Inflection is free, except where it changes who does what.
fn forms_agree(x: &Token, y: &Token, is_first: bool, x_modifies: bool) -> bool {
    match (x.form, y.form) {
        // "Blocked queries" and "blocking queries".
        (Form::Ed, Form::Ing) => !x_modifies && !x.has(mark::PASSIVE),
        // "The client is throttled" and "the client throttles".
        (Form::Ed, Form::Base | Form::S) => !x.has(mark::PASSIVE),
        // "Migration tests" and "migrate the tests".
        (Form::Action, Form::Base | Form::Ing | Form::Ed) => {
            !(is_first && x_modifies) || x.has(mark::FOLDED) || y.has(mark::FOLDED)
        }
        _ => true,
    }
}

fn links_agree(x: &Token, y: &Token) -> bool {
    let either = |marks: u32| x.has(marks) || y.has(marks);
    let roles = (x.role.min(y.role), x.role.max(y.role));
    if x.family == y.family || either(mark::EXACT) {
        return x.means(y);
    }
    match roles {
        (Role::Place, Role::Place) => true,
        (Role::For, Role::To) if either(mark::PURPOSE) => true,
        (Role::Place, Role::To) if either(mark::DESTINATION) => true,
        (Role::From, Role::To) => false,
        _ => x.is_vague() && y.is_vague() && !either(mark::DESTINATION),
    }
}
