//! Gathers each setting's text from flags, variables and the file, and remembers where from.

use std::{
    collections::HashMap,
    fmt,
    path::{Path, PathBuf},
};

use super::{
    ConfigError, SETTINGS, read_text,
    setting::{CLIENT_VARIABLES, PREFIX, Setting},
    value::{self, ParseResult},
};

/// Where a value came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Flag,
    Variable,
    File(PathBuf),
    Default,
}

/// The settings as given, not yet checked.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    values: HashMap<&'static str, (String, Source)>,
    /// The file's `[method_ttl]` table.
    pub method_ttls: Vec<(String, String)>,
    pub synonyms: Vec<Vec<String>>,
    pub warnings: Vec<String>,
}

impl Sources {
    /// A flag beats a variable, which beats the file.
    pub fn gather(
        flags: impl IntoIterator<Item = (&'static Setting, String)>,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, ConfigError> {
        Self::gather_in(Path::new(""), flags, variables)
    }

    /// The settings of a process that has these variables, and works in `directory`.
    pub fn of_another_process(
        variables: impl IntoIterator<Item = (String, String)>,
        directory: &Path,
    ) -> Result<Self, ConfigError> {
        Self::gather_in(directory, [], variables)
    }

    fn gather_in(
        directory: &Path,
        flags: impl IntoIterator<Item = (&'static Setting, String)>,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, ConfigError> {
        let mut sources = Self::default();
        for (setting, text) in flags {
            sources.offer(setting, &text, Source::Flag);
        }
        for (name, text) in variables {
            match SETTINGS.iter().find(|setting| setting.variable() == name) {
                Some(setting) => sources.offer(setting, &text, Source::Variable),
                None if name.to_uppercase().contains(PREFIX)
                    && !CLIENT_VARIABLES.contains(&name.as_str()) =>
                {
                    sources.warnings.push(format!("{name:?} is not a setting and is ignored"));
                }
                None => {}
            }
        }
        if let Some(path) = sources.optional("config", value::path)? {
            sources.read_file(&directory.join(path))?;
        }
        Ok(sources)
    }

    /// The text in force for a setting, and where it came from.
    pub fn text(&self, setting: &Setting) -> (&str, &Source) {
        let given = self.values.get(setting.name);
        given.map_or((setting.default, &Source::Default), |(text, source)| (text, source))
    }

    /// Whether a flag, a variable or the file gives the setting a value.
    pub fn is_given(&self, name: &str) -> bool {
        self.values.get(name).is_some_and(|(_, source)| *source != Source::Default)
    }

    /// The variables that would give another process the settings of these flags and variables.
    pub fn as_variables(&self) -> impl Iterator<Item = (String, String)> {
        SETTINGS.iter().filter_map(|setting| match self.text(setting) {
            (text, Source::Flag | Source::Variable) => Some((setting.variable(), text.to_owned())),
            (_, Source::File(_) | Source::Default) => None,
        })
    }

    /// Puts a setting back to its default, and returns it if it was given.
    pub fn remove(&mut self, name: &str) -> Option<&'static Setting> {
        self.values.remove(name).and(Setting::named(name))
    }

    pub fn set_default(&mut self, name: &'static str, text: &str) {
        self.values.entry(name).or_insert((text.to_owned(), Source::Default));
    }

    pub(super) fn get<T>(
        &self,
        name: &str,
        parse: fn(&str) -> ParseResult<T>,
    ) -> Result<T, ConfigError> {
        let setting = Setting::named(name).expect("the table has every setting that is read");
        let (text, source) = self.text(setting);
        parse(text).map_err(|allowed| ConfigError::Value {
            name: match source {
                Source::Flag => format!("--{} ({})", setting.flag(), setting.variable()),
                Source::File(path) => format!("{name} in {}", path.display()),
                Source::Variable | Source::Default => setting.variable(),
            },
            value: setting.mask(text),
            allowed,
        })
    }

    pub(super) fn optional<T>(
        &self,
        name: &str,
        parse: fn(&str) -> ParseResult<T>,
    ) -> Result<Option<T>, ConfigError> {
        self.values.contains_key(name).then(|| self.get(name, parse)).transpose()
    }

    /// Takes a value unless a stronger source gave one. An empty value counts as not given.
    fn offer(&mut self, setting: &'static Setting, text: &str, source: Source) {
        let text = value::tidy(text);
        if !text.is_empty() {
            self.values.entry(setting.name).or_insert((text.to_owned(), source));
        }
    }

    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let fault = |problem: String| ConfigError::File { path: path.into(), problem };
        let mut names = Vec::new();
        for (key, value) in read_toml::<toml::Table>(path)? {
            let name = key.trim().to_lowercase().replace('-', "_");
            if names.contains(&name) {
                return Err(fault(format!("{name} is set twice")));
            }
            match (name.as_str(), value) {
                ("method_ttl", toml::Value::Table(table)) => {
                    self.method_ttls = table.into_iter().map(|(k, v)| (k, plain(v))).collect();
                }
                ("method_ttl", _) => return Err(fault("method_ttl must be a table".into())),
                ("synonyms", groups) => {
                    self.synonyms = groups.try_into().map_err(|_| {
                        fault(r#"synonyms must be lists of words: [["k8s", "kubernetes"]]"#.into())
                    })?;
                }
                (name, value) => {
                    let setting =
                        Setting::named(name).filter(|_| name != "config").ok_or_else(|| {
                            fault(format!(
                                "{key:?} is not a setting; `cstp-cache config` lists them"
                            ))
                        })?;
                    // A table, as `[persist]` makes, would otherwise be taken for a path or a token.
                    if holds_table(&value) {
                        return Err(fault(format!("{name} must be a value, as in `{name} = ...`")));
                    }
                    self.offer(setting, &plain(value), Source::File(path.into()));
                }
            }
            names.push(name);
        }
        Ok(())
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag => f.write_str("flag"),
            Self::Variable => f.write_str("environment"),
            Self::File(path) => path.display().fmt(f),
            Self::Default => f.write_str("default"),
        }
    }
}

/// Reads a TOML file. An error names the line but does not quote it, as it may hold a secret.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        ConfigError::File {
            path: path.into(),
            problem: format!("line {line}: {}", error.message()),
        }
    })
}

fn holds_table(value: &toml::Value) -> bool {
    value.is_table() || value.as_array().is_some_and(|items| items.iter().any(holds_table))
}

/// A TOML value as it would be written in a variable.
fn plain(value: toml::Value) -> String {
    match value {
        toml::Value::String(text) => text,
        toml::Value::Array(items) => items.into_iter().map(plain).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}
