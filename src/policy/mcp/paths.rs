//! Collects the paths that a local server's answer may depend on: from its command line, its
//! environment and a call's arguments. Nothing here looks at the disk, so many are only guesses.

use std::{
    env,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    sync::{Arc, Once},
};

use http::Uri;

use super::{
    arguments::{Argument, is_loopback},
    words::{self, among, among_nouns},
};
use crate::json::Object;

/// A longer string is no path.
const MAX_PATH: usize = 4096;
const QUOTES: [char; 2] = ['"', '\''];
const SHELLS: &[&str] = &["sh", "bash", "dash", "zsh"];

/// A server on this machine.
#[derive(Debug, Default)]
pub struct Local {
    /// The folders that a relative path may count from, as far as they are known.
    pub working_folders: Vec<PathBuf>,
    /// Every word of its command line that may be a path, and the paths in `mcp_paths`. Most of
    /// the words name nothing on the disk, and then have no effect.
    pub paths: Vec<PathBuf>,
    /// The paths that its environment variables may name.
    pub variables: Vec<Variable>,
}

/// A path in the value of an environment variable.
#[derive(Debug)]
pub struct Variable {
    pub name: String,
    pub path: PathBuf,
    /// Whether the variable is named like the place of the server's data, as `NOTES_DIR` is.
    /// Only then does a folder count, because every environment names folders such as `HOME`.
    pub is_data: bool,
    /// The user is told only once that this variable has calls forwarded.
    pub warning: Once,
}

/// The paths that one call's answer may depend on.
#[derive(Debug)]
pub struct Dependencies {
    pub server: Arc<Local>,
    /// The folders that the client has offered to the server.
    pub roots: Arc<[PathBuf]>,
    /// The paths in the call's arguments.
    pub named: Vec<NamedPath>,
    pub reach: Reach,
    /// Set if a rule or the server asks for caching. What cannot be checked is then ignored,
    /// instead of having the call forwarded.
    pub is_trusted: bool,
}

#[derive(Debug)]
pub struct NamedPath {
    pub path: PathBuf,
    pub certainty: Certainty,
}

/// How surely a string is a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Certainty {
    /// It is a path. If it is not found, the server may see files that the sidecar does not, as in
    /// a container, so the call is forwarded.
    Path,
    /// It is a path only if it is found.
    Word,
    /// It is free text, which names a file or folder only by chance.
    Subject,
}

/// What a tool reads, beside the files that it is given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reach {
    /// The tool has an argument for a path. Given none, it probably reads a folder of its own
    /// choice.
    pub takes_path: bool,
    /// The tool also reads what lies around a file, as `blame` reads the repository.
    pub beyond_files: bool,
    /// The tool reads from the network, and has nothing to do with the server's folders.
    pub remote: bool,
}

impl Local {
    /// A server at `url`, if that is on this machine. Its folders are not known.
    pub fn at(url: &Uri) -> Option<Self> {
        is_loopback(url).then(Self::default)
    }

    /// A server that this process starts, and that inherits its folder and its environment.
    pub fn child(command: &[OsString]) -> Self {
        let mut local = Self::started(command, env::current_dir().ok());
        env::vars_os()
            .for_each(|(name, value)| local.read_variable(&name.to_string_lossy(), &value));
        // The order goes into keys, and the environment's own order means nothing.
        local.variables.sort_by(|a, b| a.path.cmp(&b.path));
        local
    }

    /// A server that is started by `command` in `folder`.
    pub(super) fn started(command: &[OsString], folder: Option<PathBuf>) -> Self {
        let mut local = Self { working_folders: folder.into_iter().collect(), ..Self::default() };
        let words: Vec<_> = command.iter().map(|word| word.to_string_lossy()).collect();
        local.read_command(&words.iter().map(|word| &**word).collect::<Vec<_>>());
        let not_text = command.iter().skip(1).filter(|word| word.to_str().is_none());
        local.paths.extend(not_text.map(PathBuf::from));
        local
    }

    pub fn names_paths(&self) -> bool {
        !self.paths.is_empty() || !self.variables.is_empty()
    }

    pub(super) fn read_variable(&mut self, name: &str, value: &OsStr) {
        let words = words::split(name);
        let has = |nouns| words.iter().any(|word| among_nouns(nouns, word));
        let is_ours = name.starts_with("CSTP_QUERY_CACHE");
        if is_ours || matches!(name, "_" | "PATH") || has(words::SYSTEM_VARIABLES) {
            return;
        }
        let is_place = |word: &String| among_nouns(words::PATHS, word) || word == "root";
        let names_a_place = words.iter().any(is_place);
        let names_data = names_a_place && has(words::DATA_VARIABLES);
        let text = value.to_string_lossy();
        let may_be_path = |piece: &&str| {
            names_a_place || has(&["db"]) || piece.contains('/') || has_extension(piece)
        };
        let mut paths: Vec<PathBuf> = match value.to_str() {
            None => vec![value.into()],
            Some(text) => pieces(text).into_iter().filter(may_be_path).filter_map(path).collect(),
        };
        paths.retain(|path| names_data || path.extension().is_none_or(|ending| ending != "log"));
        // A relative path that is not found has calls forwarded, so it must surely be a path. A
        // piece of a list or of a URL need not be one, and nor need `DB_ROOT_PASSWORD`'s value.
        let is_one_path = paths.len() == 1
            && !text.contains("://")
            && (words.last().is_some_and(is_place) || looks_like_a_path(&text));
        self.variables.extend(paths.into_iter().map(|path| Variable {
            name: name.to_owned(),
            is_data: names_data && (is_one_path || path.is_absolute()),
            path,
            warning: Once::new(),
        }));
    }

    fn read_command(&mut self, mut words: &[&str]) {
        // In a shell script, variables may be set in front of the program's name.
        while let Some((name, value)) = words.first().and_then(|word| word.split_once('=')) {
            self.read_variable(name, value.as_ref());
            words = &words[1..];
        }
        let program = words.first().and_then(|word| Path::new(word).file_name());
        let program = program.and_then(OsStr::to_str).unwrap_or_default();
        for (at, (before, word)) in words.iter().zip(words.iter().skip(1)).enumerate() {
            let (flag, value) = match word.split_once('=') {
                Some((flag, value)) if flag.starts_with('-') => (flag, value),
                // A flag with `=` in it has had its value, so this word is not for it.
                _ if before.contains('=') => ("", *word),
                _ => (*before, *word),
            };
            let flag_words = if flag.starts_with('-') { words::split(flag) } else { Vec::new() };
            let for_launcher = program == "uv" && (at < 3 || !words[..at].contains(&"run"));
            match flag {
                _ if among(SHELLS, program) && flag.starts_with('-') && flag.ends_with('c') => {
                    self.read_script(value);
                }
                // These say where the server's own code is, and not what it serves.
                "cd" => self.enter(value),
                "--directory" | "--project" if for_launcher => self.enter(value),
                "-m" => {}
                // The server writes its log at each call, and no answer depends on it.
                _ if program == "tee" || flag.ends_with('>') => {}
                _ if flag_words.iter().any(|word| word == "log" || word == "logfile") => {}
                _ => self.paths.extend(pieces(value).into_iter().filter_map(path)),
            }
        }
    }

    fn read_script(&mut self, script: &str) {
        for command in script.replace('>', "> ").split(['|', '&', ';', '\n']) {
            let mut is_quoted = false;
            let words = command.split(|c: char| {
                is_quoted ^= QUOTES.contains(&c);
                c.is_whitespace() && !is_quoted
            });
            let words: Vec<_> =
                words.filter(|word| !word.is_empty()).map(|it| it.replace(QUOTES, "")).collect();
            self.read_command(&words.iter().map(String::as_str).collect::<Vec<_>>());
        }
    }

    /// Notes that the command changes to this folder.
    fn enter(&mut self, folder: &str) {
        let from = self.working_folders.last().cloned().unwrap_or_default();
        self.working_folders.extend(path(folder).map(|folder| from.join(folder)));
    }
}

/// A word of a command, and its parts that may be paths, such as those of `src=/a,dst=/b`.
fn pieces(word: &str) -> Vec<&str> {
    match word.split_once("://") {
        Some(("file", _)) => vec![word],
        // `sqlite:///a.db` is a relative path to some libraries, and an absolute one to others.
        Some((_, rest)) => {
            let rest = rest.split('?').next().unwrap_or_default();
            let below = rest.strip_prefix('/').filter(|below| !below.is_empty());
            below.map_or_else(|| vec![rest], |below| vec![rest, below])
        }
        None if word.contains('\n') => Vec::new(),
        None => {
            let parts = word.split(['=', ',', ':', '?']).filter(|part| *part != word);
            parts.chain([word]).collect()
        }
    }
}

/// The paths that a call's arguments may name.
pub fn named(arguments: &[Argument]) -> Vec<NamedPath> {
    let mut named = Vec::new();
    for argument in arguments {
        let value = argument.value.trim();
        let is_url = value.contains("://") && !is_file_url(value);
        let certainty = match () {
            () if is_file_url(value) => Certainty::Path,
            () if is_url => Certainty::Subject,
            () if is_path_name(&argument.name) => Certainty::Path,
            () if argument.is_named(words::SUBJECTS) => Certainty::Subject,
            () if looks_like_a_path(value) => Certainty::Path,
            () => Certainty::Word,
        };
        // A string that should be a path and cannot be one becomes an empty path. That is never
        // found as a file, so the call is forwarded.
        let lost = || (certainty == Certainty::Path).then(PathBuf::new);
        named.extend(path(&argument.value).or_else(lost).map(|path| NamedPath { path, certainty }));

        // A statement, a command or a list in one string can hold paths too.
        let inner: Vec<_> = match is_url && !value.contains(' ') {
            true => pieces(value),
            false => value.split(|c: char| c.is_whitespace() || "\"'`,;=()".contains(c)).collect(),
        };
        let is_path = |part: &&str| {
            let rooted = part.starts_with(['/', '~']) && part.contains(char::is_alphanumeric);
            *part != argument.value && (rooted || is_file_url(part) || has_extension(part))
        };
        let inner = inner.into_iter().filter(is_path).filter_map(path);
        named.extend(inner.map(|path| NamedPath { path, certainty: Certainty::Subject }));
    }
    named
}

/// The folders in a client's answer to `roots/list`.
pub fn roots(result: &Object) -> Option<Vec<PathBuf>> {
    let uris = result.array("roots")?.into_iter().filter_map(|root| root.object()?.string("uri"));
    Some(uris.filter(|uri| is_file_url(uri)).filter_map(|uri| path(&uri)).collect())
}

/// Whether an argument with these words as its name holds a path.
pub fn is_path_name(name: &[String]) -> bool {
    match name {
        [.., thing, last] if among_nouns(&["name", "uri", "pattern"], last) => {
            among_nouns(words::PATHS, thing)
        }
        [.., last] => among_nouns(words::PATHS, last),
        [] => false,
    }
}

fn looks_like_a_path(text: &str) -> bool {
    ["./", "../", "~/", "$HOME/"].iter().any(|start| text.starts_with(start))
        || text.starts_with('/') && text.contains('*')
        || !text.contains(char::is_whitespace) && has_extension(text)
}

fn has_extension(text: &str) -> bool {
    let is_known = |extension: &str| among(words::EXTENSIONS, &extension.to_ascii_lowercase());
    text.rsplit_once('.').is_some_and(|(_, extension)| is_known(extension))
}

fn is_file_url(text: &str) -> bool {
    text.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:"))
}

/// The path that a string stands for, if it is one. It may be relative.
fn path(text: &str) -> Option<PathBuf> {
    if text.is_empty() || text.len() > MAX_PATH || text.contains('\0') {
        return None;
    }
    if is_file_url(text) {
        let rest = text[5..].split(['?', '#']).next()?;
        let rest = rest.strip_prefix("//localhost").or(rest.strip_prefix("//")).unwrap_or(rest);
        let decoded = percent_encoding::percent_decode_str(rest).collect();
        return Some(OsString::from_vec(decoded).into());
    }
    let below_home = ["~", "$HOME", "${HOME}"].iter().find_map(|home| text.strip_prefix(home));
    match below_home.filter(|rest| rest.is_empty() || rest.starts_with('/')) {
        Some(rest) => Some(dirs::home_dir()?.join(rest.trim_start_matches('/'))),
        None => Some(text.into()),
    }
}
