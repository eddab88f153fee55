//! Tests of how settings are read and checked.

use super::*;

fn gather(variables: &[(&str, &str)]) -> Result<Sources, ConfigError> {
    Sources::gather([], variables.iter().map(|(k, v)| (k.to_string(), v.to_string())))
}

fn from_file(bytes: &[u8]) -> Result<Settings, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Settings::with(&[("config", file.path().to_str().unwrap())])
}

#[test]
fn defaults_are_the_documented_ones() {
    let settings = Settings::with(&[]).unwrap();
    assert!(settings.enabled && settings.trail);
    assert_eq!((settings.ttl.as_secs(), settings.max, settings.max_bytes), (30, 100, 64 << 20));
    assert_eq!((settings.negative_ttl.as_secs(), settings.idle.as_secs()), (10, 300));
    assert_eq!((settings.semantic, settings.sim_threshold), (SemanticMode::Off, 0.95));
    assert_eq!(settings.upstream, "http://127.0.0.1:8100");
    assert_eq!(settings.listen.to_string(), "127.0.0.1:8101");
}

#[test]
fn the_manual_gives_every_setting_with_its_default() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md")).unwrap();
    // A row may give several settings, and then their defaults in the same order.
    let cells = |row: &str| {
        row.split('|').skip(1).take(2).map(|cell| cell.trim().to_owned()).collect::<Vec<_>>()
    };
    let rows: Vec<_> = manual.lines().filter(|line| line.starts_with("| `")).map(cells).collect();
    let given: HashMap<_, _> = (rows.iter())
        .flat_map(|row| row[0].split(", ").zip(row[1].split(", ").chain([""; 2])))
        .map(|(name, default)| (name.trim_matches('`'), default.trim_matches('`')))
        .collect();
    assert_eq!(given, SETTINGS.iter().map(|setting| (setting.name, setting.default)).collect());
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "ttl = 1\nmax = 1\nidle = 1").unwrap();
    let variables = [("CONFIG", file.path().to_str().unwrap()), ("TTL", "2"), ("MAX", "2")];
    let variables = variables.map(|(k, v)| (format!("CSTP_QUERY_CACHE_{k}"), v.to_owned()));
    let flags = [(Setting::named("ttl").unwrap(), "3".to_owned())];
    let settings = Settings::new(&Sources::gather(flags, variables).unwrap()).unwrap();
    assert_eq!((settings.ttl.as_secs(), settings.max, settings.idle.as_secs()), (3, 2, 1));
}

#[test]
fn values_are_understood_as_people_type_them() {
    for off in ["false", "FALSE", " \"No\" ", "'0'", "Off\r"] {
        assert!(!Settings::new(&gather(&[("CSTP_QUERY_CACHE", off)]).unwrap()).unwrap().enabled);
    }
    let settings = Settings::with(&[
        ("semantic", "Shadow"),
        ("ttl", "5M"),
        ("idle", "0.5"),
        ("max_bytes", "1.5 mib"),
        ("upstream", "https://example.test:9/base/cstp/"),
    ])
    .unwrap();
    assert_eq!(settings.semantic, SemanticMode::Shadow);
    assert_eq!((settings.ttl.as_secs(), settings.idle.as_millis()), (300, 500));
    assert_eq!(settings.max_bytes, 3 << 19);
    assert_eq!(settings.upstream, "https://example.test:9/base");
}

#[test]
fn a_bad_value_is_refused_with_its_name() {
    for (name, text) in [
        ("TTL", "-1"),
        ("TTL", "NaN"),
        ("TTL", "1e30"),
        ("MAX", "0"),
        ("MAX_BYTES", "lots"),
        ("SIM_THRESHOLD", "95"),
        ("SIM_THRESHOLD", "0,95"),
        ("SEMANTIC", "maybe"),
        ("UPSTREAM", "127.0.0.1:8100"),
        ("UPSTREAM", "http://127.0.0.1:81000"),
        ("LISTEN", "8101"),
        ("SCOPE", "all"),
    ] {
        let variable = format!("CSTP_QUERY_CACHE_{name}");
        let error = Settings::new(&gather(&[(&variable, text)]).unwrap()).unwrap_err();
        assert!(matches!(error, ConfigError::Value { name, .. } if name == variable), "{text}");
    }
}

#[test]
fn errors_never_quote_a_secret() {
    for error in [
        Settings::with(&[("redis_url", "rediz://:hunter2@127.0.0.1")]).unwrap_err(),
        Settings::with(&[("upstream", "http://me:hunter2@127.0.0.1")]).unwrap_err(),
        Settings::with(&[("admin_token", "hunter2 hunter2")]).unwrap_err(),
        Settings::with(&[("upstream", "http://127.0.0.1/?key=one@hunter2")]).unwrap_err(),
        Settings::with(&[("upstream", "http://me:hunter2?@127.0.0.1")]).unwrap_err(),
        from_file(b"admin_token = \"hunter2").unwrap_err(),
    ] {
        assert!(!error.to_string().contains("hunter2"), "{error}");
    }
}

#[test]
fn an_unknown_variable_gets_a_warning() {
    let sources = gather(&[("CSTP_QUERY_CACHE_TLL", "5"), ("CSTP_URL", "x")]).unwrap();
    assert_eq!(sources.warnings, [r#""CSTP_QUERY_CACHE_TLL" is not a setting and is ignored"#]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "\u{feff}TTL = \"1m\"\r\n[Method_TTL]\r\nGETCALIBRATION = 120\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let (little, big) = (utf16(u16::to_le_bytes), utf16(u16::to_be_bytes));
    for bytes in [text.as_bytes(), &little, &big, &little[2..]] {
        let settings = from_file(bytes).unwrap();
        assert_eq!(settings.ttl_of(ReadMethod::List).as_secs(), 60);
        assert_eq!(settings.ttl_of(ReadMethod::Calibration).as_secs(), 120);
    }
}

#[test]
fn a_file_fault_names_its_line_or_key() {
    let message = |bytes| from_file(bytes).unwrap_err().to_string();
    assert!(message(b"ttl = 5\n# caf\xe9").contains("line 2: not valid UTF-8"));
    assert!(message(b"ttl = 5\nmax = = 3").contains("line 2"));
    assert!(message(b"[persist]\npath = 'cache.db'").contains("persist must be a value"));
    assert!(message(b"[[mcp_paths]]\npath = 'notes'").contains("mcp_paths must be a value"));
    assert!(message(b"tll = 5").contains("\"tll\" is not a setting"));
    assert!(message(b"[method_ttl]\nrecordDecision = 5").contains("recordDecision"));
}
