//! The loose level's check. Where `compare` lists what may differ, this lists what may not:
//! numbers, identifiers, negation, opposites, direction and the kind of question.

mod direction;
mod opposites;
mod side;

pub use opposites::Opposites;

use super::compare::{self, Difference};
use super::lexicon::Lexicon;
use super::token::{Mark, Mood, Role, Token};
use super::{ReadText, words};
use side::{Side, only};

const NEGATIONS: &str = "not no never neither none nothing nobody nowhere without unless except \
    instead non hardly barely isnt arent wasnt werent didnt wont shouldnt couldnt hasnt havent";
const QUESTION_WORDS: [&str; 5] = ["how", "why", "when", "where", "who"];

/// Why two texts cannot be the same request, however close their embeddings are.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error("the number {0:?} is not in both texts, or counts something else")]
    Number(String),
    #[error("only one text names {0:?}")]
    Identifier(String),
    #[error("{0:?} negates something in only one text")]
    Negation(String),
    #[error("{0:?} and {1:?} are opposites")]
    Opposites(String, String),
    #[error("the texts differ only in {0:?} and {1:?}, which may be opposites or two names")]
    Exchanged(String, String),
    #[error("the texts differ only in {0:?}, which narrows the request")]
    Narrowed(String),
    #[error("the same words are in different roles, or the direction is reversed")]
    Direction,
    #[error("they ask different kinds of question")]
    Question,
    #[error("what may be the text that a task is done on differs only in small words")]
    Passage,
}

pub fn check(
    lexicon: &Lexicon,
    opposites: &Opposites,
    [first, second]: [ReadText; 2],
) -> Result<(), Conflict> {
    let (a, b) = (first.reading, second.reading);
    let sides = [Side::new(first.text, a, b), Side::new(second.text, b, a)];
    let both_ways = |check: &dyn Fn(&Side, &Side) -> Option<Conflict>| {
        check(&sides[0], &sides[1]).or_else(|| check(&sides[1], &sides[0])).map_or(Ok(()), Err)
    };
    both_ways(&number)?;
    both_ways(&identifier)?;
    both_ways(&negation)?;
    both_ways(&|a, b| opposites.find(lexicon, a, b))?;
    both_ways(&question)?;
    both_ways(&exchanged)?;
    both_ways(&|a, b| direction::is_reversed(a, b).then_some(Conflict::Direction))?;
    // Three more conflicts show only when the texts have nearly the same words, and the strict
    // level's comparison finds those. Its other objections are to rewording, which is allowed here.
    match compare::compare(a, b) {
        Err(Difference::Roles) => Err(Conflict::Direction),
        Err(Difference::Letter) => Err(Conflict::Identifier("a".to_owned())),
        Err(Difference::Passage) => Err(Conflict::Passage),
        _ => Ok(()),
    }
}

/// Each number must be in both texts as often, and must count the same thing: "5 minutes" is not
/// "5 hours". The "one" in "the old one" is no number.
fn number(a: &Side, b: &Side) -> Option<Conflict> {
    let unit = |side: &Side, at: usize| {
        let next = side.tokens.get(at + 1).filter(|_| words::is_number(side.words[at]));
        next.copied().filter(|next| next.role == Role::Term && !next.has(Mark::GAP))
    };
    let numbers = |side: &Side| side.find(|token| token.role == Role::Number).collect();
    let changed = surplus(numbers(a), numbers(b), |&x, &y| {
        a.tokens[x].means(&b.tokens[y])
            && unit(a, x).zip(unit(b, y)).is_none_or(|(x, y)| x.means(&y))
    });
    let is_pronoun = |at: usize| {
        let counts =
            a.tokens.get(at + 1).is_some_and(|next| a.is_shared(next) && next.role == Role::Term);
        matches!(a.words[at], "one" | "ones") && !counts
    };
    let at = changed.into_iter().find(|&at| !is_pronoun(at))?;
    Some(Conflict::Number(a.word(at)))
}

/// What is not an ordinary word must be in both texts: a path, a flag, a symbol, a day, a name.
/// What is quoted must also be spelled the same.
fn identifier(a: &Side, b: &Side) -> Option<Conflict> {
    let is_identifier = |&at: &usize| {
        let (token, word) = (&a.tokens[at], a.words[at]);
        token.role == Role::Term
            && !matches!(word, "e.g" | "i.e")
            // "Reads/writes" is "reads and writes".
            && !word.split('/').all(|part| b.words.contains(&part))
            && (token.has(Mark::TIME)
                || word.len() == 1
                || !word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b' ')
                || a.is_name(at)
                || a.is_name_part(at))
    };
    let respelled = || {
        let others = words::split(b.text);
        let mut quoted = words::split(a.text).into_iter().filter(|piece| piece.quoted);
        Some(quoted.find(|piece| others.iter().all(|other| other.text != piece.text))?.text)
    };
    let changed = a.unmatched().find(is_identifier).map(|at| a.word(at));
    changed.or_else(respelled).map(Conflict::Identifier)
}

/// Each negation must be in both texts, and must not have moved to another word.
fn negation(a: &Side, b: &Side) -> Option<Conflict> {
    let negated = |side: &Side| -> Vec<(usize, Vec<u64>)> {
        let negations = (0..side.words.len()).filter(|&at| negates(side, at));
        negations.map(|at| (at, side.scope(at))).collect()
    };
    let unpaired = surplus(negated(a), negated(b), |(_, x), (_, y)| {
        y.is_empty() || x.first().is_none_or(|first| y.contains(first))
    });
    Some(Conflict::Negation(a.word(unpaired.first()?.0)))
}

fn negates(side: &Side, at: usize) -> bool {
    match side.words[at] {
        "instead" => side.tokens[at].is_preposition(),
        "fail" | "fails" | "failed" | "failing" => side.words.get(at + 1) == Some(&"to"),
        phrase => phrase.split(' ').any(|word| NEGATIONS.split(' ').any(|known| known == word)),
    }
}

/// Refuses texts that differ in a single word, or in one word put before a noun. No table can list
/// every opposite and every name, and a single changed word is most often one of those.
fn exchanged(a: &Side, b: &Side) -> Option<Conflict> {
    let counted = |side: &Side| side.find(Token::is_counted).collect::<Vec<_>>();
    let lone = |a: &Side, b: &Side| {
        only(surplus(counted(a), counted(b), |&x, &y| a.tokens[x].means(&b.tokens[y])).into_iter())
    };
    let before_one_word = || {
        a.unmatched().find_map(|x| {
            let y = b.unmatched().find(|&y| a.head(x).is_some() && a.head(x) == b.head(y))?;
            Some((x, y))
        })
    };
    let agree = |(x, y): &(&Token, &Token)| x.means(y);
    let start = a.tokens.iter().zip(b.tokens).take_while(agree).count();
    let (rest_a, rest_b) = (&a.tokens[start..], &b.tokens[start..]);
    let end = rest_a.iter().rev().zip(rest_b.iter().rev()).take_while(agree).count();
    // These are the lengths of what differs, once the common start and end are taken off.
    let (x, y) = match (rest_a.len() - end, rest_b.len() - end) {
        (1..=2, 1..=2) if rest_a[0].is_vague() && rest_b[0].is_vague() => return None,
        // "Delete old logs" and "delete logs".
        (1, 0) if a.is_short() && a.head(start).is_some() => {
            return Some(Conflict::Narrowed(a.word(start)));
        }
        (1, 1..=2) => (start, start),
        _ if a.is_short() && b.is_short() => lone(a, b).zip(lone(b, a)).or_else(before_one_word)?,
        _ => return None,
    };
    Some(Conflict::Exchanged(a.word(x), b.word(y)))
}

/// Refuses different kinds of question: "how" against "why", either of those against one that asks
/// for a yes or a no, and "can I" against "can you".
fn question(a: &Side, b: &Side) -> Option<Conflict> {
    let asks = |side: &Side| {
        let how = side.mood.contains(Mood::HOW).then_some("how");
        how.or_else(|| QUESTION_WORDS.into_iter().find(|word| side.words[0] == *word))
    };
    let is_yes_or_no =
        b.mood.intersects(Mood::FACT | Mood::WHETHER | Mood::POSSIBLE) || b.words[0] == "can";
    let differs = asks(a).is_some_and(|word| asks(b).map_or(is_yes_or_no, |other| word != other));
    let mood = compare::same_mood(a.mood, b.mood);
    (differs || matches!(mood, Err(Difference::Question | Difference::Person)))
        .then_some(Conflict::Question)
}

/// Pairs each item of `a` with an unused item of `b` that fits it, and returns those left unpaired.
fn surplus<T>(mut a: Vec<T>, mut b: Vec<T>, fits: impl Fn(&T, &T) -> bool) -> Vec<T> {
    a.retain(|x| b.iter().position(|y| fits(x, y)).map(|at| b.remove(at)).is_none());
    a
}
