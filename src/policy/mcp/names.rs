//! What a tool's name suggests. In doubt it suggests nothing, and the tool is then a write.

/// Verbs that make a read when the name starts with them.
#[rustfmt::skip]
const READS: &[&str] = &[
    "get", "list", "search", "read", "find", "fetch", "lookup", "describe", "show", "view", "count",
    "query", "retrieve", "inspect",
];

/// Verbs that are no noun, and so make a read after a prefix too, as in `jira_get_issue`.
const READS_AFTER_PREFIX: &[&str] = &["get", "describe", "retrieve"];

/// Verbs that make a write anywhere in a name.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "create", "update", "delete", "remove", "write", "insert", "upsert", "replace", "append",
    "prepend", "add", "edit", "modify", "put", "push", "pop", "move", "rename", "drop", "clear",
    "reset", "purge", "destroy", "send", "save", "upload", "execute", "exec", "eval", "cancel",
    "kill", "toggle", "enable", "disable", "increment", "decrement", "acquire", "consume",
    "dequeue", "enqueue", "revoke", "submit", "publish", "approve", "assign", "apply",
];

/// Verbs that are nouns too: `post_message` writes, but `get_post` does not.
#[rustfmt::skip]
const WRITES_OR_NOUNS: &[&str] = &[
    "set", "post", "patch", "run", "commit", "merge", "deploy", "start", "stop", "restart", "close",
    "mark", "lock", "unlock", "install", "import", "copy", "store", "record", "register", "sync",
    "refresh", "rotate", "archive", "restore", "claim", "reserve", "grant", "transfer", "pay",
];

/// A clock, a random source or a poll: the answer changes with no write.
#[rustfmt::skip]
const VOLATILE: &[&str] = &[
    "time", "now", "clock", "date", "datetime", "today", "timestamp", "uptime", "elapsed", "random",
    "rand", "uuid", "uuid4", "guid", "nonce", "otp", "dice", "roll", "status", "statuses", "poll",
    "wait", "watch", "progress", "health", "ping", "heartbeat", "next", "tail", "logs",
];

/// After `query`, these say that the argument is a statement, which may write.
const STATEMENTS: &[&str] = &["sql", "db", "database", "graphql", "cypher", "raw"];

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

    pub fn is_like_a_read(&self) -> bool {
        match &self.words[self.own..] {
            [verb, rest @ ..] if verb == "query" => {
                !rest.is_empty() && !rest.iter().any(|word| among(STATEMENTS, word))
            }
            [verb, ..] if among(READS, verb) => true,
            [_, verb, _, ..] => among(READS_AFTER_PREFIX, verb),
            _ => false,
        }
    }

    pub fn is_like_a_write(&self) -> bool {
        let is_verb = |at: usize| {
            at == self.own || at > 0 && among(&["and", "or", "then"], &self.words[at - 1])
        };
        let writes = |(at, word): (usize, &String)| {
            among(WRITES, word) || among(WRITES_OR_NOUNS, word) && is_verb(at)
        };
        self.words.iter().enumerate().any(writes)
    }

    pub fn is_volatile(&self) -> bool {
        self.words.iter().any(|word| among(VOLATILE, word))
    }
}

fn among(words: &[&str], word: &str) -> bool {
    words.contains(&word)
}

/// Splits at punctuation and at the humps of `camelCase` and `HTTPStatus`.
fn split(name: &str) -> Vec<String> {
    let mut words = Vec::new();
    for part in name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|part| !part.is_empty()) {
        let (bytes, mut start) = (part.as_bytes(), 0);
        for at in 1..bytes.len() {
            let opens = !bytes[at - 1].is_ascii_uppercase()
                || bytes.get(at + 1).is_some_and(u8::is_ascii_lowercase);
            if bytes[at].is_ascii_uppercase() && opens {
                words.push(part[start..at].to_ascii_lowercase());
                start = at;
            }
        }
        words.push(part[start..].to_ascii_lowercase());
    }
    words
}
