//! Reads parameters as loosely as the real server does, and defines the errors that a call can get.

use serde_json::{Value, json};

pub type Answer<T = Value> = Result<T, Fault>;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Invalid(String),
    #[error("{0} has the wrong type")]
    WrongType(&'static str),
    #[error("{0}")]
    Runtime(String),
}

impl Fault {
    /// The JSON-RPC error object. As on the real server, a parameter of the wrong type gets the
    /// code of an internal error, and only a failed validation gets that of invalid parameters.
    pub fn to_error(&self) -> Value {
        let message = self.to_string();
        match self {
            Self::Invalid(_) => json!({"code": -32602, "message": message}),
            Self::WrongType(_) => {
                json!({"code": -32603, "message": message, "data": {"type": "TypeError"}})
            }
            Self::Runtime(_) => {
                json!({"code": -32603, "message": message, "data": {"type": "RuntimeError"}})
            }
        }
    }

    pub fn missing(name: &str) -> Self {
        Self::Invalid(format!("Missing required parameter: {name}"))
    }
}

/// Named parameters. Where several names are given they are aliases, and the first present wins.
pub trait Params {
    fn any(&self, names: &[&str]) -> Option<&Value>;

    /// A string, or `""` when absent or null.
    fn text(&self, names: &[&'static str]) -> Answer<&str> {
        match self.any(names) {
            None | Some(Value::Null) => Ok(""),
            Some(value) => value.as_str().ok_or(Fault::WrongType(names[0])),
        }
    }

    fn required(&self, names: &[&'static str]) -> Answer<&str> {
        match self.text(names)? {
            "" => Err(Fault::missing(names[0])),
            text => Ok(text),
        }
    }

    /// An integer, clamped to `1..=max`. It is an error if the value is null, `"3"` or `3.0`.
    fn limit(&self, names: &[&'static str], default: i64, max: i64) -> Answer<usize> {
        let limit = self.any(names).map_or(Some(default), Value::as_i64);
        Ok(limit.ok_or(Fault::WrongType(names[0]))?.clamp(1, max) as usize)
    }

    fn flag(&self, names: &[&str], default: bool) -> bool {
        self.any(names).map_or(default, truthy)
    }

    /// A nested object; null when absent or empty.
    fn object(&self, name: &'static str) -> Answer<&Value> {
        match self.any(&[name]).filter(|value| truthy(value)) {
            None => Ok(&Value::Null),
            Some(value) if value.is_object() => Ok(value),
            Some(_) => Err(Fault::WrongType(name)),
        }
    }
}

impl Params for Value {
    fn any(&self, names: &[&str]) -> Option<&Value> {
        names.iter().find_map(|name| self.get(name))
    }
}

/// Whether Python would count the value as true. Note that the string `"false"` is true.
pub fn truthy(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
    }
}

/// Python's `value or default`.
pub fn or(value: &Value, default: impl Into<Value>) -> Value {
    if truthy(value) { value.clone() } else { default.into() }
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// An object holding those of the named fields that `source` has.
pub fn pick(source: &Value, names: &[&str]) -> Value {
    names.iter().filter_map(|name| Some((*name, source.get(name)?.clone()))).collect()
}

pub fn remove(object: &mut Value, names: &[&str]) {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|name, _| !names.contains(&name.as_str()));
    }
}

pub fn clip(text: &str, chars: usize) -> String {
    text.chars().take(chars).collect()
}

pub fn round(number: f64, digits: i32) -> f64 {
    let scale = 10_f64.powi(digits);
    (number * scale).round() / scale
}
