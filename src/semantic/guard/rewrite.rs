//! Rewrites runs of words by the rules in a data file. `data/frames.txt` gives the notation.

use std::collections::HashMap;
use std::ops::Range;

use super::entries;
use super::stem::Form;
use super::token::{Mark, Mood, Role, Token, Word};

/// The most words that `*` stands for.
const MAX_RUN: usize = 7;
/// Stands for the family of every number in the index of rules.
const ANY_NUMBER: u64 = 0;
/// With `MAX_RUN`, this keeps the time of rewriting in proportion to the text's length.
const MAX_REWRITES_AT_A_WORD: usize = 6;

/// One part of a rule's pattern.
enum Element {
    /// From `least` to `most` words, each one of the choices.
    OneOf {
        choices: Vec<Token>,
        least: usize,
        most: usize,
    },
    /// A run of content words, which may have "of" within it.
    Run,
    /// A word that ends in "-ing".
    Gerund,
    Number,
    /// A number with a dot in it.
    Version,
    /// The phrase ends here.
    Boundary,
    /// A comma or a colon stands here.
    Pause,
    End,
}

enum Output {
    Word(Word),
    /// The words that the pattern's element with this index matched.
    Matched(usize),
}

struct Rule {
    opens_sentence: bool,
    pattern: Vec<Element>,
    output: Vec<Output>,
    mood: Mood,
}

pub struct Rules {
    rules: Vec<Rule>,
    /// The rules that can start with a family, in the order of the file.
    by_first: HashMap<u64, Vec<usize>>,
}

impl Rules {
    /// `read` turns a word of a rule into what it will be matched against.
    pub fn parse(table: &str, read: impl Fn(&str) -> Vec<Word>) -> Self {
        let (sets, rules): (Vec<_>, Vec<_>) =
            entries(table).partition(|line| line.contains(" := "));
        let expand = |line: &str| {
            let sets = sets.iter().filter_map(|set| set.split_once(" := "));
            sets.fold(line.to_owned(), |line, (name, words)| {
                line.replace(name, &words.replace(' ', "|"))
            })
        };
        let rules: Vec<_> = rules.iter().map(|line| Rule::parse(&expand(line), &read)).collect();
        let mut by_first: HashMap<u64, Vec<usize>> = HashMap::new();
        for (index, rule) in rules.iter().enumerate() {
            for element in &rule.pattern {
                let Element::OneOf { choices, least, .. } = element else {
                    if matches!(element, Element::Number) {
                        by_first.entry(ANY_NUMBER).or_default().push(index);
                    }
                    break;
                };
                for choice in choices {
                    let rules = by_first.entry(choice.family).or_default();
                    if rules.last() != Some(&index) {
                        rules.push(index);
                    }
                }
                if *least > 0 {
                    break;
                }
            }
        }
        Self { rules, by_first }
    }

    /// Rewrites `words` from left to right, and returns the moods of the rules used.
    pub fn apply(&self, words: &mut Vec<Word>) -> Mood {
        let mut mood = Mood::empty();
        let mut spans = Vec::new();
        let mut at = 0;
        while at < words.len() {
            for _ in 0..MAX_REWRITES_AT_A_WORD {
                let Some(rule) = self.find(words, at, &mut spans) else {
                    break;
                };
                let matched = &words[at..spans.last().map_or(at, |span| span.end)];
                mood = rule.change_mood(mood, matched);
                rule.rewrite(words, at, &spans);
            }
            at += 1;
        }
        mood
    }

    fn find(&self, words: &[Word], at: usize, spans: &mut Vec<Range<usize>>) -> Option<&Rule> {
        let first = words.get(at)?.token;
        let opens = at == 0 || first.has(Mark::AFTER_PAUSE) && is_fronted(words);
        self.by_first
            .get(&if first.role == Role::Number { ANY_NUMBER } else { first.family })?
            .iter()
            .map(|&index| &self.rules[index])
            .find(|rule| {
                spans.clear();
                (opens || !rule.opens_sentence) && matches(&rule.pattern, words, at, spans)
            })
    }
}

/// Whether the text starts with a phrase such as "on staging,", so the sentence proper comes later.
fn is_fronted(words: &[Word]) -> bool {
    words.first().is_some_and(|word| word.token.role.is_link())
}

impl Rule {
    fn parse(line: &str, read: &impl Fn(&str) -> Vec<Word>) -> Self {
        let (pattern, output) = line.split_once("=>").unwrap_or((line, ""));
        let read = |text: &str| read(&text.replace('_', " "));
        let element = |text: &str| match text {
            "*" => Element::Run,
            "#" => Element::Number,
            "-ing" => Element::Gerund,
            "#.#" => Element::Version,
            "," => Element::Pause,
            ">" => Element::Boundary,
            "$" => Element::End,
            _ => Element::OneOf {
                choices: text
                    .trim_end_matches(['?', '+'])
                    .split('|')
                    .flat_map(read)
                    .map(|word| word.token)
                    .collect(),
                least: usize::from(!text.ends_with('?')),
                most: if text.contains('+') { MAX_RUN } else { 1 },
            },
        };
        let mut rule = Self {
            opens_sentence: pattern.starts_with('^'),
            pattern: pattern.trim_start_matches('^').split_whitespace().map(element).collect(),
            output: Vec::new(),
            mood: Mood::empty(),
        };
        for text in output.split_whitespace() {
            match text {
                "@how" => rule.mood |= Mood::HOW,
                "@whether" => rule.mood |= Mood::WHETHER,
                "@should" => rule.mood |= Mood::SHOULD,
                "@present" => rule.mood |= Mood::PRESENT,
                "@past" => rule.mood |= Mood::PAST,
                "@listener" => rule.mood |= Mood::LISTENER,
                "@possible" => rule.mood |= Mood::POSSIBLE,
                _ => match text.strip_prefix('\\').and_then(|place| place.parse::<usize>().ok()) {
                    Some(place) => rule.output.push(Output::Matched(place - 1)),
                    None => rule.output.extend(read(text).into_iter().map(Output::Word)),
                },
            }
        }
        rule
    }

    /// The text's mood once this rule has matched the words `matched`.
    ///
    /// A question says whom the text is about, by its pronoun. That replaces what an earlier frame
    /// said, so "can you tell me how to" is about anyone. Politeness replaces nothing, so
    /// "can I please" is still about the speaker.
    fn change_mood(&self, mood: Mood, matched: &[Word]) -> Mood {
        let pronoun = matched.iter().find_map(|word| match word.text.as_str() {
            "i" | "we" => Some(Mood::SPEAKER),
            "you" => Some(Mood::LISTENER),
            _ => None,
        });
        let (earlier, named) = (mood & Mood::ANYONE, self.mood & Mood::ANYONE);
        let person = match self.mood.intersects(Mood::QUESTION) {
            true => pronoun.unwrap_or(Mood::ANYONE),
            false if earlier.is_empty() => named,
            false => earlier,
        };
        (mood | self.mood).difference(Mood::ANYONE) | person
    }

    fn rewrite(&self, words: &mut Vec<Word>, at: usize, spans: &[Range<usize>]) {
        // A pause before the match belongs to that place, so whichever word ends up there takes it.
        let gap = words[at].token.marks & Mark::GAP;
        words[at].token.marks &= !Mark::GAP;
        let mut output = Vec::new();
        for part in &self.output {
            match part {
                Output::Word(word) => output.push(word.clone()),
                Output::Matched(place) => output.extend_from_slice(&words[spans[*place].clone()]),
            }
        }
        words.splice(at..spans.last().map_or(at, |span| span.end), output);
        if let Some(word) = words.get_mut(at) {
            word.token.marks |= gap;
        }
    }
}

/// Matches `pattern` from `at`, and leaves in `spans` the words that each element took.
fn matches(pattern: &[Element], words: &[Word], at: usize, spans: &mut Vec<Range<usize>>) -> bool {
    let Some((element, rest)) = pattern.split_first() else {
        return true;
    };
    let start = spans.first().map_or(at, |span| span.start);
    let token = |index: usize| {
        let token = words.get(index)?.token;
        (index == start || !token.has(Mark::AFTER_PAUSE)).then_some(token)
    };
    let mut take = |length: usize| {
        spans.push(at..at + length);
        let matched = matches(rest, words, at + length, spans);
        if !matched {
            spans.pop();
        }
        matched
    };
    match element {
        Element::OneOf { choices, least, most } => {
            let is_choice = |token: Token| {
                !token.has(Mark::EXACT) && choices.iter().any(|choice| fits(choice, &token))
            };
            let found =
                (at..at + most).take_while(|&index| token(index).is_some_and(is_choice)).count();
            (*least..=found).rev().any(take)
        }
        Element::Run => (0..MAX_RUN)
            .map_while(|offset| Some((offset, token(at + offset)?.role)))
            .take_while(|&(offset, role)| role.is_content() || offset > 0 && role == Role::Of)
            .any(|(offset, role)| role != Role::Of && take(offset + 1)),
        Element::Number => token(at).is_some_and(|token| token.role == Role::Number) && take(1),
        Element::Gerund => {
            token(at)
                .is_some_and(|token| token.form == Form::Ing && !token.has(Mark::AFTER_ARTICLE))
                && take(1)
        }
        Element::Version => {
            token(at).is_some_and(|token| token.role == Role::Number)
                && words[at].text.contains('.')
                && take(1)
        }
        Element::Pause => at < words.len() && token(at).is_none() && take(0),
        Element::Boundary => {
            token(at).is_none_or(|token| token.role.is_link() && token.role != Role::Of) && take(0)
        }
        Element::End => at == words.len() && take(0),
    }
}

/// A rule's word in its base form stands for every form; an inflected one only for itself.
fn fits(choice: &Token, token: &Token) -> bool {
    choice.means(token) && (choice.form == Form::Base || choice.form == token.form)
}
