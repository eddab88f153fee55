//! What the guard knows about one word.

use super::hash;
use super::stem::Form;

const HAVE: [u64; 3] = [hash("=have"), hash("=has"), hash("=had")];

/// The part a word plays. `data/classes.txt` lists the members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Any word not listed, and every name, path and symbol.
    Term,
    Number,
    /// Negation, "only", modals and question words: nothing moves across them.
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
    /// "if", "before", "than": what follows belongs to it.
    Subordinator,
    Article,
    /// Carries nothing: "please", "we".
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

    /// Whether the word opens a phrase.
    pub fn is_link(self) -> bool {
        (Self::Of..=Self::Subordinator).contains(&self)
    }

    /// Whether it is one of the vague prepositions that often stand for each other.
    pub fn is_vague(self) -> bool {
        matches!(self, Self::Of | Self::For | Self::Place)
    }
}

/// Facts about a token, as bits.
pub mod mark {
    // From the lexicon.
    /// Is a verb when it opens a text.
    pub const VERB: u64 = 1;
    /// Names an action as it stands: "upgrade", "restart".
    pub const ACTION: u64 = 1 << 1;
    /// A verb whose "in" or "on" says where something ends up.
    pub const PLACES: u64 = 1 << 2;
    /// A verb whose "to" or "from" only says what its object belongs to.
    pub const ATTACHES: u64 = 1 << 3;
    pub const ADVERB: u64 = 1 << 4;
    /// A past auxiliary, or a word in the clause of one.
    pub const PAST: u64 = 1 << 5;
    pub const BE: u64 = 1 << 6;
    /// Says so little that in some places a text may leave it out: "use", "add", "strategy".
    pub const LIGHT: u64 = 1 << 7;
    /// Describes a noun equally well from before it and after "is".
    pub const ADJECTIVE: u64 = 1 << 19;
    /// Says that the order of a list matters: "sort by", "first".
    pub const ORDERS: u64 = 1 << 21;
    /// Names a kind of thing equally well before a name and after it: "river".
    pub const CLASSIFIER: u64 = 1 << 22;
    /// Names a day, a month or a time of day.
    pub const TIME: u64 = 1 << 23;
    /// Names something that happens: "startup", "crash".
    pub const EVENT: u64 = 1 << 36;

    // From the text.
    pub const AFTER_PAUSE: u64 = 1 << 8;
    pub const AFTER_ARTICLE: u64 = 1 << 9;
    /// Matches only a word that is spelled the same.
    pub const EXACT: u64 = 1 << 10;
    pub const PASSIVE: u64 = 1 << 11;
    /// A preposition that gives a destination: "store logs in S3" is not "store S3 logs".
    pub const DESTINATION: u64 = 1 << 12;
    /// A "to" or "from" that is as vague as "for": "add retries to the client".
    pub const VAGUE: u64 = 1 << 13;
    /// A "for" that gives a purpose, as "to" can: "for caching".
    pub const PURPOSE: u64 = 1 << 14;
    /// Follows an opening or closing bracket.
    pub const AFTER_BRACKET: u64 = 1 << 15;
    /// Follows an auxiliary, so it starts a new run of words.
    pub const AFTER_AUXILIARY: u64 = 1 << 16;
    /// Follows "my" or "we"; the next follows "your" or "you".
    pub const MINE: u64 = 1 << 17;
    pub const YOURS: u64 = 1 << 18;
    /// A passive that reports how things are: "the cache is disabled" is no order to disable it.
    pub const STATE: u64 = 1 << 20;
    /// A word in the clause of a present auxiliary.
    pub const PRESENT: u64 = 1 << 32;
    pub const HYPHENATED: u64 = 1 << 33;
    /// Follows "that", "which" or "who".
    pub const AFTER_RELATIVE: u64 = 1 << 34;
    /// A preposition that says when: "rotate keys on login" is not "rotate login keys".
    pub const WHEN: u64 = 1 << 35;
    /// What stands between a token and the one before. It stays in place when the token moves.
    pub const GAP: u64 = AFTER_PAUSE | AFTER_BRACKET | AFTER_AUXILIARY | AFTER_RELATIVE;

    // From moves.
    /// Was moved from a phrase into a compound.
    pub const FOLDED: u64 = 1 << 24;
    /// May not be turned into a verb.
    pub const NOUN: u64 = 1 << 25;
    pub const MADE_VERB: u64 = 1 << 26;
    pub const MADE_NOUN: u64 = 1 << 27;
    /// A conjunction or bracket whose items have changed places.
    pub const SWAPPED: u64 = 1 << 28;
    /// The same, into a fixed order, which both texts may do.
    pub const SORTED: u64 = 1 << 29;
    /// Followed a "use" or an "add" that was left out.
    pub const USED: u64 = 1 << 30;
    pub const ADDED: u64 = 1 << 31;
}

/// What a whole text asks, as bits.
pub mod mood {
    pub const HOW: u8 = 1;
    pub const WHETHER: u8 = 1 << 1;
    pub const POSSIBLE: u8 = 1 << 2;
    pub const WHAT: u8 = 1 << 3;
    /// Asks whether something is or was so, which no instruction does.
    pub const FACT: u8 = 1 << 4;
    /// The questions that ask what to do.
    pub const ADVICE: u8 = HOW | WHETHER | POSSIBLE;
    pub const QUESTION: u8 = ADVICE | WHAT | FACT;

    pub const PAST: u8 = 1 << 5;
    pub const PRESENT: u8 = 1 << 6;
    pub const SHOULD: u8 = 1 << 7;
    pub const TENSE: u8 = PAST | PRESENT | SHOULD;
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
    pub marks: u64,
    pub role: Role,
    pub form: Form,
}

impl Token {
    pub fn has(&self, marks: u64) -> bool {
        self.marks & marks != 0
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

    /// Whether it must be in both texts. Moves add, drop and exchange only the others.
    pub fn is_counted(&self) -> bool {
        !self.is_preposition() && !self.has(mark::LIGHT)
    }

    pub fn is_vague(&self) -> bool {
        self.role.is_vague() || self.has(mark::VAGUE)
    }
}

/// A token with its text, while a text is being read.
#[derive(Debug, Clone)]
pub struct Word {
    pub token: Token,
    /// As written, in lower case.
    pub text: String,
    /// What stands for it in the text that is embedded, if not itself.
    pub plain: Option<String>,
}
