//! The words by which tools and their arguments are judged. A noun stands for its plural too.

/// Verbs that make a read when the name starts with them.
#[rustfmt::skip]
pub const READS: &[&str] = &[
    "get", "list", "search", "read", "find", "fetch", "lookup", "describe", "show", "view", "count",
    "query", "retrieve", "inspect", "scrape", "explain", "compare", "calculate",
];

/// Verbs that make a read wherever they stand, as in `jira_get_issue` and `web_search`.
pub const READS_ANYWHERE: &[&str] = &["get", "describe", "retrieve", "search", "lookup", "scrape"];

/// Verbs that make a write anywhere in a name.
#[rustfmt::skip]
pub const WRITES: &[&str] = &[
    "create", "update", "delete", "remove", "write", "insert", "upsert", "replace", "append",
    "prepend", "add", "edit", "modify", "put", "push", "pop", "move", "rename", "drop", "clear",
    "reset", "purge", "destroy", "send", "save", "upload", "execute", "exec", "eval", "cancel",
    "kill", "toggle", "enable", "disable", "increment", "decrement", "acquire", "consume",
    "dequeue", "enqueue", "revoke", "submit", "publish", "approve", "assign", "apply", "activate",
    "deactivate", "terminate", "abort", "subscribe", "unsubscribe", "rebuild", "reindex", "reload",
    "invoke", "evaluate", "navigate", "dismiss", "acknowledge", "authenticate", "disconnect",
    "initialize", "swap", "think",
];

/// Words that are verbs only before any read verb: `post_message` writes, but `get_post` does not.
#[rustfmt::skip]
pub const WRITES_OR_NOUNS: &[&str] = &[
    "set", "post", "patch", "run", "commit", "merge", "deploy", "start", "stop", "restart", "close",
    "mark", "lock", "unlock", "install", "import", "copy", "store", "record", "register", "sync",
    "refresh", "rotate", "archive", "restore", "claim", "reserve", "grant", "transfer", "pay",
    "select", "switch", "use", "open", "launch", "begin", "pause", "resume", "retry", "trigger",
    "connect", "attach", "login", "logout", "checkout", "click", "scroll", "focus", "play",
    "flush", "reply", "notify",
];

/// Words that may be verbs that write. A name that starts with one is a read only if the tool is
/// marked as read-only.
#[rustfmt::skip]
pub const MAYBE_VERBS: &[&str] = &[
    "manage", "configure", "setup", "optimize", "reorder", "sort", "schedule", "share", "index",
    "build", "generate", "make", "new", "change", "test",
];

/// Words that join two actions in one name.
pub const CONJUNCTIONS: &[&str] = &["and", "or", "then"];

/// A clock, a random source or a poll: the answer changes with no write.
#[rustfmt::skip]
pub const VOLATILE: &[&str] = &[
    "time", "now", "clock", "date", "datetime", "today", "timestamp", "uptime", "elapsed", "random",
    "rand", "uuid", "uuid4", "guid", "nonce", "otp", "dice", "roll", "status", "statuses", "poll",
    "wait", "watch", "progress", "health", "ping", "heartbeat", "next", "tail", "logs",
];

/// Things that run by themselves, and that a server can both drive and show.
#[rustfmt::skip]
pub const RUNNING: &[&str] = &[
    "browser", "tab", "window", "screen", "screenshot", "screencast", "desktop", "dialog",
    "console", "terminal", "shell", "tmux", "pane", "repl", "process", "pod", "container", "vm",
    "device", "simulator", "emulator", "debugger", "breakpoint", "playback",
];

/// What is done to a user interface.
#[rustfmt::skip]
pub const GESTURES: &[&str] = &[
    "click", "tap", "hover", "drag", "swipe", "scroll", "press", "fill", "navigate", "resize",
    "mouse", "keyboard",
];

/// Other signs that an answer changes with no write.
#[rustfmt::skip]
pub const LIVE: &[&str] = &[
    // The present moment.
    "current", "live", "realtime", "latest", "recent", "active", "running", "pending", "online",
    "state", "more", "generate",
    // A user's surroundings.
    "snapshot", "clipboard", "cursor", "selection", "selected", "input", "playing", "sensor",
    "battery", "presence",
    // Work in progress.
    "job", "run", "build", "pipeline", "action", "execution", "deployment", "check",
    "result", "output", "stdout", "stderr", "session", "queue", "stream",
    // An inbox.
    "inbox", "mail", "email", "message", "unread", "notification", "reply", "history", "feed",
    // Monitoring.
    "log", "event", "alert", "alarm", "metric", "trace", "stats", "usage", "cpu",
    // A market.
    "price", "quote", "ticker", "balance", "orderbook",
];

/// Published material. A word from `LIVE` or `RUNNING` beside it is only its topic, so
/// `search_browser_docs` is cached.
pub const PUBLISHED: &[&str] = &["doc", "documentation", "manual", "wiki", "paper", "article"];

/// A name that ends in one of these asks how something is set up, and not what it is doing.
#[rustfmt::skip]
pub const SETUP: &[&str] = &[
    "name", "type", "schema", "metadata", "definition", "template", "field", "label", "config",
    "configuration", "setting", "permission", "rule", "policy",
];

/// Exceptions to `LIVE`. Beside one of these nouns the word names something that lasts, as in
/// `get_current_user`.
pub const LASTING: &[(&str, &[&str])] = &[
    ("alert", &["security", "scanning", "vulnerability"]),
    ("current", &["user", "account"]),
    ("history", &["page", "file", "issue", "version"]),
    ("latest", &["release", "version"]),
];

/// Stored text, whose `query_` tools are cached. Any other `query_` tool is taken to read live
/// data, such as a database or telemetry.
#[rustfmt::skip]
pub const TEXTS: &[&str] = &[
    "document", "knowledge", "kb", "note", "memory", "decision", "library", "collection",
];

/// After `query`, these say that the argument is a statement, which may write.
pub const STATEMENTS: &[&str] = &["sql", "db", "database", "graphql", "cypher", "raw"];

/// A tool of a local server with one of these reads a whole folder.
pub const FOLDERS: &[&str] = &["git", "directory", "dir", "cwd", "ls", "glob", "grep"];

/// A tool with one of these reads more than the file that it is given.
#[rustfmt::skip]
pub const BEYOND_A_FILE: &[&str] = &[
    "search", "find", "list", "blame", "diff", "commit", "revision", "branch", "repo", "repository",
    "project", "workspace", "reference", "definition", "declaration", "implementation", "caller",
    "diagnostic", "lint", "hover", "completion", "import", "dependency", "backlink",
];

/// An argument whose name ends in one of these is a path.
#[rustfmt::skip]
pub const PATHS: &[&str] = &[
    "path", "file", "filename", "filepath", "dir", "directory", "folder", "cwd", "workdir",
];

/// An argument with one of these in its name is something to search for. It need not exist as a
/// file, even if it reads like one, as `next.js` does.
#[rustfmt::skip]
pub const SUBJECTS: &[&str] = &[
    "query", "q", "question", "search", "term", "keyword", "topic", "prompt", "library", "package",
];

/// An environment variable with one of these in its name is about the system, a toolchain
/// or a log. No answer depends on its files, and a log would change with every call.
#[rustfmt::skip]
pub const SYSTEM_VARIABLES: &[&str] = &[
    "log", "logging", "logfile", "logpath", "sslkeylogfile", "debug", "histfile", "shell", "editor",
    "pager", "ssl", "cert", "ca", "color", "xdg", "npm", "pnpm", "yarn", "nvm", "conda", "jupyter",
    "asdf", "mise", "nix", "homebrew", "maven", "gradle", "zo",
];

/// An environment variable that names a place, and has one of these in its name, says where the
/// server's data is.
#[rustfmt::skip]
pub const DATA_VARIABLES: &[&str] = &[
    "data", "db", "database", "sqlite", "memory", "storage", "store", "vault", "note", "doc",
    "document", "knowledge", "repo", "repository", "allowed",
];

#[rustfmt::skip]
pub const EXTENSIONS: &[&str] = &[
    "txt", "md", "rst", "json", "jsonl", "yaml", "yml", "toml", "ini", "cfg", "conf", "env", "xml",
    "html", "css", "csv", "tsv", "log", "lock", "db", "sqlite", "sqlite3", "parquet", "sql", "pdf",
    "docx", "xlsx", "pptx", "ipynb", "png", "jpg", "jpeg", "svg", "zip", "py", "rs", "js", "jsx",
    "ts", "tsx", "go", "java", "kt", "c", "h", "cpp", "cs", "rb", "php", "swift", "sh",
];

pub fn among(words: &[&str], word: &str) -> bool {
    words.contains(&word)
}

/// Like [`among`], for a word that may be a plural.
pub fn among_nouns(nouns: &[&str], word: &str) -> bool {
    nouns.iter().any(|noun| match word.strip_prefix(noun) {
        Some(ending) => matches!(ending, "" | "s" | "es"),
        None => noun.strip_suffix('y').is_some_and(|stem| word.strip_prefix(stem) == Some("ies")),
    })
}

/// Lower-case words, split at punctuation and at the humps of `camelCase` and `HTTPStatus`.
pub fn split(name: &str) -> Vec<String> {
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
