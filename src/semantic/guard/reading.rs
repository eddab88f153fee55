//! What is kept of a text: its tokens, its mood, a signature and the form to embed.

use std::collections::HashMap;

use super::passage::Passage;
use super::stem::Form;
use super::token::{Mark, Mood, Role, Token, Word, ends_in_verb};
use super::{hash, mix, moves, runs};

/// A text of up to this many words is embedded with its words in a fixed order.
const MAX_SORTED_WORDS: usize = 4;
const WHAT: u64 = hash("=what");
const WHO: u64 = hash("=who");
const WHY: u64 = hash("=why");
const EVERY: u64 = hash("every");
const IN: u64 = hash("=in");
const SHOULD: u64 = hash("=should");
const TENSELESS: [u64; 3] = [hash("=be"), hash("=been"), hash("=being")];

/// A text as the guard sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reading {
    pub(super) tokens: Box<[Token]>,
    pub(super) mood: Mood,
    signature: u64,
    canonical: Box<str>,
    /// The word of each token, one on each line, to quote when a user is told why two texts differ.
    written: Box<str>,
    pub(super) passage: Passage,
}

impl Reading {
    pub(super) fn new(words: &[Word], mut mood: Mood, passage: Passage) -> Option<Self> {
        let mut tokens: Vec<Token> = Vec::with_capacity(words.len());
        let mut plain = Vec::with_capacity(words.len());
        let mut written = String::new();
        // Words that leave no token put their marks here, for the next token to take.
        let mut gap = Mark::empty();
        let mut after_be = false;
        // The tense of the last auxiliary, which every later token is marked with.
        let mut clause = Mark::empty();
        let asks_what = asks_what(words);
        for (at, word) in words.iter().enumerate().skip(usize::from(asks_what)) {
            let mut token = word.token;
            token.role = role_in_context(word, &tokens, &words[at + 1..]);
            // An "I" or a "you" that no frame has dropped is someone in particular, or else a name,
            // as in "type I" and "why is i undefined". So it must be in both texts.
            if matches!(word.text.as_str(), "i" | "you") {
                token.role = Role::Term;
            }
            // Synonyms are resolved by now, so "set up" is known to be a verb.
            if token.form != Form::S && ends_in_verb(&words[..at]) {
                token.marks &= !Mark::AFTER_LETTER;
            }
            gap |= token.marks & Mark::GAP;
            match token.role {
                Role::Silent => continue,
                Role::Relative => {
                    gap |= Mark::AFTER_PAUSE | Mark::AFTER_RELATIVE;
                    continue;
                }
                Role::Auxiliary => {
                    mood |= tense(&token);
                    after_be |= token.has(Mark::BE) || word.token.role == Role::Term;
                    gap |= Mark::AFTER_AUXILIARY;
                    clause = match tense(&token) {
                        Mood::PAST => Mark::PAST,
                        Mood::PRESENT => Mark::PRESENT,
                        _ => clause,
                    };
                    continue;
                }
                _ => token.marks |= std::mem::replace(&mut gap, Mark::empty()),
            }
            if token.is_have() && clause.is_empty() && !token.has(Mark::PAST) {
                token.marks |= Mark::PRESENT;
            }
            token.marks |= clause;
            if is_year(&token, &tokens) {
                token.marks &= !Mark::AFTER_PAUSE;
            }
            if tokens.last().is_some_and(|last| last.family == WHO) {
                token.marks |= Mark::AFTER_RELATIVE;
            }
            if token.form == Form::Ed
                && is_verb_here(&token, words.get(at + 1))
                && std::mem::take(&mut after_be)
            {
                token.marks |= Mark::PASSIVE;
            }
            plain.push(word.plain.as_deref().unwrap_or(&word.text));
            written.extend([&word.text, "\n"]);
            tokens.push(token);
        }
        if !tokens.iter().any(|token| token.role.is_content()) {
            return None;
        }
        if asks_what {
            mood |= Mood::WHAT;
        } else if !mood.intersects(Mood::HOW) {
            mood |= opening_mood(words, &tokens);
        }
        if !mood.intersects(Mood::ADVICE | Mood::SHOULD)
            && tokens.iter().all(|token| token.role != Role::Operator)
        {
            tokens
                .iter_mut()
                .filter(|token| token.has(Mark::PASSIVE))
                .for_each(|token| token.marks |= Mark::STATE);
        }
        mark_prepositions(&mut tokens);
        mark_contrasts(&mut tokens);
        let canonical = canonical(&tokens, &plain);
        let counted = tokens.iter().filter(|token| token.is_counted());
        let signature = counted.fold(0_u64, |sum, token| sum.wrapping_add(mix(token.family)));
        Some(Self {
            tokens: tokens.into(),
            mood,
            signature,
            canonical: canonical.into(),
            written: written.into(),
            passage,
        })
    }

    /// Equal for any two readings that the guard accepts, in every process.
    pub fn signature(&self) -> u64 {
        self.signature
    }

    /// The form of the text that the strict level embeds.
    pub fn canonical(&self) -> &str {
        &self.canonical
    }

    /// The text of the token at `index`.
    pub(super) fn word(&self, index: usize) -> String {
        self.words().nth(index).unwrap_or_default().to_owned()
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        self.written.lines()
    }
}

/// Joins the tokens' plain forms. Words that a move may add or drop are left out, so that they do not
/// lower the cosine of two texts that the guard accepts.
fn canonical(tokens: &[Token], plain: &[&str]) -> String {
    let counted = tokens.iter().filter(|token| token.is_counted()).count();
    let is_short = counted <= MAX_SORTED_WORDS;
    let is_left_out = |at: usize, token: &Token| {
        let opens = at == 0 || token.has(Mark::GAP) || tokens[at - 1].role == Role::Operator;
        let is_light = moves::is_use_or_strategy(token)
            || opens && token.has(Mark::LIGHT) && token.has(Mark::VERB);
        counted > 0 && (is_light || token.is_vague() || is_short && token.is_preposition())
    };
    let kept =
        tokens.iter().zip(plain).enumerate().filter(|(at, (token, _))| !is_left_out(*at, token));
    let mut words: Vec<_> =
        kept.map(|(_, (token, word))| (!token.has(Mark::PLAIN_VERB), *word)).collect();
    // Word order changes a short text's embedding so much that safe moves would fall under the
    // threshold. The guard has already checked the order, so the words are sorted. Any fixed order
    // is safe, and none scores better on average. With verbs first, "deploy config change" and its
    // plural reach the default threshold, which they miss in alphabetical order.
    if is_short {
        words.sort_unstable();
    }
    words.iter().map(|(_, word)| *word).collect::<Vec<_>>().join(" ")
}

/// "What is the retry policy" asks for "the retry policy". "What is failing" has no such topic.
fn asks_what(words: &[Word]) -> bool {
    matches!(words, [what, be, topic, ..] if what.token.family == WHAT
        && be.token.has(Mark::BE)
        && topic.token.role.is_content()
        && (topic.token.has(Mark::AFTER_ARTICLE) || !matches!(topic.token.form, Form::Ing | Form::Ed)))
}

/// Whether a participle is a verb, and not an adjective as in "should expired keys be deleted".
fn is_verb_here(participle: &Token, next: Option<&Word>) -> bool {
    let before_noun = next.is_some_and(|next| {
        next.token.role == Role::Term
            && !next.token.has(Mark::ADVERB | Mark::AFTER_ARTICLE | Mark::GAP)
    });
    !participle.has(Mark::AFTER_ARTICLE) && (!before_noun || participle.has(Mark::AFTER_AUXILIARY))
}

/// Whether the token is the year in a date such as "June 6, 1991", whose comma is no pause.
fn is_year(token: &Token, before: &[Token]) -> bool {
    token.role == Role::Number
        && matches!(before, [.., month, day] if month.has(Mark::TIME) && day.role == Role::Number)
}

/// Whether the token is like the second "for" in "for logs and for metrics", which adds nothing.
fn repeats_preposition(token: &Token, before: &[Token]) -> bool {
    let [earlier @ .., last] = before else {
        return false;
    };
    let previous = earlier.iter().rfind(|token| !token.role.is_content());
    last.role == Role::Conjunction && previous.is_some_and(|previous| previous.means(token))
}

/// The word's role here, where its neighbours show that it is not the one that the lexicon lists.
fn role_in_context(word: &Word, before: &[Token], following: &[Word]) -> Role {
    let token = &word.token;
    let is_first = before.is_empty();
    let next = following.first().map(|word| word.token).filter(|next| !next.has(Mark::AFTER_PAUSE));
    match token.role {
        // Articles before a noun are gone by now, so this one is a name: "plan a to plan b".
        Role::Article => Role::Term,
        // A preposition with no object is a particle: "leave logging on in production".
        role if role.is_link()
            && role != Role::Subordinator
            && next.is_none_or(|next| next.role.is_link()) =>
        {
            Role::Term
        }
        _ if token.is_preposition() && repeats_preposition(token, before) => Role::Silent,
        // "Users who" is "users that".
        Role::Operator
            if token.family == WHO
                && before.len() > 1
                && before[before.len() - 1].form == Form::S =>
        {
            Role::Relative
        }
        // The "so" in "why is it so slow" adds nothing to the question.
        Role::Term
            if word.text == "so"
                && !token.has(Mark::EXACT)
                && before.first().is_some_and(|first| first.family == WHY)
                && next.is_some_and(|next| next.role == Role::Term) =>
        {
            Role::Silent
        }
        // "Have" is an auxiliary only before a participle. Elsewhere it means "own", and counts.
        Role::Auxiliary if token.is_have() => {
            let verb = following.iter().map(|word| word.token);
            let mut verb =
                verb.skip_while(|next| matches!(next.role, Role::Silent | Role::Operator));
            let helps = verb.next().is_some_and(|verb| {
                verb.has(Mark::BE) || verb.form == Form::Ed && !verb.has(Mark::AFTER_ARTICLE)
            });
            if helps { Role::Auxiliary } else { Role::Term }
        }
        // "Get" is an auxiliary in "sessions get deleted".
        Role::Term
            if !is_first
                && matches!(word.text.as_str(), "get" | "gets" | "got" | "getting")
                && next.is_some_and(|next| {
                    next.form == Form::Ed && !next.has(Mark::AFTER_ARTICLE)
                }) =>
        {
            Role::Auxiliary
        }
        Role::Relative if is_first || next.is_none() => Role::Operator,
        // "No, restart it" is not "no restart".
        Role::Operator if next.is_none() => Role::Term,
        role => role,
    }
}

fn tense(auxiliary: &Token) -> Mood {
    if auxiliary.family == SHOULD {
        Mood::SHOULD
    } else if auxiliary.has(Mark::PAST) || auxiliary.is_have() {
        Mood::PAST
    } else if TENSELESS.contains(&auxiliary.family) {
        Mood::empty()
    } else {
        Mood::PRESENT
    }
}

/// What the first word says: "is caching enabled" asks for a fact, "deployed it" reports one.
fn opening_mood(words: &[Word], tokens: &[Token]) -> Mood {
    let first = words[0].token;
    if first.family == SHOULD {
        Mood::WHETHER
    } else if first.role == Role::Auxiliary && tokens[0].role != Role::Operator {
        Mood::FACT
    } else if tokens[0].form == Form::Ed
        && (tokens[0].has(Mark::VERB) || first.role == Role::Silent)
    {
        Mood::PAST
    } else if first.role == Role::Silent
        && tokens[0].role == Role::Term
        && words.get(1).is_some_and(|next| next.token.role == Role::Term)
        && tokens[0].form == Form::Base
    {
        Mood::PRESENT
    } else if first.role == Role::Operator
        && words.get(1).is_some_and(|next| next.token.role != Role::Auxiliary)
    {
        // With no auxiliary, the verb has the tense: "who approves", "why we chose".
        match tokens.get(1).filter(|verb| !verb.has(Mark::AFTER_ARTICLE)).map(|verb| verb.form) {
            Some(Form::Ed) => Mood::PAST,
            Some(Form::S) if tokens[1].has(Mark::VERB) || first.family == WHO => Mood::PRESENT,
            _ => Mood::empty(),
        }
    } else {
        Mood::empty()
    }
}

/// Notes what each preposition means after the verb that governs it.
fn mark_prepositions(tokens: &mut [Token]) {
    let mut verb = Mark::empty();
    let has_route =
        [Role::From, Role::To].iter().all(|role| tokens.iter().any(|t| t.role == *role));
    for at in 0..tokens.len() {
        let token = tokens[at];
        let opens = at == 0
            || token.has(Mark::AFTER_PAUSE)
            || matches!(tokens[at - 1].role, Role::Operator | Role::Conjunction | Role::To);
        let next = tokens.get(at + 1);
        // "Cache sessions" and "caching them" have a verb; "cache size" and "enable caching" do not.
        let has_object = next
            .is_some_and(|next| next.has(Mark::AFTER_ARTICLE) || next.form == Form::S)
            || tokens.get(at + 2).is_some_and(|noun| noun.form == Form::S);
        let is_verb = match token.form {
            Form::Ed => true,
            Form::Ing => opens || next.is_some_and(|next| next.role.is_content()) && has_object,
            Form::Base => {
                !token.has(Mark::AFTER_ARTICLE)
                    && (token.has(Mark::VERB)
                        || opens && (has_object || next.is_some_and(|next| next.role.is_link())))
            }
            Form::S | Form::Action => opens || has_object,
        };
        if is_verb && token.has(Mark::PLACES | Mark::ATTACHES) {
            verb = token.marks;
        }
        let before_number = next.is_some_and(|next| next.role == Role::Number);
        tokens[at].marks |= match token.role {
            // "In 5 minutes", "for 5 minutes" and "at 5" are three things.
            Role::Place | Role::For if before_number => Mark::EXACT,
            Role::Place if says_when(&tokens[at..]) => Mark::WHEN,
            // "Once" is "after" only if a clause follows.
            Role::Subordinator if next.is_none_or(|next| next.role.is_link()) => Mark::EXACT,
            Role::For if next.is_some_and(|next| next.form == Form::Ing) => Mark::PURPOSE,
            Role::Place | Role::To if verb.intersects(Mark::PLACES) => Mark::DESTINATION,
            Role::To | Role::From
                if verb.intersects(Mark::ATTACHES) && !has_route && !before_number =>
            {
                Mark::VAGUE
            }
            // "Every 5 requests" is not "all 5 requests".
            Role::Term if token.family == EVERY && before_number => Mark::EXACT,
            _ => Mark::empty(),
        };
    }
}

/// Whether the phrase that `tokens` opens with holds a bare time or event: "at night", "on merge".
fn says_when(tokens: &[Token]) -> bool {
    let [link, noun, ..] = tokens else {
        return false;
    };
    let is_event = noun.form == Form::Action && !noun.has(Mark::PLACES)
        || noun.form == Form::Base && noun.has(Mark::ACTION | Mark::EVENT);
    (noun.has(Mark::TIME) || is_event && link.family != IN)
        && !noun.has(Mark::AFTER_ARTICLE)
        && runs::run_end(tokens, 1) == 2
}

/// Marks as exact any word that a text uses in two forms. In "rename user to users" the difference
/// between them is the point, so there singular must not match plural.
fn mark_contrasts(tokens: &mut [Token]) {
    let mut spellings = HashMap::with_capacity(tokens.len());
    let group = |token: &Token| (token.family, token.senses.trailing_zeros());
    let is_noun = |token: &Token| token.role == Role::Term && token.form <= Form::S;
    for token in tokens.iter().filter(|token| is_noun(token)) {
        let seen = spellings.entry(group(token)).or_insert(Some(token.spelling));
        *seen = seen.filter(|seen| *seen == token.spelling);
    }
    for token in tokens
        .iter_mut()
        .filter(|token| is_noun(token) && spellings.get(&group(token)) == Some(&None))
    {
        token.marks |= Mark::EXACT;
    }
}
