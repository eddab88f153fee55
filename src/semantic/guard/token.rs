//! What the guard knows about one word.

use super::stem::Form;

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
    pub const VERB: u32 = 1;
    /// Names an action as it stands: "upgrade", "restart".
    pub const ACTION: u32 = 1 << 1;
    /// A verb whose "in" or "on" says where something ends up.
    pub const PLACES: u32 = 1 << 2;
    /// A verb whose "to" or "from" only says what its object belongs to.
    pub const ATTACHES: u32 = 1 << 3;
    pub const ADVERB: u32 = 1 << 4;
    pub const PAST: u32 = 1 << 5;
    pub const BE: u32 = 1 << 6;
    /// Says so little that in some places a text may leave it out: "use", "add", "strategy".
    pub const LIGHT: u32 = 1 << 7;
    /// Describes a noun equally well from before it and after "is".
    pub const ADJECTIVE: u32 = 1 << 19;

    // From the text.
    pub const AFTER_PAUSE: u32 = 1 << 8;
    pub const AFTER_ARTICLE: u32 = 1 << 9;
    /// Matches only a word that is spelled the same.
    pub const EXACT: u32 = 1 << 10;
    pub const PASSIVE: u32 = 1 << 11;
    /// A preposition that gives a destination: "store logs in S3" is not "store S3 logs".
    pub const DESTINATION: u32 = 1 << 12;
    /// A "to" or "from" that is as vague as "for": "add retries to the client".
    pub const VAGUE: u32 = 1 << 13;
    /// A "for" that gives a purpose, as "to" can: "for caching".
    pub const PURPOSE: u32 = 1 << 14;
    /// Follows an opening or closing bracket.
    pub const AFTER_BRACKET: u32 = 1 << 15;
    /// Follows an auxiliary, so it starts a new run of words.
    pub const AFTER_AUXILIARY: u32 = 1 << 16;
    pub const MINE: u32 = 1 << 17;
    pub const YOURS: u32 = 1 << 18;
    /// A passive that reports how things are: "the cache is disabled" is no order to disable it.
    pub const STATE: u32 = 1 << 20;
    /// What stands between a token and the one before. It stays in place when the token moves.
    pub const GAP: u32 = AFTER_PAUSE | AFTER_BRACKET | AFTER_AUXILIARY;

    // From moves.
    /// Was moved from a phrase into a compound.
    pub const FOLDED: u32 = 1 << 24;
    /// May not be turned into a verb.
    pub const NOUN: u32 = 1 << 25;
    pub const MADE_VERB: u32 = 1 << 26;
    pub const MADE_NOUN: u32 = 1 << 27;
    /// A conjunction whose items have changed places.
    pub const SWAPPED: u32 = 1 << 28;
    /// The same, into a fixed order, which both texts may do.
    pub const SORTED: u32 = 1 << 29;
    /// Followed a "use" or an "add" that was left out.
    pub const USED: u32 = 1 << 30;
    pub const ADDED: u32 = 1 << 31;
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
    pub marks: u32,
    pub role: Role,
    pub form: Form,
}

impl Token {
    pub fn has(&self, marks: u32) -> bool {
        self.marks & marks != 0
    }

    pub fn means(&self, other: &Self) -> bool {
        self.family == other.family && self.senses & other.senses != 0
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
