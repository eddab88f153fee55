//! Converts typed protobuf messages to and from the CSTP server's JSON, using their descriptors.
//!
//! Each message has a field `extra`, of type `Struct`. It carries any JSON member that has no field
//! of its own, or does not fit that field's type, so nothing is lost.

use prost::encoding::{self, WireType};
use prost_reflect::{
    DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, ReflectMessage, Value,
};
use prost_types::{ListValue, Struct, value::Kind as Dynamic};
use tonic::Status;

use crate::json::{self, Json, Object};

const EXTRA: &str = "extra";
const CACHE: &str = "cache";
const STRUCT: &str = "google.protobuf.Struct";
/// How deep JSON may nest inside a `Struct`. Protobuf clients refuse more than 100 nested messages,
/// and each level of JSON takes three.
const MAX_STRUCT_DEPTH: usize = 28;
/// Past this, a double no longer holds every whole number.
const MAX_EXACT: f64 = (1_u64 << 53) as f64;

/// Appends a request message to `out`, as the JSON parameters that the server expects.
pub fn write_json(message: &DynamicMessage, out: &mut Vec<u8>) -> Result<(), Status> {
    if message.descriptor().full_name() == STRUCT {
        return write_dynamic(&Dynamic::StructValue(as_struct(message)?), out);
    }
    out.push(b'{');
    for (field, value) in message.fields() {
        match value {
            Value::Message(extra) if field.name() == EXTRA => {
                let extra = as_struct(extra)?;
                let is_set = |name: &&String| {
                    message.fields().any(|(field, _)| field.json_name() == *name && *name != EXTRA)
                };
                if let Some(name) = extra.fields.keys().find(is_set) {
                    return Err(Status::invalid_argument(format!(
                        "{name} is set both as a field and in extra"
                    )));
                }
                write_members(&extra, out)?;
            }
            _ => {
                json::write_member_name(out, field.json_name());
                write_value(value, out)?;
            }
        }
    }
    out.push(b'}');
    Ok(())
}

/// Encodes a result as a message of the given type.
pub fn encode(descriptor: &MessageDescriptor, object: &Object) -> Vec<u8> {
    let (mut out, mut extra) = (Vec::new(), Struct::default());
    for (name, value) in object.iter() {
        let field =
            descriptor.get_field_by_json_name(name).or_else(|| descriptor.get_field_by_name(name));
        let start = out.len();
        let encoded = field
            .filter(|_| name != EXTRA && name != CACHE)
            .and_then(|field| encode_field(&field, value, &mut out));
        if encoded.is_none() {
            out.truncate(start);
            extra.fields.insert(name.to_owned(), to_dynamic(value, 0));
        }
    }
    if let Some(field) = descriptor.get_field_by_name(EXTRA).filter(|_| !extra.fields.is_empty()) {
        encoding::message::encode(field.number(), &extra, &mut out);
    }
    out
}

/// Appends the start of a string, bytes or message field. Its content must follow.
pub fn open_field(number: u32, length: usize, out: &mut Vec<u8>) {
    encoding::encode_key(number, WireType::LengthDelimited, out);
    encoding::encode_varint(length as u64, out);
}

pub fn encode_bytes(number: u32, content: &[u8], out: &mut Vec<u8>) {
    open_field(number, content.len(), out);
    out.extend_from_slice(content);
}

fn write_value(value: &Value, out: &mut Vec<u8>) -> Result<(), Status> {
    match value {
        Value::String(text) => json::write_string(out, text),
        Value::Bool(flag) => out.extend_from_slice(flag.to_string().as_bytes()),
        Value::I32(number) => out.extend_from_slice(number.to_string().as_bytes()),
        Value::I64(number) => out.extend_from_slice(number.to_string().as_bytes()),
        Value::F64(number) => write_double(*number, out)?,
        Value::Message(message) => write_json(message, out)?,
        Value::List(items) => write_list(items, out, write_value)?,
        _ => return Err(Status::internal("a field's type has no JSON form")),
    }
    Ok(())
}

fn write_dynamic(value: &Dynamic, out: &mut Vec<u8>) -> Result<(), Status> {
    match value {
        Dynamic::NullValue(_) => out.extend_from_slice(b"null"),
        Dynamic::BoolValue(flag) => write_value(&Value::Bool(*flag), out)?,
        Dynamic::StringValue(text) => json::write_string(out, text),
        // Write a whole number without a fraction. A Struct holds only doubles, and the server
        // refuses 3.0 where it wants 3.
        Dynamic::NumberValue(number) if number.fract() == 0.0 && number.abs() <= MAX_EXACT => {
            write_value(&Value::I64(*number as i64), out)?;
        }
        Dynamic::NumberValue(number) => write_double(*number, out)?,
        Dynamic::ListValue(list) => write_list(&list.values, out, write_member_value)?,
        Dynamic::StructValue(members) => {
            out.push(b'{');
            write_members(members, out)?;
            out.push(b'}');
        }
    }
    Ok(())
}

fn write_members(members: &Struct, out: &mut Vec<u8>) -> Result<(), Status> {
    members.fields.iter().try_for_each(|(name, value)| {
        json::write_member_name(out, name);
        write_member_value(value, out)
    })
}

fn write_member_value(value: &prost_types::Value, out: &mut Vec<u8>) -> Result<(), Status> {
    write_dynamic(value.kind.as_ref().unwrap_or(&Dynamic::NullValue(0)), out)
}

fn write_list<T>(
    items: &[T],
    out: &mut Vec<u8>,
    write: fn(&T, &mut Vec<u8>) -> Result<(), Status>,
) -> Result<(), Status> {
    out.push(b'[');
    for item in items {
        json::separate(out);
        write(item, out)?;
    }
    out.push(b']');
    Ok(())
}

fn write_double(number: f64, out: &mut Vec<u8>) -> Result<(), Status> {
    let number = serde_json::Number::from_f64(number);
    let number = number.ok_or_else(|| {
        Status::invalid_argument("a number is NaN or infinite, which JSON cannot hold")
    })?;
    out.extend_from_slice(number.to_string().as_bytes());
    Ok(())
}

fn as_struct(message: &DynamicMessage) -> Result<Struct, Status> {
    message.transcode_to().map_err(|error| Status::invalid_argument(format!("bad Struct: {error}")))
}

/// Appends a field, or returns `None` if the value does not fit its type. Null leaves the field
/// unset.
fn encode_field(field: &FieldDescriptor, value: Json, out: &mut Vec<u8>) -> Option<()> {
    match value {
        _ if value.is_null() => Some(()),
        _ if field.is_list() => {
            value.array()?.into_iter().try_for_each(|item| encode_one(field, item, out))
        }
        _ => encode_one(field, value, out),
    }
}

fn encode_one(field: &FieldDescriptor, value: Json, out: &mut Vec<u8>) -> Option<()> {
    let number = field.number();
    match field.kind() {
        Kind::String => encode_bytes(number, value.string()?.as_bytes(), out),
        Kind::Bool => encoding::bool::encode(number, &value.raw().parse().ok()?, out),
        Kind::Int32 => encoding::int32::encode(number, &value.raw().parse().ok()?, out),
        Kind::Int64 => encoding::int64::encode(number, &value.raw().parse().ok()?, out),
        Kind::Uint64 => encoding::uint64::encode(number, &value.raw().parse().ok()?, out),
        Kind::Double => encoding::double::encode(number, &value.number()?, out),
        Kind::Message(inner) if inner.full_name() == STRUCT => {
            encoding::message::encode(number, &to_struct(&value.object()?, 0), out);
        }
        Kind::Message(inner) => encode_bytes(number, &encode(&inner, &value.object()?), out),
        _ => return None,
    }
    Some(())
}

fn to_struct(object: &Object, depth: usize) -> Struct {
    Struct {
        fields: object
            .iter()
            .map(|(name, value)| (name.to_owned(), to_dynamic(value, depth + 1)))
            .collect(),
    }
}

/// Converts JSON to a `Struct` value. What that cannot hold exactly, such as a whole number past
/// 2^53, becomes a string with its JSON text.
fn to_dynamic(value: Json, depth: usize) -> prost_types::Value {
    let kind = match value.raw().as_bytes() {
        b"null" => Some(Dynamic::NullValue(0)),
        b"true" | b"false" => Some(Dynamic::BoolValue(value.is_truthy())),
        [b'"', ..] => value.string().map(|text| Dynamic::StringValue(text.into_owned())),
        [b'{' | b'[', ..] if depth >= MAX_STRUCT_DEPTH => None,
        [b'{', ..] => value.object().map(|object| Dynamic::StructValue(to_struct(&object, depth))),
        [b'[', ..] => value.array().map(|items| {
            Dynamic::ListValue(ListValue {
                values: items.into_iter().map(|item| to_dynamic(item, depth + 1)).collect(),
            })
        }),
        _ => {
            let is_whole = !value.raw().contains(['.', 'e', 'E']);
            let fits = |number: &f64| number.is_finite() && (!is_whole || number.abs() < MAX_EXACT);
            value.number().filter(fits).map(Dynamic::NumberValue)
        }
    };
    kind.unwrap_or_else(|| Dynamic::StringValue(value.raw().to_owned())).into()
}
