//! Reads the text files that people write, as their editors save them.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read {}: {source}", path.display())]
    Read { path: PathBuf, source: io::Error },
    #[error("{} is larger than the limit of 256 MiB", path.display())]
    TooLarge { path: PathBuf },
    #[error("{}, line {line}: not valid {encoding}; save the file as UTF-8", path.display())]
    Encoding { path: PathBuf, line: usize, encoding: &'static str },
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
pub fn read_text(path: &Path) -> Result<String, TextError> {
    decode(path, &read(path)?)
}

/// Also reads what Excel saves as plain CSV or text on Western systems. That is a guess, so the
/// encoding's name is returned with the text, for the user to be told.
pub fn read_spreadsheet(path: &Path) -> Result<(String, Option<&'static str>), TextError> {
    let bytes = read(path)?;
    let fault = match decode(path, &bytes) {
        Ok(text) => return Ok((text, None)),
        Err(fault) => fault,
    };
    // Letters beyond ASCII in Windows-1252 seldom form valid UTF-8. So if most of this file's do,
    // it is damaged UTF-8, and reading it as Windows-1252 would garble them all.
    let (valid, invalid) = bytes.utf8_chunks().fold((0, 0), |(valid, invalid), chunk| {
        let beyond_ascii = chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        (valid + beyond_ascii, invalid + usize::from(!chunk.invalid().is_empty()))
    });
    if valid >= invalid || bytes.contains(&0) || Encoding::for_bom(&bytes).is_some() {
        return Err(fault);
    }
    let text = WINDOWS_1252.decode_without_bom_handling(&bytes).0;
    Ok((decode(path, text.as_bytes())?, Some(WINDOWS_1252.name())))
}

fn read(path: &Path) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|source| TextError::Read { path: path.into(), source })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(TextError::TooLarge { path: path.into() });
    }
    Ok(bytes)
}

fn decode(path: &Path, bytes: &[u8]) -> Result<String, TextError> {
    // UTF-8 text holds no NUL, so one in the first two bytes means UTF-16 with no byte-order mark.
    let unmarked = match bytes[..] {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if malformed || text.contains('\0') {
        let before = text.split(['\u{fffd}', '\0']).next().unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        return Err(TextError::Encoding { path: path.into(), line, encoding: encoding.name() });
    }
    Ok(text)
}
