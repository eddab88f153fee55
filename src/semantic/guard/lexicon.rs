//! Word forms, synonyms and word classes: the built-in tables, and the user's synonyms.

use std::collections::HashMap;

use super::stem::{Form, stem, without_tense};
use super::token::{Mark, Role, Token, Word, ends_in_verb};
use super::{entries, hash, mix, words};

const MAX_PHRASE_WORDS: usize = 6;
/// Before these, "a" means 1.
const TIME_UNITS: [&str; 6] = ["minute", "hour", "day", "week", "month", "year"];
/// Before these, "a" is kept as a word: "a few" is not "few".
const QUANTITIES: [&str; 3] = ["few", "little", "number"];

/// A group of synonyms in the settings that cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SynonymError {
    #[error("synonym group {group} needs at least two words or phrases")]
    TooFew { group: usize },
    #[error(
        "synonym group {group}: {phrase:?} must have 1 to {MAX_PHRASE_WORDS} words, not counting articles"
    )]
    Length { group: usize, phrase: String },
    #[error(
        "synonym group {group}: {phrase:?} is a grammatical word, which cannot be given synonyms"
    )]
    Grammatical { group: usize, phrase: String },
    #[error(
        "synonym group {group} chains more than {} groups together through shared words",
        u32::BITS
    )]
    Chained { group: usize },
}

/// All the words that a chain of synonym groups connects. They share one id, so that synonyms give
/// the same signature. Whether two of them really match is decided by their `senses`.
struct Family {
    id: u64,
    /// How many groups it has. Each has one bit in its members' `senses`.
    groups: u32,
    members: Vec<u64>,
}

/// A word or phrase that is in a synonym group.
#[derive(Clone, Default)]
struct Member {
    family: usize,
    senses: u32,
    /// The first word of the first group that has this member. The member takes that word's class,
    /// and is replaced by it in the canonical form.
    head: Option<Word>,
    /// Like `head`, but from a group marked with `~`. It is used only where the member is a verb.
    verb_head: Option<Word>,
}

#[derive(Default)]
pub struct Lexicon {
    /// Words that the stemmer would get wrong, by spelling.
    forms: HashMap<u64, (u64, Form)>,
    classes: HashMap<u64, (Role, Mark)>,
    /// The base form of each word in the tables.
    bases: HashMap<u64, &'static str>,
    families: Vec<Family>,
    /// The words and phrases that have synonyms, by their `key`.
    members: HashMap<u64, Member>,
    /// The length of the longest phrase that starts with a word.
    longest: HashMap<u64, usize>,
}

impl Lexicon {
    pub fn new(synonyms: &[Vec<String>]) -> Result<Self, SynonymError> {
        let mut lexicon = Self::default();
        lexicon.load_forms();
        lexicon.load_classes();
        let tables = [include_str!("data/synonyms.txt"), include_str!("data/abbreviations.txt")];
        for line in tables.into_iter().flat_map(entries) {
            let group = line.trim_start_matches('~');
            let phrases: Vec<_> = group.split(',').map(|phrase| lexicon.split(phrase)).collect();
            lexicon
                .join(&phrases, group.len() < line.len())
                .ok_or(SynonymError::Chained { group: 0 })?;
        }
        for (index, group) in synonyms.iter().enumerate() {
            lexicon.add_user_group(index + 1, group)?;
        }
        Ok(lexicon)
    }

    /// The words of a text, stemmed and classed, without articles.
    pub fn split(&self, text: &str) -> Vec<Word> {
        let pieces = words::split(text);
        let mut found: Vec<Word> = Vec::with_capacity(pieces.len());
        for piece in pieces {
            let mut token = self.token(&piece.text);
            // These roles leave no token, so a name that is spelled like one of them would be lost.
            let is_name = piece.in_capitals
                && matches!(token.role, Role::Article | Role::Silent | Role::Auxiliary);
            if piece.quoted || is_name {
                token.marks = Mark::EXACT;
                token.role = if token.role == Role::Number { Role::Number } else { Role::Term };
            }
            if piece.after_pause {
                token.marks |= Mark::AFTER_PAUSE;
            }
            if piece.after_bracket {
                token.marks |= Mark::AFTER_BRACKET;
            }
            if piece.hyphenated {
                token.marks |= Mark::HYPHENATED;
            }
            if !piece.text.contains(char::is_alphanumeric) {
                token.marks |= Mark::SYMBOL;
            }
            if let Some(article) =
                found.last_mut().filter(|last| matches!(last.text.as_str(), "a" | "an"))
                && article.token.role == Role::Article
                && TIME_UNITS.contains(&piece.text.as_str())
            {
                article.token = self.token("1");
                article.plain = Some("1".to_owned());
            }
            // With no noun after it an article is a name, as in "move from plan a to plan b".
            let is_quantity = QUANTITIES.contains(&piece.text.as_str())
                && found.last().is_some_and(|last| last.text == "a");
            let takes_article = token.role <= Role::Operator && !piece.after_pause && !is_quantity;
            if let Some(article) =
                found.pop_if(|last| takes_article && last.token.role == Role::Article)
            {
                token.marks |=
                    Mark::AFTER_ARTICLE | article.token.marks & (Mark::GAP | Mark::YOURS);
                if article.text == "a" && (token.form == Form::S || !ends_in_verb(&found)) {
                    token.marks |= Mark::AFTER_LETTER;
                }
            }
            let plain = match token.form {
                _ if piece.quoted => None,
                Form::S => None,
                form => self.bases.get(&token.family).map(|&base| base.to_owned()).or_else(|| {
                    matches!(form, Form::Ing | Form::Ed).then(|| without_tense(&piece.text))?
                }),
            };
            found.push(Word { token, text: piece.text, plain });
        }
        found
    }

    /// Replaces each word or phrase that has synonyms by its family.
    pub fn resolve(&self, words: Vec<Word>) -> Vec<Word> {
        let mut resolved: Vec<Word> = Vec::with_capacity(words.len());
        let mut rest = words.into_iter();
        loop {
            let found = self.longest_member(rest.as_slice());
            let Some(mut word) = rest.next() else {
                return resolved;
            };
            if let Some((length, member)) = found {
                rest.by_ref().take(length - 1).for_each(|part| absorb(&mut word, &part));
                (word.token.family, word.token.senses) =
                    (self.families[member.family].id, member.senses);
                // The signature leaves light words out. So all of a family must be light or none, or
                // two synonyms would give different signatures.
                let light = self
                    .classes
                    .get(&word.token.family)
                    .map_or(Mark::empty(), |class| class.1 & Mark::LIGHT);
                word.token.marks = word.token.marks & !Mark::LIGHT | light;
                let stands_as_verb = !word.token.has(Mark::AFTER_ARTICLE)
                    && matches!(word.token.form, Form::Base | Form::Ing | Form::Ed)
                    && (word.token.has(Mark::AFTER_PAUSE)
                        || resolved.last().is_none_or(|last| {
                            matches!(
                                last.token.role,
                                Role::Operator | Role::Conjunction | Role::To | Role::Silent
                            )
                        }));
                let head =
                    member.verb_head.as_ref().filter(|_| stands_as_verb).or(member.head.as_ref());
                if let Some(head) = head.filter(|_| !word.token.has(Mark::EXACT)) {
                    word.token.role = head.token.role;
                    word.token.marks &= !Mark::PLAIN_VERB;
                    word.token.marks |= head.token.marks & !Mark::LIGHT;
                    let is_plural =
                        word.token.form == Form::S && head.text.ends_with(|c| !"shxy".contains(c));
                    word.plain = Some(format!("{}{}", head.text, if is_plural { "s" } else { "" }));
                }
            }
            resolved.push(word);
        }
    }

    fn longest_member(&self, words: &[Word]) -> Option<(usize, &Member)> {
        let longest = *self.longest.get(&words.first()?.token.family)?;
        (1..=longest.min(words.len())).rev().find_map(|length| {
            let phrase = &words[..length];
            Some((length, self.members.get(&key(phrase)).filter(|_| holds_together(phrase))?))
        })
    }

    fn token(&self, text: &str) -> Token {
        let spelling = hash(text);
        let (family, form) = self.forms.get(&spelling).copied().unwrap_or_else(|| {
            let (stem, form) = stem(text);
            (hash(&stem), form)
        });
        let unlisted = if words::is_number(text) { Role::Number } else { Role::Term };
        let (role, marks) = self.classes.get(&family).copied().unwrap_or((unlisted, Mark::empty()));
        Token { family, senses: u32::MAX, spelling: spelling as u32, marks, role, form }
    }

    fn load_forms(&mut self) {
        for (section, entry) in sections(include_str!("data/forms.txt")) {
            let (word, base) = entry.split_once('=').unwrap_or((entry, entry));
            let form = match section {
                "plural" => Form::S,
                "past" => Form::Ed,
                "gerund" => Form::Ing,
                "action" => Form::Action,
                _ => Form::Base,
            };
            // The "=" gives a fixed word a family of its own. Without it, "locale" would share a
            // stem with "local".
            let family =
                if word == base { hash(&format!("={word}")) } else { self.token(base).family };
            self.forms.insert(hash(word), (family, form));
            self.bases.insert(family, base);
            if form == Form::Action {
                for spelling in [word.to_owned(), word.replace("ization", "isation")] {
                    self.forms.insert(hash(&format!("{spelling}s")), (family, form));
                    self.forms.insert(hash(&spelling), (family, form));
                }
            }
        }
    }

    fn load_classes(&mut self) {
        for (section, entry) in sections(include_str!("data/classes.txt")) {
            let (role, marks) = match section {
                "operator" => (Role::Operator, Mark::empty()),
                "conjunction" => (Role::Conjunction, Mark::empty()),
                "of" => (Role::Of, Mark::empty()),
                "for" => (Role::For, Mark::empty()),
                "place" => (Role::Place, Mark::empty()),
                "from" => (Role::From, Mark::empty()),
                "to" => (Role::To, Mark::empty()),
                "preposition" => (Role::Preposition, Mark::empty()),
                "subordinator" => (Role::Subordinator, Mark::empty()),
                "article" => (Role::Article, Mark::empty()),
                "yours" => (Role::Article, Mark::YOURS),
                "light" => (Role::Term, Mark::LIGHT),
                "adjective" => (Role::Term, Mark::ADJECTIVE),
                "silent" => (Role::Silent, Mark::empty()),
                "relative" => (Role::Relative, Mark::empty()),
                "auxiliary" => (Role::Auxiliary, Mark::empty()),
                "be" => (Role::Auxiliary, Mark::BE),
                "past" => (Role::Auxiliary, Mark::PAST),
                "verb" => (Role::Term, Mark::VERB | Mark::PLAIN_VERB),
                "action" => (Role::Term, Mark::ACTION),
                "places" => (Role::Term, Mark::PLACES),
                "attaches" => (Role::Term, Mark::ATTACHES),
                "time" => (Role::Term, Mark::TIME),
                "event" => (Role::Term, Mark::EVENT),
                "orders" => (Role::Term, Mark::ORDERS),
                "classifier" => (Role::Term, Mark::CLASSIFIER),
                "adverb" => (Role::Term, Mark::ADVERB),
                _ => (Role::Term, Mark::empty()),
            };
            // A grammatical word has one spelling: "owns" is no form of "own", nor "cans" of "can".
            if role != Role::Term {
                self.forms.insert(hash(entry), (hash(&format!("={entry}")), Form::Base));
            }
            let family = self.token(entry).family;
            self.bases.insert(family, entry);
            self.classes.entry(family).or_insert((role, Mark::empty())).1 |= marks;
        }
    }

    fn add_user_group(&mut self, group: usize, texts: &[String]) -> Result<(), SynonymError> {
        if texts.len() < 2 {
            return Err(SynonymError::TooFew { group });
        }
        let phrases: Vec<_> = texts.iter().map(|text| self.split(text)).collect();
        for (words, text) in phrases.iter().zip(texts) {
            if !(1..=MAX_PHRASE_WORDS).contains(&words.len()) {
                return Err(SynonymError::Length { group, phrase: text.clone() });
            }
            if !self.resolve(words.clone()).iter().any(|word| word.token.role.is_content()) {
                return Err(SynonymError::Grammatical { group, phrase: text.clone() });
            }
        }
        let keys: Vec<_> = phrases.iter().map(|phrase| key(phrase)).collect();
        let known_heads: HashMap<_, _> = keys
            .iter()
            .filter_map(|key| Some((*key, self.members.get(key)?.head.clone()?)))
            .collect();
        self.join(&phrases, false).ok_or(SynonymError::Chained { group })?;
        // A user's word for "deploy" also stands for the synonyms of "deploy", and embeds as they do.
        let senses = keys.iter().fold(0, |senses, key| senses | self.members[key].senses);
        let known = keys.iter().find_map(|key| known_heads.get(key));
        let head = known.cloned().or_else(|| self.members[&keys[0]].head.clone());
        let old_heads: Vec<_> = known_heads.values().map(|head| head.text.as_str()).collect();
        for member in self.members.values_mut() {
            if member.head.as_ref().is_some_and(|head| old_heads.contains(&head.text.as_str())) {
                member.head.clone_from(&head);
            }
        }
        for key in keys {
            self.members.entry(key).and_modify(|member| {
                (member.senses, member.head, member.verb_head) = (senses, head.clone(), None);
            });
        }
        Ok(())
    }

    /// Adds a group, merging the families of its members. Fails if the senses run out of bits.
    fn join(&mut self, phrases: &[Vec<Word>], for_verbs: bool) -> Option<()> {
        let (first, parts) = phrases.first()?.split_first()?;
        let first_key = key(&phrases[0]);
        let head =
            self.members.get(&first_key).and_then(|member| member.head.clone()).unwrap_or_else(
                || {
                    let mut head = first.clone();
                    parts.iter().for_each(|part| absorb(&mut head, part));
                    head
                },
            );
        let known = phrases.iter().filter_map(|phrase| self.members.get(&key(phrase)));
        let home = known.map(|member| member.family).min().unwrap_or(self.families.len());
        if home == self.families.len() {
            self.families.push(Family { id: first_key, groups: 0, members: Vec::new() });
        }
        let sense = 1_u32.checked_shl(self.families[home].groups)?;
        self.families[home].groups += 1;
        for phrase in phrases {
            let key = key(phrase);
            match self.members.get(&key) {
                Some(member) if member.family != home => self.merge(member.family, home)?,
                Some(_) => {}
                None => self.families[home].members.push(key),
            }
            let member = self.members.entry(key).or_default();
            member.family = home;
            member.senses |= sense;
            let slot = if for_verbs { &mut member.verb_head } else { &mut member.head };
            slot.get_or_insert_with(|| head.clone());
            let longest = self.longest.entry(phrase.first()?.token.family).or_default();
            *longest = phrase.len().max(*longest);
        }
        Some(())
    }

    /// Moves one family's members into another, giving their groups the next free bits.
    fn merge(&mut self, from: usize, into: usize) -> Option<()> {
        let shift = self.families[into].groups;
        self.families[into].groups += self.families[from].groups;
        if self.families[into].groups > u32::BITS {
            return None;
        }
        for key in std::mem::take(&mut self.families[from].members) {
            let member = self.members.get_mut(&key)?;
            member.family = into;
            member.senses <<= shift;
            self.families[into].members.push(key);
        }
        Some(())
    }
}

/// Makes one word of a phrase.
fn absorb(word: &mut Word, part: &Word) {
    let token = &mut word.token;
    token.spelling = token.spelling.rotate_left(7) ^ part.token.spelling;
    // Only its last word makes a phrase plural.
    let lead = if token.form == Form::S { Form::Base } else { token.form };
    token.form = lead.max(part.token.form);
    token.marks &= !(Mark::LIGHT | Mark::ADJECTIVE);
    token.role = Role::Term;
    word.text = format!("{} {}", word.text, part.text);
    word.plain = None;
}

/// A hash of a phrase's families. For a single word it is that word's family.
fn key(phrase: &[Word]) -> u64 {
    let families = phrase.iter().map(|word| word.token.family);
    families.reduce(|key, family| mix(key) ^ family).unwrap_or_default()
}

/// Whether the words can be one phrase. "The logs in S3" has no "log in".
fn holds_together(phrase: &[Word]) -> bool {
    let [first, rest @ ..] = phrase else {
        return false;
    };
    let is_noun = first.token.form == Form::S || first.token.has(Mark::AFTER_ARTICLE);
    let ends_in_place = rest.last().is_some_and(|word| word.token.role == Role::Place);
    let is_broken = rest.iter().any(|word| word.token.has(Mark::AFTER_PAUSE));
    !(is_broken || is_noun && ends_in_place)
}

/// Each word of a table, with the `[section]` it stands under.
fn sections(table: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut section = "";
    entries(table).flat_map(str::split_whitespace).filter_map(move |entry| {
        if let Some(name) = entry.strip_prefix('[') {
            section = name.trim_end_matches(']');
            return None;
        }
        Some((section, entry))
    })
}
