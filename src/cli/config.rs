//! `cstp-cache config`: each setting in force, and where it came from.

use std::{io, process::ExitCode};

use super::{CommandResult, terminal};
use crate::config::{SETTINGS, Setting, Settings, Sources};

pub fn run(sources: &Sources, settings: &Settings) -> CommandResult {
    let mut rows = vec![["setting", "value", "from"].map(str::to_owned)];
    for setting in SETTINGS {
        let (text, source) = sources.text(setting);
        let value = match (setting.name, text) {
            ("model_dir", _) => settings.model_dir.display().to_string(),
            (_, "") => "(unset)".to_owned(),
            _ => setting.mask(text),
        };
        rows.push([setting.name.to_owned(), value, source.to_string()]);
    }

    // `method_ttl` and `synonyms` are not in `SETTINGS`, as only the file can set them.
    let file = Setting::named("config").map_or("", |config| sources.text(config).0);
    let mut ttls: Vec<_> =
        settings.method_ttls.iter().map(|(method, ttl)| (method.name(), *ttl)).collect();
    ttls.sort_unstable();
    rows.extend(ttls.into_iter().map(|(method, ttl)| {
        [format!("method_ttl.{method}"), humantime::format_duration(ttl).to_string(), file.into()]
    }));
    let synonyms = settings.synonyms.iter();
    rows.extend(synonyms.map(|group| ["synonyms".to_owned(), group.join(" = "), file.into()]));

    terminal::table(&mut io::stdout().lock(), &rows, usize::MAX)?;
    Ok(ExitCode::SUCCESS)
}
