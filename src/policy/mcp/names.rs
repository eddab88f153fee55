//! Guesses from a tool's name what it does. A name that suggests nothing makes the tool a write, so
//! these rules need to be sure only where they say "read".

use super::words::{self, among, among_nouns, split};

/// A tool's name as lower-case words.
pub struct Name {
    words: Vec<String>,
    /// Where the tool's own name starts, after a namespace such as `github.` or `github__`.
    own: usize,
}

impl Name {
    pub fn new(name: &str) -> Self {
        let start = name.rfind(['.', '/', ':']).max(name.rfind("__")).unwrap_or(0);
        let mut words = split(&name[..start]);
        let own = words.len();
        words.extend(split(&name[start..]));
        Self { words, own }
    }

    /// The first word, if others follow. It may be a namespace, as `jira` is in `jira_get_issue`.
    pub fn prefix(&self) -> Option<&str> {
        let [first, _, ..] = &self.words[self.own..] else { return None };
        Some(first)
    }

    /// Takes the first word for a namespace, unless it is a verb.
    pub fn without_prefix(mut self) -> Self {
        let verbs = [words::READS, words::WRITES_OR_NOUNS, words::MAYBE_VERBS];
        if self.prefix().is_some_and(|first| !verbs.iter().any(|verbs| among(verbs, first))) {
            self.own += 1;
        }
        self
    }

    /// `takes_url` says that the tool is given a web address.
    pub fn is_like_a_read(&self, takes_url: bool) -> bool {
        let is_read = |word: &String| among(words::READS, word);
        match &self.words[self.own..] {
            [verb, rest @ ..] if verb == "query" => {
                !rest.is_empty() && !rest.iter().any(|word| among(words::STATEMENTS, word))
            }
            [verb, ..] if is_read(verb) || takes_url && verb == "extract" => true,
            [verb, ..] if among(words::MAYBE_VERBS, verb) => false,
            // `issues_list` lists issues, but in `shuffle_list` the last word is a noun.
            [.., things, verb] if verb == "list" && things.ends_with('s') => true,
            own => {
                own.iter().any(|word| among(words::READS_ANYWHERE, word))
                    || self.is_about_publications() && own.iter().any(is_read)
            }
        }
    }

    pub fn is_like_a_write(&self) -> bool {
        let own = &self.words[self.own..];
        let read = own.iter().position(|word| among(words::READS, word)).unwrap_or(own.len());
        let is_verb = |at: usize| at < read || at > 0 && among(words::CONJUNCTIONS, &own[at - 1]);
        // A tool such as `sequentialthinking` stores each thought, so it writes.
        self.words.iter().any(|word| among(words::WRITES, word) || word.ends_with("thinking"))
            || self.has(&["git"]) && self.has(&["fetch"])
            || (0..own.len()).any(|at| among(words::WRITES_OR_NOUNS, &own[at]) && is_verb(at))
    }

    /// Whether it names a clock, a random source or a poll, whose answer is new each time.
    pub fn is_volatile(&self) -> bool {
        self.words.iter().any(|word| among(words::VOLATILE, word))
    }

    /// Whether it names something that changes by itself, such as a job or an inbox.
    pub fn shows_live_state(&self) -> bool {
        let queries_data =
            self.words.get(self.own).is_some_and(|verb| verb == "query") && !self.has(words::TEXTS);
        // In `get_user_by_email`, what follows `by` only selects the user, and is not what is read.
        let subject = self.words.split(|word| word == "by").next().unwrap_or_default();
        let is_live = |word: &String| {
            let lasts =
                |(live, nouns): &(&str, &[&str])| among_nouns(&[live], word) && self.has(nouns);
            among_nouns(words::LIVE, word) && !words::LASTING.iter().any(lasts)
        };
        let is_setup = subject.last().is_some_and(|last| among_nouns(words::SETUP, last));
        let is_running = subject.iter().any(|word| among_nouns(words::RUNNING, word));
        (is_running || !is_setup && (queries_data || subject.iter().any(is_live)))
            && !self.is_about_publications()
    }

    /// Whether it names something that runs by itself, or a way to drive one.
    pub fn is_about_something_running(&self) -> bool {
        self.has(words::RUNNING) || self.has(words::GESTURES)
    }

    pub fn is_about_publications(&self) -> bool {
        self.has(words::PUBLISHED) || self.searches_the_web()
    }

    pub fn searches_the_web(&self) -> bool {
        self.has(&["web"]) && self.has(&["search"])
    }

    /// Whether, on a local server, the tool would read a whole folder or repository.
    pub fn reads_a_folder(&self) -> bool {
        self.has(words::FOLDERS) || self.has(&["file"]) && self.has(&["list", "search", "find"])
    }

    pub fn reads_beyond_a_file(&self) -> bool {
        self.has(words::BEYOND_A_FILE)
    }

    pub fn may_run_a_statement(&self) -> bool {
        (self.has(&["query"]) || self.has(words::STATEMENTS)) && !self.is_about_publications()
    }

    fn has(&self, nouns: &[&str]) -> bool {
        self.words.iter().any(|word| among_nouns(nouns, word))
    }
}
