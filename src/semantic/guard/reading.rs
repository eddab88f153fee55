//! What is kept of a text: its tokens, its mood, a signature and the form to embed.

use std::collections::HashMap;

use super::stem::Form;
use super::token::{Role, Token, Word, mark, mood};
use super::{hash, mix};

const SHOULD: u64 = hash("=should");
const HAVE: [u64; 3] = [hash("=have"), hash("=has"), hash("=had")];
const TENSELESS: [u64; 3] = [hash("=be"), hash("=been"), hash("=being")];

/// A text as the guard sees it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reading {
    pub(super) tokens: Box<[Token]>,
    pub(super) mood: u8,
    signature: u64,
    canonical: Box<str>,
    /// Where each token's text ends in `canonical`.
    ends: Box<[u32]>,
}

impl Reading {
    pub(super) fn new(words: &[Word], mut mood: u8) -> Option<Self> {
        let mut tokens: Vec<Token> = Vec::with_capacity(words.len());
        let mut ends = Vec::with_capacity(words.len());
        let mut canonical = String::new();
        let mut pause = 0;
        let mut after_be = false;
        for (at, word) in words.iter().enumerate() {
            let mut token = word.token;
            token.role = role_in_context(&token, &words[at + 1..], tokens.is_empty());
            pause |= token.marks & mark::AFTER_PAUSE;
            match token.role {
                Role::Silent => continue,
                Role::Relative => {
                    pause = mark::AFTER_PAUSE;
                    continue;
                }
                Role::Auxiliary => {
                    mood |= tense(&token);
                    after_be |= token.has(mark::BE);
                    continue;
                }
                _ => token.marks |= std::mem::take(&mut pause),
            }
            if token.form == Form::Ed && std::mem::take(&mut after_be) {
                token.marks |= mark::PASSIVE;
            }
            if !canonical.is_empty() {
                canonical.push(' ');
            }
            canonical.push_str(&word.text);
            if token.senses != u32::MAX && token.form == Form::S && !word.text.ends_with('s') {
                canonical.push('s');
            }
            ends.push(canonical.len() as u32);
            tokens.push(token);
        }
        if !tokens.iter().any(|token| token.role.is_content()) {
            return None;
        }
        mood |= opening_mood(words, &tokens);
        mark_prepositions(&mut tokens);
        mark_contrasts(&mut tokens);
        let counted = tokens.iter().filter(|token| is_counted(token));
        let signature = counted.fold(0_u64, |sum, token| sum.wrapping_add(mix(token.family)));
        Some(Self { tokens: tokens.into(), mood, signature, canonical: canonical.into(), ends: ends.into() })
    }

    /// Equal for any two readings that the guard accepts, in every process.
    pub fn signature(&self) -> u64 {
        self.signature
    }

    /// The text to embed.
    pub fn canonical(&self) -> &str {
        &self.canonical
    }

    /// The text of the token at `index`.
    pub(super) fn word(&self, index: usize) -> &str {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before] + 1);
        &self.canonical[start as usize..self.ends[index] as usize]
    }
}

/// Whether a token must be in both texts. Moves add, drop and exchange only the others.
pub fn is_counted(token: &Token) -> bool {
    !token.role.is_link() || token.role == Role::Subordinator
}

fn role_in_context(token: &Token, following: &[Word], is_first: bool) -> Role {
    let next = following.first().map(|word| word.token).filter(|next| !next.has(mark::AFTER_PAUSE));
    match token.role {
        Role::Article => Role::Term,
        // A preposition with no object is a particle: "leave logging on in production".
        role if role.is_link()
            && role != Role::Subordinator
            && next.is_none_or(|next| next.role.is_link()) =>
        {
            Role::Term
        }
        // "Have" owns something unless a participle follows.
        Role::Auxiliary if HAVE.contains(&token.family) => {
            let verb = following.iter().map(|word| word.token);
            let mut verb = verb.skip_while(|next| matches!(next.role, Role::Silent | Role::Operator));
            let helps = verb.next().is_some_and(|verb| {
                verb.has(mark::BE) || verb.form == Form::Ed && !verb.has(mark::AFTER_ARTICLE)
            });
            if helps { Role::Auxiliary } else { Role::Term }
        }
        Role::Relative if is_first || next.is_none() => Role::Operator,
        // "No, restart it" is not "no restart".
        Role::Operator if next.is_none() => Role::Term,
        role => role,
    }
}

fn tense(auxiliary: &Token) -> u8 {
    if auxiliary.family == SHOULD {
        mood::SHOULD
    } else if auxiliary.has(mark::PAST) || HAVE.contains(&auxiliary.family) {
        mood::PAST
    } else if TENSELESS.contains(&auxiliary.family) {
        0
    } else {
        mood::PRESENT
    }
}

/// What the first word says: "is caching enabled" asks for a fact, "deployed it" reports one.
fn opening_mood(words: &[Word], tokens: &[Token]) -> u8 {
    let first = words[0].token;
    if first.family == SHOULD {
        mood::WHETHER
    } else if first.role == Role::Auxiliary && tokens[0].role != Role::Operator {
        mood::FACT
    } else if tokens[0].form == Form::Ed && tokens[0].has(mark::VERB) {
        mood::PAST
    } else {
        0
    }
}

/// Notes what each preposition means after the verb that governs it.
fn mark_prepositions(tokens: &mut [Token]) {
    let mut verb = 0;
    let has_route = [Role::From, Role::To].iter().all(|role| tokens.iter().any(|t| t.role == *role));
    for at in 0..tokens.len() {
        let token = tokens[at];
        let opens = at == 0
            || token.has(mark::AFTER_PAUSE)
            || matches!(tokens[at - 1].role, Role::Operator | Role::Conjunction | Role::To);
        let is_verb = opens || matches!(token.form, Form::Ed | Form::Ing) || token.has(mark::VERB);
        if is_verb && token.has(mark::PLACES | mark::ATTACHES) {
            verb = token.marks;
        }
        let next = tokens.get(at + 1);
        let before_number = next.is_some_and(|next| next.role == Role::Number);
        tokens[at].marks |= match token.role {
            // "In 5 minutes", "for 5 minutes" and "at 5" are three things.
            Role::Place | Role::For if before_number => mark::EXACT,
            Role::For if next.is_some_and(|next| next.form == Form::Ing) => mark::PURPOSE,
            Role::Place | Role::To if verb & mark::PLACES != 0 => mark::DESTINATION,
            Role::To | Role::From if verb & mark::ATTACHES != 0 && !has_route && !before_number => {
                mark::VAGUE
            }
            _ => 0,
        };
    }
}

/// A text that uses two forms of one word sets them against each other: "rename user to users".
fn mark_contrasts(tokens: &mut [Token]) {
    let mut spellings = HashMap::with_capacity(tokens.len());
    for token in tokens.iter().filter(|token| token.role == Role::Term) {
        let spelling = Some(token.spelling);
        let seen = spellings.entry(token.family).or_insert(spelling);
        *seen = seen.filter(|seen| *seen == token.spelling);
    }
    for token in tokens.iter_mut().filter(|token| spellings.get(&token.family) == Some(&None)) {
        token.marks |= mark::EXACT;
    }
}
