//! One of the two texts of a check, and which of its words the other has.

use crate::semantic::guard::{
    reading::Reading,
    token::{Mark, Mood, Role, Token},
};

/// A text of up to this many words cannot be reworded much, so any change in it is suspect.
const SHORT_TEXT: usize = 6;
/// How many of the words after it a negation or a verb is taken to act on.
const REACH: usize = 3;

pub struct Side<'a> {
    pub text: &'a str,
    pub tokens: &'a [Token],
    pub words: Vec<&'a str>,
    pub mood: Mood,
    other: &'a [Token],
}

impl<'a> Side<'a> {
    pub fn new(text: &'a str, own: &'a Reading, other: &'a Reading) -> Self {
        Self {
            text,
            tokens: &own.tokens,
            words: own.words().collect(),
            mood: own.mood,
            other: &other.tokens,
        }
    }

    pub fn word(&self, at: usize) -> String {
        self.words[at].to_owned()
    }

    pub fn find(&self, wanted: impl Fn(&Token) -> bool) -> impl Iterator<Item = usize> {
        (0..self.tokens.len()).filter(move |&at| wanted(&self.tokens[at]))
    }

    /// The words that the other text lacks.
    pub fn unmatched(&self) -> impl Iterator<Item = usize> {
        self.find(|token| !self.is_shared(token))
    }

    pub fn is_short(&self) -> bool {
        self.find(|token| !token.is_preposition()).count() <= SHORT_TEXT
    }

    pub fn is_shared(&self, token: &Token) -> bool {
        self.other.iter().any(|other| token.means(other))
    }

    /// Where the other text has this word, if each has it just once.
    pub fn partner(&self, at: usize) -> Option<usize> {
        let family = self.tokens[at].family;
        only(self.find(|own| own.family == family))?;
        only((0..self.other.len()).filter(|&at| self.other[at].family == family))
    }

    /// The words that the one at `at` acts on, of those that both texts have.
    pub fn scope(&self, at: usize) -> Vec<u64> {
        let rest = self.tokens[at + 1..].iter().take_while(|next| !next.has(Mark::AFTER_PAUSE));
        let shared = rest.take(REACH).filter(|next| next.role.is_content() && self.is_shared(next));
        shared.map(|token| token.family).collect()
    }

    /// The family of the word that directly follows the one at `at`, if the two form a phrase such as
    /// "old logs".
    pub fn head(&self, at: usize) -> Option<u64> {
        let two = self.tokens.get(at..at + 2)?;
        let is_phrase = two.iter().all(|token| token.role == Role::Term && token.is_counted());
        (is_phrase && !two[1].has(Mark::GAP)).then_some(two[1].family)
    }

    /// Whether a hyphen binds the word to one that is in the other text too, and bound there:
    /// "billing-api" and "orders-api".
    pub fn is_name_part(&self, at: usize) -> bool {
        let is_bound = |token: &Token| token.has(Mark::HYPHENATED) && token.role == Role::Term;
        let mut around = self.tokens.iter().take(at + 2).skip(at.saturating_sub(1));
        is_bound(&self.tokens[at])
            && around.any(|own| {
                is_bound(own) && self.other.iter().any(|other| is_bound(other) && other.means(own))
            })
    }

    /// Whether the word has a capital that the start of a sentence does not explain.
    pub fn is_name(&self, at: usize) -> bool {
        let mut opens = true;
        self.text.split_whitespace().any(|chunk| {
            let skip = usize::from(std::mem::replace(&mut opens, chunk.ends_with(['.', '?', '!'])));
            let mut parts = chunk.split(|c: char| !c.is_alphanumeric());
            chunk.chars().skip(skip).any(char::is_uppercase)
                && parts.any(|part| {
                    part.chars().any(char::is_uppercase) && part.to_lowercase() == self.words[at]
                })
        })
    }
}

/// The iterator's item, if it has exactly one.
pub fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
