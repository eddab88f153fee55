//! A setting's name, default and description. Its flag, variable and file key derive from them.

use super::SETTINGS;

/// The variable that switches the cache, and the start of every other one.
pub const PREFIX: &str = "CSTP_QUERY_CACHE";
/// Says where clients and commands find the sidecar. It is no setting of the sidecar itself.
pub const ADDRESS_VARIABLE: &str = "CSTP_QUERY_CACHE_ADDRESS";
/// The Python package reads these, so they are not reported as misspelt settings.
pub const CLIENT_VARIABLES: [&str; 2] = [ADDRESS_VARIABLE, "CSTP_QUERY_CACHE_LIST_MIB"];

#[derive(Debug)]
pub struct Setting {
    /// The key in the config file.
    pub name: &'static str,
    /// An empty default means that the setting is unset.
    pub default: &'static str,
    pub help: &'static str,
}

impl Setting {
    pub fn named(name: &str) -> Option<&'static Self> {
        SETTINGS.iter().find(|setting| setting.name == name)
    }

    pub fn variable(&self) -> String {
        match self.name {
            "enabled" => PREFIX.to_owned(),
            name => format!("{PREFIX}_{}", name.to_uppercase()),
        }
    }

    /// The long flag, without its dashes.
    pub fn flag(&self) -> String {
        self.name.replace('_', "-")
    }

    /// The value as it may be printed: no token, and no credentials inside a URL.
    pub fn mask(&self, value: &str) -> String {
        match self.name {
            "admin_token" if !value.is_empty() => "****".to_owned(),
            "redis_url" | "upstream" | "mcp_upstream" => mask_url(value),
            _ => value.to_owned(),
        }
    }
}

/// Hides a URL's user, password and query. It need not be valid, as errors quote it too.
fn mask_url(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    // Either the password holds the `?` or the query holds the `@`, so no part is safe to show.
    if rest.split_once('?').is_some_and(|(_, after)| after.contains('@')) {
        return format!("{scheme}****");
    }
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("****@", rest));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?****"));
    format!("{scheme}{user}{rest}{query}")
}
