//! What the guard knows about one word.

use bitflags::bitflags;

use super::hash;
use super::stem::Form;

const HAVE: [u64; 3] = [hash("=have"), hash("=has"), hash("=had")];

/// The part a word plays. `data/classes.txt` lists the members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Any word not listed, and every name, path and symbol.
    Term,
    Number,
    /// A negation, "only", a modal or a question word. No move may take a word across one.
    Operator,
    /// "and", "or", "versus".
    Conjunction,
    Of,
    For,
    /// "in", "on", "at".
    Place,
    From,
    To,
    /// Any other preposition whose phrase may move.
    Preposition,
    /// A word such as "if", "before" or "than", whose clause must stay with it.
    Subordinator,
    Article,
    /// A word that leaves no token, such as "please" or "we".
    Silent,
    /// "that" and "which", which mark a boundary and no more.
    Relative,
    /// Forms of "be", "do" and "have", and "should": only their tense counts.
    Auxiliary,
}

impl Role {
    pub fn is_content(self) -> bool {
        matches!(self, Self::Term | Self::Number)
    }

    /// Whether the word is a preposition or a subordinator, either of which opens a phrase.
    pub fn is_link(self) -> bool {
        (Self::Of..=Self::Subordinator).contains(&self)
    }

    /// Whether it is one of the vague prepositions that often stand for each other.
    pub fn is_vague(self) -> bool {
        matches!(self, Self::Of | Self::For | Self::Place)
    }
}

bitflags! {
    /// Facts about a token.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    pub struct Mark: u64 {
        // From the lexicon.
        /// Is a verb when it opens a text.
        const VERB = 1;
        /// Names an action as it stands: "upgrade", "restart".
        const ACTION = 1 << 1;
        /// A verb whose "in" or "on" says where something ends up.
        const PLACES = 1 << 2;
        /// A verb whose "to" or "from" only says what its object belongs to.
        const ATTACHES = 1 << 3;
        const ADVERB = 1 << 4;
        /// A past auxiliary, or a word in the clause of one.
        const PAST = 1 << 5;
        const BE = 1 << 6;
        /// Says so little that in some places a text may leave it out: "use", "add", "strategy".
        const LIGHT = 1 << 7;
        /// Describes a noun equally well from before it and after "is".
        const ADJECTIVE = 1 << 19;
        /// Says that the order of a list matters: "sort by", "first".
        const ORDERS = 1 << 21;
        /// Names a kind of thing equally well before a name and after it: "river".
        const CLASSIFIER = 1 << 22;
        /// Names a day, a month or a time of day.
        const TIME = 1 << 23;
        /// Names something that happens: "startup", "crash".
        const EVENT = 1 << 36;
        /// Is written as a listed verb in the canonical form. Unlike `VERB`, it is the same for two
        /// synonyms that are written alike there.
        const PLAIN_VERB = 1 << 39;

        // From the text.
        /// Follows a comma, a colon, a bracket or the end of a sentence.
        const AFTER_PAUSE = 1 << 8;
        const AFTER_ARTICLE = 1 << 9;
        /// Matches only a word that is spelled the same.
        const EXACT = 1 << 10;
        const PASSIVE = 1 << 11;
        /// A preposition that gives a destination: "store logs in S3" is not "store S3 logs".
        const DESTINATION = 1 << 12;
        /// A "to" or "from" that is as vague as "for": "add retries to the client".
        const VAGUE = 1 << 13;
        /// A "for" that gives a purpose, as "to" can: "for caching".
        const PURPOSE = 1 << 14;
        /// Follows an opening or closing bracket.
        const AFTER_BRACKET = 1 << 15;
        /// Follows an auxiliary, so it starts a new run of words.
        const AFTER_AUXILIARY = 1 << 16;
        /// Follows "your".
        const YOURS = 1 << 18;
        /// A passive that reports how things are: "the cache is disabled" is no order to disable it.
        const STATE = 1 << 20;
        /// A word in the clause of a present auxiliary.
        const PRESENT = 1 << 32;
        const HYPHENATED = 1 << 33;
        /// Follows "that", "which" or "who".
        const AFTER_RELATIVE = 1 << 34;
        /// A preposition that says when: "rotate keys on login" is not "rotate login keys".
        const WHEN = 1 << 35;
        /// Follows an "a" that may be a name and not an article: "hepatitis a vaccine". It matches
        /// only a word that has an article too.
        const AFTER_LETTER = 1 << 37;
        /// Has no letter or digit, such as "+" or "&&".
        const SYMBOL = 1 << 38;
        /// What stands between a token and the one before. It stays in place when the token moves.
        const GAP = Self::AFTER_PAUSE.bits() | Self::AFTER_BRACKET.bits()
            | Self::AFTER_AUXILIARY.bits() | Self::AFTER_RELATIVE.bits();

        // From moves.
        /// Was moved from a phrase into a compound.
        const FOLDED = 1 << 24;
        /// May not be turned into a verb.
        const NOUN = 1 << 25;
        /// Was a noun that a move turned into a verb. `MADE_NOUN` is the reverse.
        const MADE_VERB = 1 << 26;
        const MADE_NOUN = 1 << 27;
        /// A conjunction or bracket whose items have changed places.
        const SWAPPED = 1 << 28;
        /// A conjunction whose items were sorted. Unlike a swap, both texts may have done that.
        const SORTED = 1 << 29;
        /// Followed a "use" or an "add" that was left out.
        const USED = 1 << 30;
        const ADDED = 1 << 31;
    }

    /// What a whole text asks.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
    pub struct Mood: u16 {
        const HOW = 1;
        const WHETHER = 1 << 1;
        const POSSIBLE = 1 << 2;
        const WHAT = 1 << 3;
        /// Asks whether something is or was so, which no instruction does.
        const FACT = 1 << 4;
        /// The questions that ask what to do.
        const ADVICE = Self::HOW.bits() | Self::WHETHER.bits() | Self::POSSIBLE.bits();
        const QUESTION = Self::ADVICE.bits() | Self::WHAT.bits() | Self::FACT.bits();

        const PAST = 1 << 5;
        const PRESENT = 1 << 6;
        const SHOULD = 1 << 7;
        const TENSE = Self::PAST.bits() | Self::PRESENT.bits() | Self::SHOULD.bits();

        /// Asks about the speaker: "can I".
        const SPEAKER = 1 << 8;
        /// Asks about the listener, or asks the listener to act: "can you".
        const LISTENER = 1 << 9;
        /// Asks about anyone: "how to", "should one". It therefore agrees with either person.
        const ANYONE = Self::SPEAKER.bits() | Self::LISTENER.bits();
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token {
    /// Shared by all forms of a word, and by all words that a chain of synonyms leads to.
    pub family: u64,
    /// A bit for each synonym group of the family that the word is in. "Update" shares one with
    /// "change" and one with "upgrade", which share none.
    pub senses: u32,
    /// A hash of the word as written.
    pub spelling: u32,
    pub marks: Mark,
    pub role: Role,
    pub form: Form,
}

impl Token {
    pub fn has(&self, marks: Mark) -> bool {
        self.marks.intersects(marks)
    }

    pub fn means(&self, other: &Self) -> bool {
        self.family == other.family && self.senses & other.senses != 0
    }

    pub fn is_have(&self) -> bool {
        HAVE.contains(&self.family)
    }

    /// Whether it is a preposition, as opposed to a subordinator or any other word.
    pub fn is_preposition(&self) -> bool {
        self.role.is_link() && self.role != Role::Subordinator
    }

    /// Whether it must be in both texts, and so counts towards the signature. Moves may add, drop or
    /// exchange only prepositions and light words.
    pub fn is_counted(&self) -> bool {
        !self.is_preposition() && !self.has(Mark::LIGHT)
    }

    pub fn is_vague(&self) -> bool {
        self.role.is_vague() || self.has(Mark::VAGUE)
    }
}

/// A token with its text, while a text is being read.
#[derive(Debug, Clone)]
pub struct Word {
    pub token: Token,
    /// As written, in lower case.
    pub text: String,
    /// What is written for it in the canonical form, if not the word itself: its base form, or the
    /// first of its synonyms.
    pub plain: Option<String>,
}

/// Whether the last of `words` is surely a verb. Only there is an "a" known to be an article.
/// Anywhere else it may be a name: "vitamin a", "chords in a minor", "where is building a".
pub fn ends_in_verb(words: &[Word]) -> bool {
    let [earlier @ .., last] = words else {
        return false;
    };
    let (last, lead) = (last.token, earlier.last());
    // "Plan" is a listed verb, but it is a noun in "does plan a start" and "the plan a budget".
    let stands_as_verb = !last.has(Mark::AFTER_ARTICLE)
        && (last.has(Mark::AFTER_PAUSE)
            || lead.is_none_or(|lead| matches!(lead.token.role, Role::To | Role::Conjunction)));
    let is_listed = last.has(Mark::VERB | Mark::LIGHT | Mark::PLACES | Mark::ATTACHES);
    let has_subject =
        lead.is_some_and(|lead| matches!(lead.text.as_str(), "i" | "we" | "you" | "please"));
    last.role == Role::Term && (is_listed && stands_as_verb || has_subject)
}
