//! The local sidecar's settings, and what a client with other settings is told.

use std::path::Path;

use super::control::Request;
use crate::config::{
    ConfigError, SETTINGS, Scope, SemanticMode, Setting, Settings, Source, Sources,
};

/// One server's embeddings alone outnumber the usual default.
const DEFAULT_MAX: &str = "10000";
/// These are for a listener on the network. Here, only the user's own processes can connect.
const UNUSED: [&str; 4] = ["listen", "admin_token", "tls_cert", "tls_key"];
/// A client is not told that these differ, as they change nothing about what it gets.
const UNCOMPARED: [&str; 4] = ["runtime_dir", "linger", "log", "log_format"];
const EXACT_ONLY: &str = "exact-only";

pub struct LocalSettings {
    pub values: Settings,
    sources: Sources,
    /// The settings that were given, and that the local sidecar has no use for.
    unused: Vec<&'static Setting>,
}

pub struct Comparison {
    pub notes: Vec<String>,
    pub other_upstream: bool,
    pub cache_control: Vec<String>,
}

impl LocalSettings {
    /// Relative paths count from `directory`.
    pub fn new(given: &Sources, directory: &Path) -> Result<Self, ConfigError> {
        let mut sources = given.clone();
        let unused = UNUSED.into_iter().filter_map(|name| sources.remove(name)).collect();
        // Each client has its own switch, which must not turn off the others' cache.
        sources.remove("enabled");
        sources.set_default("max", DEFAULT_MAX);
        let mut values = Settings::new(&sources)?;
        let optional = [&mut values.persist, &mut values.mcp_policy].into_iter().flatten();
        for path in optional.chain([&mut values.model_dir]).chain(&mut values.mcp_paths) {
            *path = directory.join(&path);
        }
        Ok(Self { values, sources, unused })
    }

    /// The settings that are not at their defaults, as `name=value`.
    pub fn given(&self) -> Vec<String> {
        let given = SETTINGS.iter().filter(|setting| self.sources.is_given(setting.name));
        let listed = given.filter(|setting| setting.name != "runtime_dir");
        listed.map(|setting| format!("{}={}", setting.name, self.shown(setting))).collect()
    }

    /// Says which of a client's settings are not in force.
    pub fn compare(&self, client: &Request) -> Comparison {
        let theirs = Sources::of_another_process(client.variables.clone(), &client.directory)
            .and_then(|sources| Self::new(&sources, &client.directory));
        let theirs = match theirs {
            Ok(theirs) => theirs,
            Err(error) => {
                let notes = vec![format!("{error}; the local sidecar keeps its own settings")];
                let cache_control = vec![EXACT_ONLY.to_owned()];
                return Comparison { notes, other_upstream: true, cache_control };
            }
        };
        let mut notes = theirs.sources.warnings.clone();
        if !theirs.unused.is_empty() {
            let names: Vec<_> = theirs.unused.iter().map(|setting| setting.variable()).collect();
            notes.push(format!(
                "the local sidecar does not use {}: it listens on a socket that only you can use",
                names.join(" or ")
            ));
        }
        // The Python package reads no settings file, so it would look in another folder than the
        // commands do.
        if let Some(setting) = Setting::named("runtime_dir")
            && let (_, Source::File(file)) = theirs.sources.text(setting)
        {
            let (file, variable) = (file.display(), setting.variable());
            notes.push(format!("Python clients ignore runtime_dir in {file}; set {variable}"));
        }
        let mut cache_control = Vec::new();
        let mut effects = String::new();
        if self.matches_more_loosely_than(&theirs.values) {
            cache_control.push(EXACT_ONLY.to_owned());
            effects += "; this client gets exact matches only";
        }
        if self.proxies_more_loosely_than(&theirs.values) {
            cache_control.push("no-store".to_owned());
            effects += "; this client's calls to the backend are not cached";
        }
        let differences = self.values.differences(&theirs.values).into_iter();
        let differences: Vec<_> = (differences.filter(|name| !UNCOMPARED.contains(name)))
            .map(|name| self.difference(name, &theirs))
            .collect();
        if !differences.is_empty() {
            notes.push(format!(
                "the local sidecar keeps the settings that it was started with: {}{effects}; \
                 `cstp-cache local stop` lets the next client start it with its own",
                differences.join("; ")
            ));
        }
        let other_upstream = self.values.upstream != theirs.values.upstream;
        Comparison { notes, other_upstream, cache_control }
    }

    /// Whether the sidecar may serve a rewording that a client with these settings would refuse.
    fn matches_more_loosely_than(&self, theirs: &Settings) -> bool {
        let own = &self.values;
        own.semantic == SemanticMode::On
            && (theirs.semantic != SemanticMode::On
                || own.guard > theirs.guard
                || own.sim_threshold < theirs.sim_threshold
                || own.synonyms.iter().any(|group| !theirs.synonyms.contains(group)))
    }

    /// Whether a hit could be another token's answer, or be missing from the backend's deliberation
    /// trail, although a client with these settings forbids that.
    fn proxies_more_loosely_than(&self, theirs: &Settings) -> bool {
        let own = &self.values;
        (own.scope, theirs.scope) == (Scope::Shared, Scope::Token) || !own.trail && theirs.trail
    }

    fn difference(&self, name: &str, theirs: &Self) -> String {
        let Some(setting) = Setting::named(name) else { return format!("{name} differs") };
        match (self.shown(setting), theirs.shown(setting)) {
            // The difference is in a masked secret, or in the folder that a path counts from.
            (own, other) if own == other => format!("{} differs", setting.variable()),
            (own, other) => format!("{} is {own}, not {other}", setting.variable()),
        }
    }

    fn shown(&self, setting: &Setting) -> String {
        match self.sources.text(setting).0 {
            "" => "unset".to_owned(),
            text => setting.mask(text),
        }
    }
}
