//! Compares two readings: the same words, the same mood, and an order that moves can reconcile.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};

use super::reading::Reading;
use super::stem::Form;
use super::token::{Mark, Mood, Role, Token};
use super::{mix, moves, runs};

/// The most changes of word order that may lie between two texts.
const MAX_MOVES: usize = 5;
/// The search gives up, and the texts differ, after it has looked at this many tokens.
const MAX_WORK: usize = 5_000;
/// Longer texts have too many moves to list, and must agree as they stand.
const MAX_TOKENS: usize = 48;

/// Why two texts are not the same request.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Difference {
    #[error("the numbers differ: {0} and {1}")]
    Number(String, String),
    #[error("{0:?} and {1:?} are not known to mean the same")]
    Replaced(String, String),
    #[error("only one text has {0:?}")]
    Unmatched(String),
    #[error("they ask different kinds of question")]
    Question,
    #[error("one asks about \"I\" or \"we\", and the other about \"you\"")]
    Person,
    #[error("what may be the text that a task is done on must be the same word for word")]
    Passage,
    #[error("only one text has an \"a\" that may be a name, as in \"vitamin a\"")]
    Letter,
    #[error("they differ in tense, or in what is and what should be")]
    Tense,
    #[error("the same words are in different roles: their order, form or prepositions differ")]
    Roles,
}

pub fn compare(a: &Reading, b: &Reading) -> Result<(), Difference> {
    if let Err(difference) = same_words(a, b, Token::is_counted) {
        // This only improves the reason. "Add" is a light word and so is not counted, but the user
        // should read that "add" and "remove" differ, and not that only one text has "remove".
        let fuller = same_words(a, b, |token| !token.is_preposition()).err();
        let is_exchange = |fuller: &Difference| matches!(fuller, Difference::Replaced(..));
        let is_lone = matches!(difference, Difference::Unmatched(_));
        return Err(fuller.filter(|fuller| is_lone && is_exchange(fuller)).unwrap_or(difference));
    }
    if !a.passage.agrees_with(&b.passage) {
        return Err(Difference::Passage);
    }
    same_mood(a.mood, b.mood)?;
    // The search can give up early, so the two are put in a fixed order. Otherwise the verdict
    // could depend on which text was stored first.
    if reconcile(&a.min(b).tokens, &a.max(b).tokens) {
        return Ok(());
    }
    // The texts differ. The rest only looks for the reason that is most useful to the user.
    for (x, token) in a.tokens.iter().enumerate().filter(|(_, token)| token.is_counted()) {
        if !b.tokens.iter().any(|other| token.means(other) && spelled_alike(token, other))
            && let Some(y) = b.tokens.iter().position(|other| other.family == token.family)
        {
            return Err(Difference::Replaced(a.word(x), b.word(y)));
        }
    }
    same_words(a, b, |token| !token.is_vague())?;
    if lacks_letter(a, b) || lacks_letter(b, a) {
        return Err(Difference::Letter);
    }
    Err(Difference::Roles)
}

/// Whether a word follows a possible letter in `a`, and has no article at all in `b`.
fn lacks_letter(a: &Reading, b: &Reading) -> bool {
    let mut lettered = a.tokens.iter().filter(|token| token.has(Mark::AFTER_LETTER));
    lettered.any(|x| !b.tokens.iter().any(|y| x.means(y) && y.has(Mark::AFTER_ARTICLE)))
}

fn same_words(a: &Reading, b: &Reading, counts: fn(&Token) -> bool) -> Result<(), Difference> {
    let is_number = |reading: &Reading, index: usize| reading.tokens[index].role == Role::Number;
    match (surplus(a, b, counts), surplus(b, a, counts)) {
        (None, None) => Ok(()),
        (Some(x), None) => Err(Difference::Unmatched(a.word(x))),
        (None, Some(y)) => Err(Difference::Unmatched(b.word(y))),
        (Some(x), Some(y)) if is_number(a, x) && is_number(b, y) => {
            Err(Difference::Number(a.word(x), b.word(y)))
        }
        (Some(x), Some(y)) => Err(Difference::Replaced(a.word(x), b.word(y))),
    }
}

/// The first token that `a` has more often than `b`.
fn surplus(a: &Reading, b: &Reading, counts: fn(&Token) -> bool) -> Option<usize> {
    let mut unused: Vec<_> = b.tokens.iter().filter(|t| counts(t)).map(|t| t.family).collect();
    a.tokens.iter().position(|token| {
        counts(token)
            && unused
                .iter()
                .position(|&f| f == token.family)
                .map(|at| unused.swap_remove(at))
                .is_none()
    })
}

/// Checks that two texts ask the same kind of question, about the same person and time. A text
/// that asks nothing, such as "key rotation", agrees with most questions about its topic.
pub fn same_mood(a: Mood, b: Mood) -> Result<(), Difference> {
    let clash = |kinds| a.intersects(kinds) && b.intersects(kinds) && !(a & b).intersects(kinds);
    if clash(Mood::QUESTION) || (a ^ b).contains(Mood::FACT) {
        return Err(Difference::Question);
    }
    if clash(Mood::ANYONE) {
        return Err(Difference::Person);
    }
    // A request for advice is about what should be, whatever its verb. So "how to rotate keys"
    // differs in tense from "how were keys rotated".
    let tense = |m: Mood| {
        if m.intersects(Mood::ADVICE) && !m.intersects(Mood::PAST) {
            Mood::SHOULD
        } else {
            m & Mood::TENSE
        }
    };
    // Two requests for advice still differ if each states its tense: "how is it done" is not "how
    // should it be done". "How do we" states neither, and so matches both.
    let stated = [a & Mood::TENSE, b & Mood::TENSE];
    let is_against_should = stated.contains(&Mood::PRESENT) && stated.contains(&Mood::SHOULD);
    if !tense(a).is_empty() && !tense(b).is_empty() && !tense(a).intersects(tense(b))
        || (a & b).contains(Mood::HOW) && is_against_should
    {
        return Err(Difference::Tense);
    }
    Ok(())
}

/// Searches for moves, in either text, that make the two agree. It goes on from the pair whose word
/// orders are closest, and never takes a move that brings them further apart.
fn reconcile(a: &[Token], b: &[Token]) -> bool {
    if agree(a, b) {
        return true;
    }
    if a.len().max(b.len()) > MAX_TOKENS {
        return false;
    }
    let mut work = 0;
    let mut seen = HashSet::new();
    let start = [a.to_vec(), b.to_vec()];
    let mut queue =
        BinaryHeap::from([Reverse((distance(&neighbours(a), &neighbours(b)), 0, start))]);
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
    pair.iter().flatten().fold(0, |sum, token| mix(sum ^ token.family) ^ token.marks.bits())
}

/// A sorted hash of each two adjacent tokens, with all prepositions taken as one.
fn neighbours(tokens: &[Token]) -> Vec<u64> {
    let families = tokens.iter().map(|token| if token.is_preposition() { 1 } else { token.family });
    let mut previous = 0;
    let mut pairs: Vec<_> = families
        .chain([0])
        .map(|family| mix(std::mem::replace(&mut previous, family)) ^ family)
        .collect();
    pairs.sort_unstable();
    pairs
}

/// How many pairs of adjacent tokens are in only one of two texts.
fn distance(a: &[u64], b: &[u64]) -> usize {
    let missing =
        |a: &[u64], b: &[u64]| a.iter().filter(|pair| b.binary_search(pair).is_err()).count();
    missing(a, b) + missing(b, a)
}

/// Whether two texts say the same in the order in which they now stand.
fn agree(a: &[Token], b: &[Token]) -> bool {
    a.len() == b.len()
        && folds_agree(a, b)
        && articles_agree(a, b)
        && brackets_agree(a, b)
        && a.iter().zip(b).enumerate().all(|(at, (x, y))| {
            if x.is_preposition() && y.is_preposition() {
                return links_agree(x, y);
            }
            x.role == y.role
                && x.means(y)
                && x.is_counted() == y.is_counted()
                && spelled_alike(x, y)
                && marks_agree(x, &b[at..])
                && marks_agree(y, &a[at..])
                && forms_agree(&a[at..], &b[at..], at == 0)
                && forms_agree(&b[at..], &a[at..], at == 0)
        })
}

/// Between two or more operators, brackets decide the meaning: "(2 + 3) * 4", "(A or B) and C".
fn brackets_agree(a: &[Token], b: &[Token]) -> bool {
    let is_operator = |token: &&Token| token.role == Role::Conjunction || token.has(Mark::SYMBOL);
    let is_moved = |(x, y): (&Token, &Token)| (x.marks ^ y.marks).contains(Mark::AFTER_BRACKET);
    !a.iter().zip(b).any(is_moved) || a.iter().filter(is_operator).count() < 2
}

/// An article inside a run of words shows where the verb ends. "Load the test data" is not "load
/// test the data", and "tests for the fix" must not fold into "fix the tests".
fn articles_agree(a: &[Token], b: &[Token]) -> bool {
    let opens =
        |tokens: &[Token]| tokens[0].has(Mark::AFTER_ARTICLE) && !tokens[0].has(Mark::FOLDED);
    let splits = |tokens: &[Token]| tokens.get(1).is_some_and(|next| next.has(Mark::AFTER_ARTICLE));
    let (mut only_a, mut only_b) =
        (opens(a) && !opens(b) && splits(b), opens(b) && !opens(a) && splits(a));
    for at in 1..a.len() {
        if !a[at - 1].role.is_content() || a[at].has(Mark::GAP) || b[at].has(Mark::GAP) {
            (only_a, only_b) = (false, false);
            continue;
        }
        let articles = (a[at].has(Mark::AFTER_ARTICLE), b[at].has(Mark::AFTER_ARTICLE));
        let is_noun = |tokens: &[Token]| {
            tokens[at - 1].has(Mark::FOLDED) && !tokens[at - 1].has(Mark::MADE_VERB)
        };
        if articles == (true, false) && is_noun(b) || articles == (false, true) && is_noun(a) {
            return false;
        }
        only_a |= articles == (true, false);
        only_b |= articles == (false, true);
        if only_a && only_b {
            return false;
        }
    }
    true
}

/// Refuses a compound that both texts reached by folding (see `moves`), as that lets two words trade
/// places: "A depends on B" and "B depends on A" would both become "A B depends". It is safe if one
/// text folded the same words as the other and more.
fn folds_agree(a: &[Token], b: &[Token]) -> bool {
    let (mut only_a, mut only_b, mut both) = (false, false, false);
    for (at, (x, y)) in a.iter().zip(b).enumerate() {
        let folded = (x.has(Mark::FOLDED), y.has(Mark::FOLDED));
        only_a |= folded == (true, false);
        only_b |= folded == (false, true);
        both |= folded == (true, true);
        if a.get(at + 1).is_none_or(|next| !next.role.is_content()) {
            if only_a == only_b && (only_a || both) {
                return false;
            }
            (only_a, only_b, both) = (false, false, false);
        }
    }
    true
}

/// Whether the marks that reading and moves left on `x` allow it to match the first token of `other`.
fn marks_agree(x: &Token, other: &[Token]) -> bool {
    let y = &other[0];
    let clashes = |of_x, of_y| x.has(of_x) && y.has(of_y);
    // A word can carry both of two opposed marks. It must still match another that carries both.
    let opposed = |one, other| clashes(one, other) && (x.marks ^ y.marks).intersects(one | other);
    let is_action = matches!(y.form, Form::Action | Form::Ing) && !y.has(Mark::MADE_NOUN);
    let is_verb = clashes(Mark::AFTER_AUXILIARY, Mark::AFTER_AUXILIARY) || x.is_have();
    let shifts_tense = is_verb && opposed(Mark::PAST, Mark::PRESENT);
    x.has(Mark::YOURS) == y.has(Mark::YOURS)
        && (!x.has(Mark::AFTER_LETTER) || y.has(Mark::AFTER_ARTICLE | Mark::AFTER_LETTER))
        && !shifts_tense
        && !opposed(Mark::USED, Mark::ADDED)
        && (!clashes(Mark::SWAPPED, Mark::SWAPPED) || clashes(Mark::SORTED, Mark::SORTED))
        && (!x.has(Mark::MADE_VERB) || can_be_verb(other))
        && (!x.has(Mark::MADE_NOUN) || is_action)
}

/// "Handling errors" starts with a verb; "logging format" and "storage object" do not.
fn can_be_verb(tokens: &[Token]) -> bool {
    let object = &tokens[1..runs::run_end(tokens, 1)];
    !tokens[0].has(Mark::FOLDED | Mark::AFTER_ARTICLE)
        && match tokens[0].form {
            Form::Base | Form::Ed => true,
            Form::Ing => match object {
                [noun] => noun.form == Form::S || noun.has(Mark::AFTER_ARTICLE),
                _ => true,
            },
            Form::S | Form::Action => false,
        }
}

fn spelled_alike(x: &Token, y: &Token) -> bool {
    !(x.marks | y.marks).contains(Mark::EXACT) || x.spelling == y.spelling
}

/// Whether the first tokens of `a` and `b` may differ in inflection as they do. They may, except in
/// the cases below, each of which names two texts that must not match.
fn forms_agree(a: &[Token], b: &[Token], is_first: bool) -> bool {
    let (x, y) = (&a[0], &b[0]);
    let has_object =
        |tokens: &[Token]| tokens.get(1).is_some_and(|next| next.has(Mark::AFTER_ARTICLE));
    let modifies = a.get(1).is_some_and(|next| next.role == Role::Term) && !has_object(a);
    match (x.form, y.form) {
        // "Blocked queries" and "blocking queries".
        (Form::Ed, Form::Ing) => !modifies && !x.has(Mark::PASSIVE),
        // "The client is throttled" and "the client throttles"; "locked tables" and "lock tables".
        (Form::Ed, Form::Base | Form::S) => {
            let is_tenseless = y.has(Mark::PAST | Mark::NOUN) || is_first && !modifies;
            !x.has(Mark::PASSIVE) && is_tenseless
        }
        // "Users who were invited" and "users who invited".
        (Form::Ed, Form::Ed) if x.has(Mark::PASSIVE) && !y.has(Mark::PASSIVE) => {
            !y.has(Mark::AFTER_RELATIVE) && !has_object(b)
        }
        // "User-service" and "users-service" are two names.
        (Form::Base, Form::S) if x.has(Mark::HYPHENATED) && y.has(Mark::HYPHENATED) => false,
        // "On Monday" and "on Mondays".
        (Form::Base, Form::S) if x.has(Mark::TIME) => false,
        // "The client should retry" and "the client retries".
        (Form::Base, Form::S) => {
            is_first
                || !x.has(Mark::AFTER_AUXILIARY)
                || y.has(Mark::AFTER_AUXILIARY)
                || x.has(Mark::PRESENT | Mark::PAST)
        }
        // "Migration tests" and "migrate the tests"; but "deploy pipeline" may be a noun.
        (Form::Action, Form::Base | Form::Ing | Form::Ed) if is_first && modifies => {
            let is_verb =
                y.has(Mark::VERB) && !y.has(Mark::ACTION | Mark::FOLDED | Mark::AFTER_ARTICLE);
            x.has(Mark::FOLDED) || !is_verb && !has_object(b)
        }
        _ => true,
    }
}

/// Whether two prepositions may stand for each other, as "in" and "on" mostly do.
fn links_agree(x: &Token, y: &Token) -> bool {
    let either = |marks: Mark| x.has(marks) || y.has(marks);
    let roles = (x.role.min(y.role), x.role.max(y.role));
    if x.family == y.family || either(Mark::EXACT) {
        return x.means(y) && spelled_alike(x, y);
    }
    match roles {
        (Role::Place, Role::Place) => true,
        _ if either(Mark::WHEN) => false,
        (Role::For, Role::To) if either(Mark::PURPOSE) => true,
        (Role::Place, Role::To) if either(Mark::DESTINATION) => true,
        (Role::From, Role::To) => false,
        _ => x.is_vague() && y.is_vague() && !either(Mark::DESTINATION),
    }
}
